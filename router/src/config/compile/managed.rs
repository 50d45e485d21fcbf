//! The Services that Gateways and XBackends need in a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use itertools::Itertools;

use super::target_ports::TargetPorts;
use super::{CONTROLLER_NAME, Compiler, Reason};
use crate::config::resources::{Gateway, Labels, ObjectKey};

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

/// What the writer of Services knows of a Gateway, whoever serves it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GatewayOwner {
    pub uid: Box<str>,
    pub class: Box<str>,
    /// Its class names another controller.
    pub reassigned: bool,
}

impl Compiler {
    pub(crate) fn gateway_owners(&self) -> BTreeMap<ObjectKey, GatewayOwner> {
        let owner = |gateway: &Gateway| {
            let class = self.store.classes.get(&gateway.class_key());
            let reassigned = class.is_some_and(|class| *class.spec.controller != *CONTROLLER_NAME);
            GatewayOwner { uid: gateway.uid.clone().unwrap_or_default(), class: gateway.class.clone(), reassigned }
        };
        self.store.gateways.all().map(|gateway| (gateway.meta.key.clone(), owner(&gateway.spec))).collect()
    }

    /// The Services of Gateways whose endpoints the routers need: a route names them, or they have affinity.
    pub(crate) fn routed_gateway_services(&self) -> BTreeSet<ObjectKey> {
        let services = self.gateways.all().filter_map(|resolved| resolved.service.as_ref());
        let routed = services.filter(|service| {
            service.spec.client_ip.is_some()
                || self.store.policies_on.of(&service.meta.key).next().is_some()
                || self.store.routes_naming(&service.meta.key).next().is_some()
        });
        routed.map(|service| service.meta.key.clone()).collect()
    }

    /// Says who held each target port before this process started. Call it before the first [`Self::apply`].
    pub(crate) fn restore_target_ports(&mut self, ports: TargetPorts) {
        self.gateways.target_ports = ports;
    }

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
            let listeners = resolved
                .all_listeners()
                .filter(|state| state.rejected().is_none_or(|problem| problem.reason == Reason::PortUnavailable));
            let ports: Vec<_> = listeners.map(|state| state.spec.port).sorted_unstable().dedup().collect();
            let spec = &resolved.gateway.spec;
            let is_needed = !ports.is_empty();
            let purpose = Purpose::Gateway {
                ports,
                addresses: spec.addresses.clone(),
                labels: spec.labels.clone(),
                annotations: spec.annotations.clone(),
            };
            is_needed.then(|| wanted(&resolved.gateway.meta.key, &spec.uid, purpose))
        });
        let backends = self.store.backends.all_valid().map(|backend| {
            let purpose = Purpose::XBackend { selector: backend.spec.selector.clone(), port: backend.spec.port };
            wanted(&backend.meta.key, &backend.spec.uid, purpose)
        });
        gateways.chain(backends).sorted_unstable_by(|a, b| a.owner.cmp(&b.owner)).collect()
    }
}
