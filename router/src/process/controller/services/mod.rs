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
mod traffic_policy;

pub use owned::{Owned, our_services};
use reconcile::{DesiredState, Reconciliation};
pub use routers::RouterPod;
use slices::Slice;
pub use slices::our_slices;

use super::options::Options;
use super::pass::Pass;
use crate::kubernetes::Context;
use crate::kubernetes::api::RawObject;
use crate::kubernetes::watch::Cache;

/// Runs until it is dropped, when the Lease is lost.
pub async fn run(cx: &Context, options: &Options) {
    let services = Cache::new(our_services(), RawObject::typed);
    let slices = Cache::new(our_slices(), Slice::read).notifying(&services);
    let routers = Cache::new(RouterPod::collection(cx, options), RouterPod::read).notifying(&services);
    let for_gateways = async {
        if cx.options.gateways {
            tokio::join!(routers.follow(cx, "the routers' pods"), slices.follow(cx, "our EndpointSlices"));
        }
    };
    let reconcile = async {
        let mut compiled = cx.health.compiled.subscribe();
        let mut pass = Pass::new(cx);
        let mut groups = Vec::new();
        loop {
            let desired = DesiredState::of(&cx.consumer.compiler());
            if let Some(services) = services.all() {
                let reconciliation = Reconciliation::new(&pass, options, &desired, &services);
                // Endpoints come first, since requests fail while they are wrong.
                if let (Some(slices), Some(routers)) = (slices.all(), routers.all()) {
                    groups = routers::groups(&routers, &groups);
                    reconciliation.slices(&slices, &groups).await;
                }
                reconciliation.services().await;
            }
            let desired_changed = compiled.wait_for(|_| DesiredState::of(&cx.consumer.compiler()) != desired);
            pass.finish(async {
                tokio::select! {
                    () = services.changed() => {}
                    _ = desired_changed => {}
                }
            })
            .await;
        }
    };
    tokio::join!(services.follow(cx, "our Services"), for_gateways, reconcile);
}

#[cfg(test)]
mod tests;
