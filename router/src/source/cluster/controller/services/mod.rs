//! Reconciles a Service for each Gateway and XBackend, and the EndpointSlices that point a Gateway's Service at the
//! routers.
//!
//! Objects whose owner is deleted are left to Kubernetes' garbage collector. A Gateway keeps its Service while it is
//! invalid or its class is missing, because a released load balancer address cannot be recovered.

mod manifest;
mod owned;
mod ports;
mod reconcile;
mod routers;
mod slices;

pub use manifest::ServiceType;
pub use owned::{our_services, owner_of};
use reconcile::{DesiredState, Reconciliation};
use routers::RouterPod;
use slices::Slice;
pub use slices::{our_slices, routed_slices};
use tokio::sync::{Notify, watch};

use super::api::Collection;
use super::pass::Pass;
use super::reflector::Reflector;
use super::watch::follow;
use super::{Context, json};
use crate::resources::Kind;
pub use crate::resources::{MANAGED_BY, MANAGER};

/// Runs until it is dropped, when the Lease is lost. `compiled` changes with each configuration.
pub async fn run(cx: &Context, mut compiled: watch::Receiver<()>) {
    let changed = Notify::new();
    let services = Reflector::new(json::without_managed_fields, &changed);
    let (slices, routers) = (Reflector::new(Slice::read, &changed), Reflector::new(RouterPod::read, &changed));
    let for_gateways = async {
        if cx.options.gateways.is_none() {
            return;
        }
        let pods = Collection::of(Kind::Pod).within(&cx.namespace).with_labels(&cx.options.routers);
        let ours = our_slices();
        tokio::join!(follow(cx, "the routers' pods", pods, &routers), follow(cx, "our EndpointSlices", ours, &slices));
    };
    let reconcile = async {
        let (mut pass, mut groups) = (Pass::new(cx), Vec::new());
        loop {
            let desired = DesiredState::of(&cx.consumer.compiler());
            if let Some(services) = services.all() {
                let reconciliation = Reconciliation::new(&pass, &desired, &services);
                // Endpoints come first, since requests fail while they are wrong.
                if let (Some(slices), Some(routers)) = (slices.all(), routers.all()) {
                    groups = routers::groups(&routers, &groups);
                    reconciliation.slices(&slices, &groups).await;
                }
                reconciliation.services().await;
            }
            let desired_changed = compiled.wait_for(|()| DesiredState::of(&cx.consumer.compiler()) != desired);
            pass.finish(async {
                tokio::select! {
                    () = changed.notified() => {}
                    _ = desired_changed => {}
                }
            })
            .await;
        }
    };
    tokio::join!(follow(cx, "our Services", our_services(), &services), for_gateways, reconcile);
}

#[cfg(test)]
mod tests;
