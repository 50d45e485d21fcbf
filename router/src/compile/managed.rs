//! The Services that Gateways and XBackends need in a cluster.

use std::net::IpAddr;

use super::target_ports::TargetPorts;
use super::{Compiler, Reason};
use crate::resources::{Labels, ObjectKey};

/// A Service that should exist in its owner's namespace, with an ownerReference to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WantedService {
    pub owner: ObjectKey,
    pub owner_uid: Option<Box<str>>,
    /// The existing Service for this owner, if there is one.
    pub existing: Option<ObjectKey>,
    pub purpose: Purpose,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Exposes a Gateway through the routers. It must have the label `gateway.networking.k8s.io/gateway-name`, and give
    /// each of `ports` a numeric targetPort that no other Gateway has.
    Gateway { ports: Vec<u16>, addresses: Vec<IpAddr>, labels: Labels, annotations: Labels },
    /// A headless Service, whose only purpose is to make Kubernetes create EndpointSlices.
    XBackend { selector: Labels, port: u16 },
}

impl Compiler {
    pub(crate) fn target_ports(&self) -> &TargetPorts {
        &self.gateways.target_ports
    }

    /// Sorted by owner. An owner that is rejected or invalid is left out.
    pub fn wanted_services(&self) -> Vec<WantedService> {
        let wanted = |owner: &ObjectKey, uid: &Option<Box<str>>, purpose| WantedService {
            owner: owner.clone(),
            owner_uid: uid.clone(),
            existing: self.store.service_of(owner, uid.as_deref()).map(|service| service.meta.key.clone()),
            purpose,
        };
        let gateways = self.gateways.all().filter(|resolved| resolved.rejected.is_none()).filter_map(|resolved| {
            let listeners = resolved.all_listeners().filter(|(_, state)| {
                state.rejected.as_ref().is_none_or(|problem| problem.reason == Reason::PortUnavailable)
            });
            let mut ports: Vec<_> = listeners.map(|(listener, _)| listener.port).collect();
            ports.sort_unstable();
            ports.dedup();
            let spec = &resolved.gateway.spec;
            let (addresses, labels, annotations) =
                (spec.addresses.clone(), spec.labels.clone(), spec.annotations.clone());
            (!ports.is_empty()).then(|| {
                wanted(
                    &resolved.gateway.meta.key,
                    &spec.uid,
                    Purpose::Gateway { ports, addresses, labels, annotations },
                )
            })
        });
        let backends = self.store.backends.all_valid().map(|backend| {
            let purpose = Purpose::XBackend { selector: backend.spec.selector.clone(), port: backend.spec.port };
            wanted(&backend.meta.key, &backend.spec.uid, purpose)
        });
        let mut all: Vec<_> = gateways.chain(backends).collect();
        all.sort_unstable_by(|a, b| a.owner.cmp(&b.owner));
        all
    }
}
