//! The running router's components, and the readiness and liveness derived from them.

use std::sync::Arc;

use super::Health;
use crate::datapath::Datapath;
use crate::proxy::{Proxy, Workers};
use crate::source::cluster;
use crate::telemetry::Sink;

/// The running parts of a router.
pub struct Router {
    pub proxy: Arc<Proxy>,
    pub workers: Arc<Workers>,
    pub datapath: Option<Datapath>,
    pub health: Arc<Health>,
    pub cluster: Option<Arc<cluster::Health>>,
    pub log: Sink,
    pub node_name: Option<String>,
}

impl Router {
    /// The reason that the router is not ready, if any.
    pub(super) fn readiness_failure(&self) -> Option<&'static str> {
        match () {
            () if self.health.is_draining() => Some("draining"),
            () if self.health.config().is_none() => Some("the configuration is not loaded yet"),
            () if self.datapath.as_ref().is_some_and(|datapath| !datapath.ready()) => Some("pods are being enrolled"),
            () => self.liveness_failure(),
        }
    }

    pub(super) fn liveness_failure(&self) -> Option<&'static str> {
        let datapath = || {
            self.datapath.as_ref().is_some_and(Datapath::is_stuck).then_some("the datapath thread is not responding")
        };
        (!self.workers.all_alive()).then_some("a worker thread is not responding").or_else(datapath)
    }
}
