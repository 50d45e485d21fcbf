//! Allocates a unique router port for each port of each Gateway, so that all Gateways can use port 80.

use std::sync::Arc;

use ahash::{HashMap, HashSet};
use serde_json::Value;

use super::owned::Owned;
use crate::compile::target_ports::{Claim, MAX_PER_NAMESPACE, TargetPorts, candidates};
use crate::resources::Kind;
use crate::source::cluster::json::items;

#[derive(Default)]
pub struct Ports {
    held: TargetPorts,
    /// By the Gateway's uid and the listener's port.
    targets: HashMap<(Box<str>, u16), u16>,
    taken: HashSet<u16>,
    per_namespace: HashMap<Arc<str>, usize>,
}

impl Ports {
    /// `services` come oldest first. A port that they contest stays with the Gateway that it is `served` for.
    pub fn held_by(services: &[Owned<'_>], served: &TargetPorts) -> Self {
        let of_gateways = services.iter().filter(|service| service.owner.kind == Kind::Gateway);
        let claims: Vec<_> =
            of_gateways.flat_map(|service| ports_of(service).filter_map(|port| claim(service, port))).collect();
        let mut ports = Self { held: served.settle(claims.clone()), ..Self::default() };
        for claim in claims {
            if ports.held.holds(&claim) && ports.taken.insert(claim.target) {
                *ports.per_namespace.entry(claim.namespace).or_default() += 1;
                ports.targets.entry((claim.gateway_uid, claim.port)).or_insert(claim.target);
            }
        }
        ports
    }

    /// Returns the allocated target port, or allocates one. `None` if the namespace or the cluster has none left.
    pub fn target(&mut self, namespace: &Arc<str>, gateway_uid: &str, port: u16) -> Option<u16> {
        let key = (gateway_uid.into(), port);
        if let Some(target) = self.targets.get(&key) {
            return Some(*target);
        }
        let count = Some(self.per_namespace.entry(namespace.clone()).or_default());
        let count = count.filter(|count| **count < MAX_PER_NAMESPACE)?;
        let target = candidates(gateway_uid, port).find(|target| self.taken.insert(*target))?;
        *count += 1;
        self.targets.insert(key, target);
        Some(target)
    }

    /// The Service's ports, without those that would lead to another Gateway's listener or to the routers' admin port.
    pub fn held<'a>(&self, service: &Owned<'a>) -> Vec<&'a Value> {
        ports_of(service).filter(|port| claim(service, port).is_some_and(|claim| self.held.holds(&claim))).collect()
    }
}

fn ports_of<'a>(service: &Owned<'a>) -> std::slice::Iter<'a, Value> {
    items(&service.json["spec"]["ports"]).iter()
}

fn claim(service: &Owned<'_>, port: &Value) -> Option<Claim> {
    let number = |field: &str| port[field].as_u64().and_then(|number| u16::try_from(number).ok());
    let (namespace, gateway_uid) = (service.owner.namespace.clone(), service.owner_uid.into());
    Some(Claim { namespace, gateway_uid, port: number("port")?, target: number("targetPort")? })
}
