//! Gives each port of each Gateway a port of its own on the routers, so that all Gateways can use port 80.
//!
//! The Services are the only record, so a new leader has nothing to be told.

use std::ops::Range;

use ahash::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::owned::Owned;
use crate::resources::Kind;
use crate::source::cluster::json::items;

/// Below the ports that Linux picks for outgoing connections, and those of NodePort Services.
pub const RANGE: Range<u16> = 20_000..30_000;

#[derive(Default)]
pub struct Ports {
    /// By the Gateway's uid and the listener's port.
    targets: HashMap<(String, u16), u16>,
    taken: HashSet<u16>,
}

impl Ports {
    /// `services` come oldest first. Of two that claim one port the older keeps it, as it does in the compiler.
    pub fn held_by(services: &[&Owned]) -> Self {
        let mut ports = Self::default();
        for service in services.iter().filter(|service| service.owner.kind == Kind::Gateway) {
            for port in items(&service.json["spec"]["ports"]) {
                let number = |field: &str| port[field].as_u64().and_then(|number| u16::try_from(number).ok());
                if let (Some(port), Some(target)) = (number("port"), number("targetPort"))
                    && RANGE.contains(&target)
                    && ports.taken.insert(target)
                {
                    ports.targets.entry((service.owner_uid.clone(), port)).or_insert(target);
                }
            }
        }
        ports
    }

    /// The search starts at a hash and not at the lowest port, which another Gateway may have given up a moment ago
    /// and still be getting connections on.
    pub fn target(&mut self, gateway_uid: &str, port: u16) -> Option<u16> {
        let key = (gateway_uid.to_owned(), port);
        if let Some(target) = self.targets.get(&key) {
            return Some(*target);
        }
        let start = xxh3_64_with_seed(gateway_uid.as_bytes(), port.into()) % RANGE.len() as u64;
        let target = RANGE.cycle().skip(start as usize).take(RANGE.len()).find(|target| self.taken.insert(*target))?;
        self.targets.insert(key, target);
        Some(target)
    }
}
