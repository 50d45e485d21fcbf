//! The running router's components, and the readiness and liveness derived from them.

use std::sync::Arc;

use super::{AgentHealth, Closings, Health};
use crate::kubernetes;
use crate::proxy::telemetry::{Panics, Sink};
use crate::proxy::{Proxy, Workers};

/// The running parts of a router.
pub struct Router {
    pub proxy: Arc<Proxy>,
    pub workers: Arc<Workers>,
    pub agent: AgentHealth,
    pub health: Health,
    pub closings: Closings,
    pub panics: Panics,
    pub cluster: Option<Arc<kubernetes::Health>>,
    pub log: Sink,
}

impl Router {
    /// The reason that the router is not ready, if any.
    pub(super) fn readiness_failure(&self) -> Option<String> {
        if self.health.is_draining() {
            return Some("draining".to_owned());
        }
        if let Some(forbidden) = self.cluster.as_ref().and_then(|cluster| cluster.readiness_failure()) {
            return Some(forbidden);
        }
        if self.health.config().is_none() {
            return Some("the configuration is not loaded yet".to_owned());
        }
        self.agent.readiness_failure().or_else(|| self.liveness_failure()).map(str::to_owned)
    }

    pub(super) fn liveness_failure(&self) -> Option<&'static str> {
        (!self.workers.all_alive())
            .then_some("a worker thread is not responding")
            .or_else(|| self.agent.liveness_failure())
    }
}
