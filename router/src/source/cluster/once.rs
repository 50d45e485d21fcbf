//! Reads a cluster's objects once, with the current user's credentials.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use http::StatusCode;

use super::api::{Api, Collection};
use super::credentials::LocalCredentials;
use super::{feed, keys, secrets, watch};
use crate::compile::Change;
use crate::compile::references::References;
use crate::resources::Kind;
use crate::session::KeySet;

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
    super::runtime()?.block_on(async {
        let api = &Api::new(credentials).await?;
        // Endpoints come from EndpointSlices, and no node is named.
        let unlisted = [Kind::Pod, Kind::Node, Kind::ConfigMap];
        let lists = Kind::ALL.into_iter().filter(|kind| !unlisted.contains(kind)).map(|kind| async move {
            (kind, watch::list(api, &mut feed::collection(kind), |json| feed::read(kind, &json)).await)
        });
        let mut contents = Contents::default();
        for (kind, listed) in join_all(lists).await {
            match listed {
                Err(error) if kind == Kind::Secret && error.is(StatusCode::FORBIDDEN) => {
                    let warning = "you may not list Secrets, so HTTPS listeners show as not served";
                    match secrets::list_copies(api, namespace).await {
                        Ok(copies) => contents.changes.extend(copies.into_iter().map(Change::Put)),
                        Err(_) => contents.warnings.push(warning.into()),
                    }
                }
                Err(error) if kind == Kind::BackendTlsPolicy && error.is(StatusCode::FORBIDDEN) => {
                    contents.warnings.push("you may not list BackendTLSPolicies, so none is shown".into());
                }
                listed => {
                    let listed = listed.with_context(|| format!("cannot list the objects of kind {kind}"))?;
                    contents.changes.extend(listed.into_iter().flat_map(|(objects, _)| objects).map(Change::Put));
                }
            }
        }
        add_authorities(api, &mut contents).await;
        let secret = api.get(&Collection::of(Kind::Secret).within(namespace), key_secret).await;
        let keys = secret.map_err(|error| error.to_string()).and_then(|it| keys::parse(&it.ok_or("it is not found")?));
        let warn = |error| format!("session tokens cannot be opened without Secret {namespace}/{key_secret}: {error}");
        contents.keys = keys.map_err(|error| contents.warnings.push(warn(error))).ok();
        Ok(contents)
    })
}

/// Reads the ConfigMaps that are in use, unless their copies have been read.
async fn add_authorities(api: &Api, contents: &mut Contents) {
    let mut references = References::default();
    references.apply(&contents.changes);
    for key in references.secrets().into_iter().filter(|key| key.kind == Kind::ConfigMap) {
        if contents.changes.iter().all(|change| *change.key() != key) {
            match api.get(&Collection::of(Kind::ConfigMap).within(&key.namespace), &key.name).await {
                Ok(json) => contents.changes.extend(json.and_then(|it| feed::read(key.kind, &it)).map(Change::Put)),
                Err(error) => contents.warnings.push(format!("{key} shows as missing: {error}")),
            }
        }
    }
}
