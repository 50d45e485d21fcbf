//! The requests that the router makes of the API server.
//!
//! kube provides configuration and authentication. Its typed lists and watchers are not used, because they fail a whole
//! page when one object in it does not parse.

use std::time::Duration;

use anyhow::Context;
use http::header::{ACCEPT, CONTENT_TYPE, USER_AGENT};
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use kube::client::Body;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::json;
use crate::resources::Kind;

const PAGE_SIZE: usize = 250;
/// Slightly above the API server's own request timeout of one minute.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(65);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{message} ({code})")]
    Refused { code: StatusCode, message: String },
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("the request to the API server timed out")]
    Timeout,
    #[error("cannot parse the API server's response: {0}")]
    InvalidResponse(#[from] serde_json::Error),
}

impl Error {
    /// From a `Status` object.
    pub fn refused(code: StatusCode, status: &Value) -> Self {
        Self::Refused { code, message: status["message"].as_str().unwrap_or("refused").to_owned() }
    }

    pub fn unreachable(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Unreachable(anyhow::Error::new(error).root_cause().to_string())
    }

    pub fn is(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Refused { code, .. } if *code == wanted)
    }
}

/// The objects of one kind, optionally limited by namespace and by a selector.
#[derive(Clone, Debug)]
pub struct Collection {
    group: &'static str,
    pub version: &'static str,
    pub kind: &'static str,
    namespace: String,
    selector: String,
}

impl Collection {
    pub fn of(kind: Kind) -> Self {
        Self::new(kind.group(), kind.versions().first().unwrap_or(&"v1"), kind.name())
    }

    pub fn new(group: &'static str, version: &'static str, kind: &'static str) -> Self {
        Self { group, version, kind, namespace: String::new(), selector: String::new() }
    }

    /// The empty namespace stands for all of them.
    pub fn within(self, namespace: &str) -> Self {
        Self { namespace: namespace.to_owned(), ..self }
    }

    pub fn with_field(self, field: &str, value: &str) -> Self {
        Self { selector: format!("&fieldSelector={field}%3D{}", escaped(value)), ..self }
    }

    pub fn with_labels(self, selector: &str) -> Self {
        Self { selector: format!("&labelSelector={}", escaped(selector)), ..self }
    }

    /// The versions to try, the preferred one first. Empty for a kind that every cluster has.
    pub fn optional_versions(&self) -> &'static [&'static str] {
        let kind = Kind::named(self.kind).filter(|kind| !matches!(kind.group(), "" | "discovery.k8s.io"));
        kind.map_or(&[], Kind::versions)
    }

    fn path(&self) -> String {
        let root = if self.group.is_empty() { "/api".to_owned() } else { format!("/apis/{}", self.group) };
        let scope = if self.namespace.is_empty() { "" } else { "/namespaces/" };
        let plural = match self.kind.to_ascii_lowercase() {
            kind if kind.ends_with("policy") => kind.replace("policy", "policies"),
            kind if kind.ends_with('s') => kind + "es",
            kind => kind + "s",
        };
        format!("{root}/{}{scope}{}/{plural}", self.version, escaped(&self.namespace))
    }

    fn path_of(&self, name: &str) -> String {
        format!("{}/{}", self.path(), escaped(name))
    }
}

fn escaped(text: &str) -> impl std::fmt::Display {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.');
    utf8_percent_encode(text, RESERVED)
}

#[derive(Deserialize)]
struct Page<'a> {
    metadata: PageMetadata,
    #[serde(borrow)]
    items: Option<Vec<&'a RawValue>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct PageMetadata {
    resource_version: String,
    r#continue: String,
}

pub struct Api(kube::Client);

impl Api {
    /// Uses the kubeconfig if there is one, and else the pod's service account.
    pub async fn connect() -> anyhow::Result<Self> {
        let advice = "cannot find a cluster: run in a pod with a service account, or set KUBECONFIG";
        let mut config = kube::Config::infer().await.map_err(|error| anyhow::anyhow!("{advice} ({error})"))?;
        config.connect_timeout = Some(CONNECT_TIMEOUT);
        // Callers retry with their own backoff, and report the failure meanwhile.
        config.default_retry = false;
        Ok(Self(config.try_into().context("cannot use the cluster's credentials")?))
    }

    pub fn namespace(&self) -> &str {
        self.0.default_namespace()
    }

    /// Calls `each` with each object's JSON, and returns the `resourceVersion` to watch from. The pages are consistent.
    pub async fn list(&self, of: &Collection, mut each: impl FnMut(&RawValue)) -> Result<String, Error> {
        let mut next = String::new();
        loop {
            let path = format!("{}?limit={PAGE_SIZE}&continue={}{}", of.path(), escaped(&next), of.selector);
            let body = self.fetch(Method::GET, path, None).await?;
            let Page { metadata, items } = serde_json::from_slice(&body)?;
            items.into_iter().flatten().for_each(&mut each);
            if metadata.r#continue.is_empty() {
                return Ok(metadata.resource_version);
            }
            next = metadata.r#continue;
        }
    }

    /// The events after `version`, one to a line.
    pub async fn watch(&self, of: &Collection, version: &str, duration: Duration) -> Result<Body, Error> {
        let query =
            format!("timeoutSeconds={}&resourceVersion={}{}", duration.as_secs(), escaped(version), of.selector);
        let path = format!("{}?watch=true&allowWatchBookmarks=true&{query}", of.path());
        with_timeout(REQUEST_TIMEOUT, self.send(Method::GET, path, None)).await
    }

    pub async fn get(&self, from: &Collection, name: &str) -> Result<Option<Value>, Error> {
        match self.fetch(Method::GET, from.path_of(name), None).await {
            Err(error) if error.is(StatusCode::NOT_FOUND) => Ok(None),
            answer => Ok(Some(serde_json::from_slice(&answer?)?)),
        }
    }

    pub async fn create(&self, among: &Collection, object: &Value) -> Result<(), Error> {
        self.fetch(Method::POST, among.path(), Some(object)).await.map(drop)
    }

    /// Fails with a conflict unless the object is still at the `resourceVersion` that it carries.
    pub async fn replace(&self, among: &Collection, object: &Value) -> Result<(), Error> {
        self.fetch(Method::PUT, among.path_of(json::name(object)), Some(object)).await.map(drop)
    }

    /// Sets the fields in `status`, unless the object has changed since it was read.
    pub async fn patch_status(&self, among: &Collection, object: &Value, status: Value) -> Result<(), Error> {
        let patch = json!({"metadata": {"resourceVersion": object["metadata"]["resourceVersion"]}, "status": status});
        let path = format!("{}/status?fieldValidation=Ignore", among.path_of(json::name(object)));
        self.fetch(Method::PATCH, path, Some(&patch)).await.map(drop)
    }

    /// Deletes the object only if its uid is unchanged, so that a newer object with the same name is safe.
    pub async fn delete(&self, among: &Collection, object: &Value) -> Result<(), Error> {
        let options = json!({"preconditions": {"uid": object["metadata"]["uid"]}});
        match self.fetch(Method::DELETE, among.path_of(json::name(object)), Some(&options)).await {
            Err(error) if !error.is(StatusCode::NOT_FOUND) => Err(error),
            _ => Ok(()),
        }
    }

    async fn fetch(&self, method: Method, path: String, body: Option<&Value>) -> Result<bytes::Bytes, Error> {
        with_timeout(REQUEST_TIMEOUT, async { collect(self.send(method, path, body).await?).await }).await
    }

    async fn send(&self, method: Method, path: String, body: Option<&Value>) -> Result<Body, Error> {
        let content = if method == Method::PATCH { "application/merge-patch+json" } else { "application/json" };
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(ACCEPT, "application/json")
            .header(CONTENT_TYPE, content)
            .header(USER_AGENT, concat!("nodeway/", env!("CARGO_PKG_VERSION")))
            .body(Body::from(body.map(serde_json::to_vec).transpose()?.unwrap_or_default()))
            .map_err(Error::unreachable)?;
        let (head, body) = self.0.send(request).await.map_err(Error::unreachable)?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        Err(Error::refused(head.status, &serde_json::from_slice(&collect(body).await?).unwrap_or_default()))
    }
}

async fn collect(body: Body) -> Result<bytes::Bytes, Error> {
    Ok(body.collect().await.map_err(Error::unreachable)?.to_bytes())
}

pub async fn with_timeout<T>(limit: Duration, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, request).await.unwrap_or(Err(Error::Timeout))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_those_that_kubernetes_serves() {
        for (kind, namespace, path) in [
            (Kind::Pod, "", "/api/v1/pods"),
            (Kind::EndpointSlice, "shop", "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices"),
            (Kind::Gateway, "", "/apis/gateway.networking.k8s.io/v1/gateways"),
            (Kind::GatewayClass, "", "/apis/gateway.networking.k8s.io/v1/gatewayclasses"),
            (Kind::SessionPolicy, "", "/apis/nodeway.dev/v1alpha1/sessionpolicies"),
            (Kind::Secret, "a/../b", "/api/v1/namespaces/a%2F..%2Fb/secrets"),
        ] {
            assert_eq!(Collection::of(kind).within(namespace).path(), path);
        }
    }
}
