//! Reads a cluster's objects once, with the current user's credentials.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use http::StatusCode;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};

use super::api::{self, Collection, Error, RawObject};
use super::credentials::LocalCredentials;
use super::{feed, keys, secrets, watch};
use crate::config::compile::Change;
use crate::config::compile::references::References;
use crate::config::resources::Kind;
use crate::routing::session::KeySet;

#[derive(Default)]
pub struct Contents {
    pub changes: Vec<Change>,
    pub keys: Option<KeySet>,
    /// What could not be read, and what follows from that.
    pub warnings: Vec<String>,
}

/// `namespace` is the routers' namespace, which holds the key Secret. Missing permission to read Secrets is only a
/// warning, because many users may read only routes.
pub fn load(namespace: &str, key_secret: &str) -> anyhow::Result<Contents> {
    let credentials = Arc::new(LocalCredentials::infer()?);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let client = api::client(credentials).await?;
        let mut contents = list_all(&client, namespace).await?;
        add_authorities(&client, &mut contents).await;
        match read_keys(&client, namespace, key_secret).await {
            Ok(keys) => contents.keys = Some(keys),
            Err(error) => {
                let warning =
                    format!("session tokens cannot be opened without Secret {namespace}/{key_secret}: {error}");
                contents.warnings.push(warning);
            }
        }
        Ok(contents)
    })
}

async fn list_all(client: &Client, namespace: &str) -> anyhow::Result<Contents> {
    // Endpoints come from EndpointSlices, and no node is named.
    let kinds = Kind::ALL.into_iter().filter(|kind| !matches!(kind, Kind::Pod | Kind::Node | Kind::ConfigMap));
    let list = async |kind| (kind, watch::list(client, &feed::collection(kind), |raw| read(kind, raw)).await);
    let mut contents = Contents::default();
    for (kind, listed) in join_all(kinds.map(&list)).await {
        match listed {
            Err(error) if kind == Kind::Secret && error.is(StatusCode::FORBIDDEN) => {
                let warning = "you may not list Secrets, so HTTPS listeners show as not served";
                match secrets::list_copies(client, namespace).await {
                    Ok(copies) => contents.changes.extend(copies.into_iter().map(Change::Put)),
                    Err(_) => contents.warnings.push(warning.into()),
                }
            }
            Err(error) if kind == Kind::BackendTlsPolicy && error.is(StatusCode::FORBIDDEN) => {
                contents.warnings.push("you may not list BackendTLSPolicies, so none is shown".into());
            }
            listed => {
                contents.changes.extend(listed.with_context(|| format!("cannot list the objects of kind {kind}"))?)
            }
        }
    }
    Ok(contents)
}

fn read(kind: Kind, raw: &RawObject) -> Option<Change> {
    feed::convert(&raw.key(kind), &raw.json(kind)?).map(Change::Put)
}

/// Reads the ConfigMaps that are in use, unless their copies have been read.
async fn add_authorities(client: &Client, contents: &mut Contents) {
    let mut references = References::default();
    references.apply(&contents.changes);
    for key in references.secrets().into_iter().filter(|key| key.kind == Kind::ConfigMap) {
        if contents.changes.iter().all(|change| *change.key() != key) {
            match Collection::of(key.kind).within(&key.namespace).get(client, &key.name).await {
                Ok(found) => contents.changes.extend(found.and_then(|(raw, _)| read(key.kind, &raw))),
                Err(error) => contents.warnings.push(format!("{key} shows as missing: {error}")),
            }
        }
    }
}

async fn read_keys(client: &Client, namespace: &str, name: &str) -> Result<KeySet, String> {
    match Api::<Secret>::namespaced(client.clone(), namespace).get_opt(name).await {
        Ok(Some(secret)) => keys::parse(&secret),
        Ok(None) => Err("it is not found".to_owned()),
        Err(error) => Err(Error::from(error).to_string()),
    }
}
