//! Allocates a unique router port for each port of each Gateway, so that all Gateways can use port 80.

use ahash::{HashMap, HashSet};
use arcstr::ArcStr;
use k8s_openapi::api::core::v1::ServicePort;
use k8s_openapi::api::discovery::v1::EndpointPort;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::owned::Owned;
use crate::config::compile::target_ports::{Claim, MAX_PER_NAMESPACE, TargetPorts, candidates};
use crate::config::resources::Kind;

#[derive(Default)]
pub struct Ports {
    held: TargetPorts,
    /// By the Gateway's uid and the listener's port.
    targets: HashMap<(Box<str>, u16), u16>,
    taken: HashSet<u16>,
    per_namespace: HashMap<ArcStr, usize>,
}

impl Ports {
    /// `services` come oldest first. A port that they contest stays with the Gateway that it is `served` for.
    pub fn held_by(services: &[Owned<'_>], served: &TargetPorts) -> Self {
        let of_gateways = services.iter().filter(|service| service.owner.kind == Kind::Gateway);
        let claims: Vec<_> =
            of_gateways.flat_map(|service| service.ports().iter().filter_map(|port| claim(service, port))).collect();
        let mut ports = Self { held: served.settle(claims.clone()), ..Self::default() };
        for claim in claims {
            if ports.held.holds(&claim) && !ports.taken.contains(&claim.target) {
                ports.taken.insert(claim.target);
                *ports.per_namespace.entry(claim.namespace).or_default() += 1;
                ports.targets.entry((claim.gateway_uid, claim.port)).or_insert(claim.target);
            }
        }
        ports
    }

    /// Returns the allocated target port, or allocates one. `None` if the namespace or the cluster has none left.
    pub fn target(&mut self, namespace: &ArcStr, gateway_uid: &str, port: u16) -> Option<u16> {
        let key = (gateway_uid.into(), port);
        if let Some(target) = self.targets.get(&key) {
            return Some(*target);
        }
        let count = self.per_namespace.entry(namespace.clone()).or_default();
        if *count >= MAX_PER_NAMESPACE {
            return None;
        }
        let target = candidates(gateway_uid, port).find(|target| !self.taken.contains(target))?;
        self.taken.insert(target);
        *count += 1;
        self.targets.insert(key, target);
        Some(target)
    }

    /// The ports of the Service's slices, without those that would lead to another Gateway's listener or to the
    /// routers' admin port.
    pub fn held(&self, service: &Owned<'_>) -> Vec<EndpointPort> {
        let held = |port: &ServicePort| {
            let target = claim(service, port).filter(|claim| self.held.holds(claim))?.target.into();
            let protocol = Some("TCP".into());
            Some(EndpointPort { name: port.name.clone(), protocol, port: Some(target), app_protocol: None })
        };
        service.ports().iter().filter_map(held).collect()
    }
}

fn claim(service: &Owned<'_>, port: &ServicePort) -> Option<Claim> {
    let Some(IntOrString::Int(target)) = port.target_port else { return None };
    Some(Claim {
        namespace: service.owner.namespace.clone(),
        gateway_uid: service.owner_uid.into(),
        port: port.port.try_into().ok()?,
        target: target.try_into().ok()?,
    })
}
