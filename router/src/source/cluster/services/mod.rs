//! Reconciles a Service for each Gateway and XBackend, and the EndpointSlices that point a Gateway's Service at the
//! routers.
//!
//! Objects whose owner is deleted are left to Kubernetes' garbage collector. A Gateway keeps its Service while it is
//! invalid or its class is missing, because a released load balancer address cannot be recovered.

mod manifest;
mod owned;
mod ports;
mod slices;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use ahash::HashMap;
use http::StatusCode;
pub use manifest::ServiceType;
use owned::Owned;
use ports::Ports;
use serde_json::Value;
use slices::{RouterPod, Step};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::api::{Collection, Error};
use super::reflector::Reflector;
use super::watch::{Backoff, follow};
use super::{Context, json};
use crate::compile::{CONTROLLER_NAME, Compiler, WantedService};
use crate::resources::{Kind, Object, ObjectKey};
pub use crate::resources::{MANAGED_BY, MANAGER};

/// Runs until it is dropped, when the Lease is lost. `compiled` is notified of each configuration change.
pub async fn run(cx: &Context, compiled: &Notify) {
    let changed = Notify::new();
    let services = Reflector::new(Owned::read, &changed);
    let (slices, routers) =
        (Reflector::new(json::without_managed_fields, &changed), Reflector::new(RouterPod::read, &changed));
    let ours = Collection::of(Kind::Service).with_labels(&format!("{MANAGED_BY}={MANAGER}"));
    let for_gateways = async {
        let Some(gateways) = &cx.options.gateways else { return };
        let pods = Collection::of(Kind::Pod).within(&cx.namespace).with_labels(&gateways.routers);
        let ours = Collection::of(Kind::EndpointSlice).with_labels(&slices::selector());
        tokio::join!(follow(cx, "the routers' pods", pods, &routers), follow(cx, "our EndpointSlices", ours, &slices));
    };
    let reconcile = async {
        let (mut backoff, mut errors) = (Backoff::default(), BTreeSet::new());
        loop {
            let mut pass = Reconciliation { cx, errors: BTreeSet::new(), retry: false };
            let owned = services.all();
            let desired = DesiredState::of(cx, owned.as_deref().unwrap_or_default());
            if let Some(owned) = &owned {
                let mut owned: Vec<&Owned> = owned.iter().map(Rc::as_ref).collect();
                owned.sort_by_key(|service| json::text(&service.json["metadata"]["creationTimestamp"]));
                let ports = Ports::held_by(&owned, cx.consumer.compiler().target_ports());
                // Endpoints come first, since requests fail while they are wrong.
                if let (Some(slices), Some(routers)) = (slices.all(), routers.all()) {
                    pass.slices(&owned, &ports, &slices, &routers).await;
                }
                pass.services(&desired, &owned, ports).await;
            }
            pass.errors.difference(&errors).for_each(|error| tracing::warn!("{error}; trying again"));
            errors = pass.errors;
            if !pass.retry {
                backoff = Backoff::default();
            }
            let pause = if pass.retry { backoff.next() } else { Duration::from_secs(3600) };
            let desired_changed = async {
                while DesiredState::of(cx, owned.as_deref().unwrap_or_default()) == desired {
                    compiled.notified().await;
                }
            };
            tokio::select! {
                _ = timeout_at(Instant::now() + pause, changed.notified()) => {}
                () = desired_changed => {}
            }
        }
    };
    tokio::join!(follow(cx, "our Services", ours, &services), for_gateways, reconcile);
}

#[derive(PartialEq)]
struct DesiredState {
    wanted: Vec<WantedService>,
    /// Gateways that have a Service of ours, and now belong to another controller.
    reassigned: Vec<ObjectKey>,
}

impl DesiredState {
    fn of(cx: &Context, owned: &[Rc<Owned>]) -> Self {
        let compiler = cx.consumer.compiler();
        let reassigned =
            owned.iter().map(|service| &service.owner).filter(|owner| has_other_controller(&compiler, owner));
        Self { wanted: compiler.wanted_services(), reassigned: reassigned.cloned().collect() }
    }
}

fn has_other_controller(compiler: &Compiler, owner: &ObjectKey) -> bool {
    let Some(Object::Gateway(gateway)) = compiler.object(owner) else { return false };
    let class = compiler.object(&ObjectKey::new(Kind::GatewayClass, "", &gateway.spec.class));
    matches!(class, Some(Object::GatewayClass(class)) if *class.spec.controller != *CONTROLLER_NAME)
}

/// One reconciliation pass. A failed write does not stop the others.
struct Reconciliation<'a> {
    cx: &'a Context,
    errors: BTreeSet<String>,
    retry: bool,
}

impl Reconciliation<'_> {
    /// `owned` come oldest first.
    async fn services(&mut self, desired: &DesiredState, owned: &[&Owned], mut ports: Ports) {
        let api = &self.cx.api;
        let by_owner: HashMap<_, _> = owned.iter().rev().map(|it| ((&it.owner, &*it.owner_uid), &it.json)).collect();
        let default_type = self.cx.options.gateways.as_ref().map(|it| it.service_type).unwrap_or_default();
        for wanted in &desired.wanted {
            let services = Collection::of(Kind::Service).within(&wanted.owner.namespace);
            let existing = by_owner.get(&(&wanted.owner, wanted.owner_uid.as_deref().unwrap_or_default())).copied();
            let outcome = match (manifest::service(wanted, existing, &mut ports, default_type), existing) {
                (Err(problem), _) => Err(Error::Refused { code: StatusCode::UNPROCESSABLE_ENTITY, message: problem }),
                (Ok(service), Some(existing)) if service == *existing || json::is_terminating(existing) => continue,
                (Ok(service), Some(_)) => api.replace(&services, &service).await,
                (Ok(service), None) => self.create(&services, wanted, service).await,
            };
            self.note(outcome, || format!("the Service of {}", wanted.owner));
        }
        for service in
            owned.iter().filter(|it| desired.reassigned.contains(&it.owner) && !json::is_terminating(&it.json))
        {
            let services = Collection::of(Kind::Service).within(&service.owner.namespace);
            self.note(api.delete(&services, &service.json).await, || format!("the Service of {}", service.owner));
        }
    }

    /// Creates the Service. If someone else's Service has the name, tries the next name.
    async fn create(&self, services: &Collection, wanted: &WantedService, mut service: Value) -> Result<(), Error> {
        let api = &self.cx.api;
        for name in manifest::names(wanted) {
            json::set(&mut service, &["metadata", "name"], &*name);
            let conflict = match api.create(services, &service).await {
                Err(error) if error.is(StatusCode::CONFLICT) => error,
                outcome => return outcome,
            };
            // Retry later if the holder is ours: the watch may be behind, or a deleted owner of the same name may have
            // left it.
            let holder = api.get(services, &name).await?;
            if holder.is_none_or(|holder| Owned::read(holder).is_some_and(|holder| holder.owner == wanted.owner)) {
                return Err(conflict);
            }
        }
        let message = "all of its possible names are taken by other Services".to_owned();
        Err(Error::Refused { code: StatusCode::UNPROCESSABLE_ENTITY, message })
    }

    async fn slices(&mut self, owned: &[&Owned], ports: &Ports, existing: &[Rc<Value>], routers: &[Rc<RouterPod>]) {
        let api = &self.cx.api;
        for service in owned.iter().filter(|it| it.owner.kind == Kind::Gateway && !json::is_terminating(&it.json)) {
            let slices = Collection::of(Kind::EndpointSlice).within(&service.owner.namespace);
            for step in slices::steps(&ports.with_held_ports(service), existing, routers) {
                let outcome = match &step {
                    Step::Create(slice) => api.create(&slices, slice).await,
                    Step::Replace(slice) => api.replace(&slices, slice).await,
                    Step::Delete(slice) => api.delete(&slices, slice).await,
                };
                // Stop at a failure, because a later step may delete endpoints that this step was to move.
                if !self.note(outcome, || format!("the EndpointSlices of {}", service.owner)) {
                    break;
                }
            }
        }
    }

    /// Returns whether the write succeeded. A conflict only means that our copy was behind.
    fn note(&mut self, outcome: Result<(), Error>, what: impl Fn() -> String) -> bool {
        match &outcome {
            Ok(()) => self.cx.health.count_write(),
            Err(error) if error.is(StatusCode::CONFLICT) => {}
            Err(error) => {
                self.cx.health.count_failed_write();
                self.errors.insert(format!("cannot write {}: {error}", what()));
            }
        }
        self.retry |= outcome.is_err();
        outcome.is_ok()
    }
}

#[cfg(test)]
mod tests;
