//! Decides what becomes of the connections to each Service port that cannot go through the router, or did not.
//!
//! Unless its Service says otherwise, a port whose pods expect TLS refuses them, since they would be in the clear.

use std::net::SocketAddr;

use ahash::{HashMap, HashSet};
use arcstr::ArcStr;

use super::backend_tls::policy_for;
use super::store::Store;
use crate::config::resources::{ObjectKey, Port, Resource, Service};
use crate::routing::snapshot::{BypassPolicy, WhenDown};

/// The endpoints of the Service ports that have a BackendTLSPolicy. They are kept by namespace, so that one team's
/// EndpointSlice cannot make another team's Service refuse connections.
pub struct TlsEndpoints(HashMap<ArcStr, HashSet<SocketAddr>>);

impl TlsEndpoints {
    pub fn of(store: &Store) -> Self {
        let mut all = HashMap::<_, HashSet<_>>::default();
        for service in tls_targets(store).filter_map(|key| store.services.valid(key)) {
            let key = &service.meta.key;
            let ports = service.spec.ports.iter().filter(|port| policy_for(store, key, Some(&port.name)).is_some());
            all.entry(key.namespace.clone()).or_default().extend(ports.flat_map(|port| endpoints(store, key, port)));
        }
        Self(all)
    }

    /// Whether the port has a policy, valid or not, or shares an endpoint with a port that has one. The Service that
    /// callers dial usually selects the pods of its routes' backends, which are the ones with the policies.
    fn expects_tls(&self, store: &Store, service: &ObjectKey, port: &Port) -> bool {
        let Some(with_tls) = self.0.get(&service.namespace) else { return false };
        policy_for(store, service, Some(&port.name)).is_some()
            || endpoints(store, service, port).any(|endpoint| with_tls.contains(&endpoint))
    }

    pub fn policy(&self, store: &Store, Resource { meta, spec }: &Resource<Service>, port: &Port) -> BypassPolicy {
        let by_default = || if self.expects_tls(store, &meta.key, port) { WhenDown::Refuse } else { WhenDown::Bypass };
        let when_down = spec.annotated.when_down.unwrap_or_else(by_default);
        BypassPolicy { reconnect: spec.annotated.reconnect, when_down }
    }
}

/// Whether a change to the endpoints of `services` can change any port's policy.
pub fn depends_on_endpoints(store: &Store, services: &HashSet<ObjectKey>) -> bool {
    let namespaces: HashSet<_> = services.iter().map(|key| &key.namespace).collect();
    !namespaces.is_empty() && tls_targets(store).any(|key| namespaces.contains(&key.namespace))
}

fn tls_targets(store: &Store) -> impl Iterator<Item = &ObjectKey> {
    let policies = store.policies.all().filter(|policy| policy.spec.tls.is_some());
    policies.flat_map(|policy| &policy.spec.targets).map(|target| &target.key)
}

fn endpoints<'a>(store: &'a Store, service: &'a ObjectKey, port: &'a Port) -> impl Iterator<Item = SocketAddr> {
    store.slices_of.of_port(service, &port.name).flat_map(|(slice, number)| {
        slice.spec.endpoints.iter().map(move |endpoint| SocketAddr::new(endpoint.address, number))
    })
}
