//! Works out what must be recompiled after a batch of changes.

use ahash::HashSet;

use super::store::{Shared, Store};
use super::{Mode, replaced};
use crate::config::resources::{BackendTlsSettings, EndpointSlice, Kind, Object, ObjectKey};

#[derive(Default)]
pub struct Dirty {
    pub any: bool,
    /// The Services and XBackends whose endpoint sets must be rebuilt.
    pub endpoint_sets: HashSet<ObjectKey>,
    /// The routes that must be relinked because they, or their policies, changed.
    pub routes: HashSet<ObjectKey>,
    /// Routes that refer to one of these objects are relinked too.
    pub referents: HashSet<ObjectKey>,
    pub all_routes: bool,
    /// Which Gateways are ours, or which namespaces they take routes from, may have changed.
    all_gateway_routes: bool,
    pub gateways: bool,
    /// The set of ClusterIP ports, or their affinity, may have changed.
    pub addresses: bool,
    pub pods: bool,
    /// This node's zone may have changed.
    zone: bool,
    /// The Secrets and ConfigMaps that have changed, or whose grants may have.
    certificates: HashSet<ObjectKey>,
    /// The old and the new versions of the slices that have changed.
    slices: Vec<Shared<EndpointSlice>>,
}

impl Dirty {
    /// Records an object version that was just added or removed.
    pub fn mark_changed(&mut self, object: &Object, store: &Store, mode: Mode) {
        self.any = true;
        match object {
            Object::Route(_) | Object::XBackend(_) => self.changed(object.key()),
            Object::Service(service) => {
                self.changed(object.key());
                if let Some(owner) = &service.spec.owner {
                    self.gateways |= owner.key.kind == Kind::Gateway;
                    self.endpoint_sets.extend((owner.key.kind == Kind::XBackend).then(|| owner.key.clone()));
                }
            }
            Object::EndpointSlice(slice) => {
                self.endpoint_sets.extend(slice.spec.service.clone());
                self.slices.push(slice.clone());
            }
            Object::Policy(policy) => {
                for target in &policy.spec.targets {
                    self.changed(&target.key);
                }
            }
            Object::Gateway(_) | Object::ListenerSet(_) => {
                self.gateways = true;
                self.referents.insert(object.key().clone());
            }
            Object::GatewayClass(_) => (self.gateways, self.all_gateway_routes) = (true, true),
            Object::Grant(_) => {
                self.gateways = true;
                self.all_routes = true;
                let with_tls = store.backends.all().filter_map(|backend| backend.spec.tls.as_ref());
                self.certificates.extend(with_tls.filter_map(|tls| tls.client_certificate.as_ref()?.key().cloned()));
            }
            Object::Node(_) => self.zone = true,
            Object::Namespace(_) => (self.pods, self.all_gateway_routes) = (true, true),
            Object::Secret(_) | Object::ConfigMap(_) => {
                self.gateways = true;
                self.certificates.insert(object.key().clone());
            }
            Object::Pod(pod) => {
                self.pods = true;
                let backends = store.backends.all().filter(|backend| {
                    mode == Mode::Files
                        && backend.meta.key.namespace == pod.meta.key.namespace
                        && pod.spec.labels.includes(&backend.spec.selector)
                });
                self.endpoint_sets.extend(backends.map(|backend| backend.meta.key.clone()));
            }
        }
    }

    /// A route, a Service or an XBackend has changed, or a policy on one of those or on a Gateway has.
    fn changed(&mut self, key: &ObjectKey) {
        self.gateways |= key.kind == Kind::Gateway;
        let own = if key.kind.route_kind().is_some() { &mut self.routes } else { &mut self.endpoint_sets };
        own.insert(key.clone());
        self.referents.insert(key.clone());
        self.addresses |= key.kind == Kind::Service;
    }

    fn mark_users_of_certificates(&mut self, store: &Store) {
        let changed = std::mem::take(&mut self.certificates);
        if changed.is_empty() {
            return;
        }
        let uses_any = |tls: &BackendTlsSettings| tls.references().any(|key| changed.contains(key));
        let policies = store.policies.all().filter(|policy| policy.spec.tls.as_ref().is_some_and(uses_any));
        let targets = policies.flat_map(|policy| &policy.spec.targets).map(|target| &target.key);
        let backends = store.backends.all().filter(|backend| backend.spec.tls.as_ref().is_some_and(uses_any));
        for key in targets.chain(backends.map(|backend| &backend.meta.key)) {
            self.endpoint_sets.insert(key.clone());
            self.referents.insert(key.clone());
        }
    }

    /// Adds the indirect effects of the batch. Call it once the store holds all of the batch's changes.
    pub fn propagate(&mut self, store: &Store) {
        if self.zone {
            let hinted = store.slices.all().filter(|slice| slice.spec.has_hints());
            self.endpoint_sets.extend(hinted.filter_map(|slice| slice.spec.service.clone()));
        }
        self.endpoint_sets.extend(replaced::affected_by(&self.slices, store).cloned());
        self.mark_users_of_certificates(store);
        let owners = self.endpoint_sets.iter().filter_map(|key| store.services.get(key)?.spec.owner.as_ref());
        let backends: Vec<_> = owners.map(|owner| owner.key.clone()).filter(|key| key.kind == Kind::XBackend).collect();
        self.endpoint_sets.extend(backends);
        if self.all_gateway_routes {
            self.referents.extend(store.gateways.keys().cloned());
        }
        // Whether a set is allowed follows from its Gateway, and from the labels of its namespace.
        for set in store.sets.all() {
            if set.spec.parent.key().is_some_and(|gateway| self.referents.contains(gateway)) {
                self.gateways = true;
                self.referents.insert(set.meta.key.clone());
            }
        }
    }
}
