//! Where source-IP affinity is remembered.

use std::net::IpAddr;
use std::time::Duration;

use crate::snapshot::{PodId, ServiceId};

/// The datapath's pinned map, or a table in the process where there is no datapath.
pub trait AffinityTable: Send + Sync {
    /// The client's pod, unless the entry has gone unused for `timeout`. Counts as a use.
    fn get(&self, client: IpAddr, service: ServiceId, timeout: Duration) -> Option<PodId>;

    /// Remembers a choice. A full table evicts.
    fn put(&self, client: IpAddr, service: ServiceId, pod: PodId, timeout: Duration);
}
