//! The maps that the proxy process reads for a connection or a request.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::affinity::AffinityMap;
use super::bpf_map::BpfMap;
use super::flows::Flows;
use crate::routing::session::AffinityTable;

pub(crate) struct ProxyMaps {
    pub flows: Flows,
    pub affinity: Arc<dyn AffinityTable>,
}

impl ProxyMaps {
    /// Takes the result of `Datapath::proxy_maps`. It fails where `bpf` needs privileges, as it may before Linux 5.19.
    pub fn new(descriptors: Vec<OwnedFd>) -> io::Result<Self> {
        let [flows, affinity, tally] = descriptors.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
        let affinity = AffinityMap::new(BpfMap::new(affinity)?, BpfMap::new(tally)?)?;
        Ok(Self { flows: Flows(BpfMap::new(flows)?), affinity: Arc::new(affinity) })
    }
}
