//! Allocates a unique router port for each port of each Gateway, so that all Gateways can use port 80.
//!
//! Allocations are stored only in the Services' target ports.

use ahash::{HashMap, HashSet};
use serde_json::Value;

use super::owned::Owned;
use crate::compile::target_ports::{Claim, TargetPorts, candidates};
use crate::resources::Kind;
use crate::source::cluster::json::{items, set};

#[derive(Default)]
pub struct Ports {
    held: TargetPorts,
    /// By the Gateway's uid and the listener's port.
    targets: HashMap<(Box<str>, u16), u16>,
    taken: HashSet<u16>,
}

impl Ports {
    /// `services` come oldest first. A port that they contest stays with the Gateway that it is `served` for.
    pub fn held_by(services: &[&Owned], served: &TargetPorts) -> Self {
        let of_gateways = services.iter().filter(|service| service.owner.kind == Kind::Gateway);
        let claims: Vec<_> =
            of_gateways.flat_map(|service| ports_of(service).filter_map(|port| claim(service, port))).collect();
        let held = served.settle(claims.clone());
        let (mut targets, mut taken) = (HashMap::default(), HashSet::default());
        for claim in claims.into_iter().filter(|claim| held.holds(claim)) {
            taken.insert(claim.target);
            targets.entry((claim.gateway_uid, claim.port)).or_insert(claim.target);
        }
        Self { held, targets, taken }
    }

    /// Returns the allocated target port, or allocates one.
    pub fn target(&mut self, gateway_uid: &str, port: u16) -> Option<u16> {
        let key = (gateway_uid.into(), port);
        if let Some(target) = self.targets.get(&key) {
            return Some(*target);
        }
        let target = candidates(gateway_uid, port).find(|target| self.taken.insert(*target))?;
        self.targets.insert(key, target);
        Some(target)
    }

    /// The Service without the ports that would lead to another Gateway's listener, or to the routers' admin port.
    pub fn with_held_ports(&self, service: &Owned) -> Value {
        let held = ports_of(service).filter(|port| claim(service, port).is_some_and(|claim| self.held.holds(&claim)));
        let mut json = service.json.clone();
        set(&mut json, &["spec", "ports"], Value::from_iter(held.cloned()));
        json
    }
}

fn ports_of(service: &Owned) -> impl Iterator<Item = &Value> {
    items(&service.json["spec"]["ports"]).iter()
}

fn claim(service: &Owned, port: &Value) -> Option<Claim> {
    let number = |field: &str| port[field].as_u64().and_then(|number| u16::try_from(number).ok());
    Some(Claim { gateway_uid: service.owner_uid.as_str().into(), port: number("port")?, target: number("targetPort")? })
}
