//! Deletes what Kubernetes' garbage collector would leave after an uninstall: objects owned by users' Gateways.

use std::sync::Arc;

use anyhow::Context as _;

use super::api::{Api, Collection};
use super::credentials::LocalCredentials;
use super::{json, metadata, services, watch};
use crate::resources::Kind;

/// Deletes the Services of Gateways and XBackends, and our EndpointSlices. Returns how many objects that was, or
/// `None` if the ServiceAccount `unless` exists.
pub async fn delete_services(unless: Option<&str>) -> anyhow::Result<Option<usize>> {
    let api = &Api::new(Arc::new(LocalCredentials::infer()?)).await?;
    if let Some(name) = unless {
        let account = metadata::live_account(api, api.namespace(), name).await;
        if account.with_context(|| format!("cannot read the ServiceAccount {name}"))?.is_some() {
            return Ok(None);
        }
    }
    let mut deleted = 0;
    // Slices come first: a load balancer's finalizer can keep a Service for long, and the routers' addresses are reused.
    for (kind, mut ours) in [(Kind::EndpointSlice, services::our_slices()), (Kind::Service, services::our_services())] {
        let read = |object: serde_json::Value| {
            let orphan = kind == Kind::Service && services::owner_of(&object).is_none();
            (!orphan).then(|| serde_json::json!({"metadata": object["metadata"]}))
        };
        let listed = watch::list(api, &mut ours, read).await.with_context(|| format!("cannot list {kind}s"))?;
        for object in listed.into_iter().flat_map(|(objects, _)| objects) {
            let (namespace, name) = (json::namespace(&object), json::name(&object));
            let outcome = api.delete(&Collection::of(kind).within(namespace), &object).await;
            outcome.with_context(|| format!("cannot delete {kind} {namespace}/{name}"))?;
            deleted += 1;
        }
    }
    Ok(Some(deleted))
}
