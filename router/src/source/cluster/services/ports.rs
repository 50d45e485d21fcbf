//! Allocates a unique router port for each port of each Gateway, so that all Gateways can use port 80.
//!
//! Allocations are stored only in the Services' target ports, so a new leader needs no other state.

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

    /// Returns the allocated target port, or allocates one. The search starts at a hash, to avoid reusing a port that
    /// another Gateway just released and that may still receive its connections.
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
