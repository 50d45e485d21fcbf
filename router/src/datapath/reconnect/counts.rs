//! The counts of unrouted connections, for the metrics and the status.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;
use parking_lot::Mutex;

use crate::datapath::report::UnroutedPort;
use crate::routing::snapshot::BypassPolicies;

#[derive(Default)]
pub struct Counts(Mutex<Ports>);

#[derive(Default)]
struct Ports {
    shared: HashMap<SocketAddr, Arc<SocketAddr>>,
    policies: BypassPolicies,
}

impl Counts {
    /// One connection to `address` is counted until the result is dropped.
    pub fn count(&self, address: SocketAddr) -> Arc<SocketAddr> {
        self.0.lock().shared.entry(address).or_insert_with(|| Arc::new(address)).clone()
    }

    pub fn set_policies(&self, policies: BypassPolicies) {
        let mut ports = self.0.lock();
        ports.shared.retain(|_, port| Arc::strong_count(port) > 1);
        ports.policies = policies;
    }

    pub fn unrouted(&self) -> Vec<UnroutedPort> {
        let ports = self.0.lock();
        let all = ports.shared.iter().map(|(&address, port)| UnroutedPort {
            address,
            connections: Arc::strong_count(port) - 1,
            reconnect: ports.policies.get(&address).copied().unwrap_or_default().reconnect,
        });
        all.filter(|port| port.connections > 0).collect()
    }
}
