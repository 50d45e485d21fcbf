//! The running router's components, and the readiness and liveness derived from them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::config::compile::Summary;
use crate::datapath::Fault;
use crate::ipc::Agent;
use crate::ipc::protocol::{AgentReport, Phase, Request};
use crate::kubernetes;
use crate::proxy::telemetry::Sink;
use crate::proxy::{Proxy, Workers};

/// The agent is taken to hang when it has not answered a heartbeat for this long.
const STUCK: Duration = Duration::from_secs(5);
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

/// The running parts of a router.
pub struct Router {
    pub proxy: Arc<Proxy>,
    pub workers: Arc<Workers>,
    pub agent: Arc<Agent>,
    /// The proxy processes before this one.
    pub restarts: u64,
    /// When the agent last answered, and what it said.
    pub last_heartbeat: Mutex<(Instant, Option<Fault>)>,
    /// `None` until the first is loaded.
    pub config: ArcSwapOption<Config>,
    /// Set while the pods that were running at the start are not all served.
    pub is_enrolling: AtomicBool,
    /// As the agent last reported it.
    pub phase: watch::Sender<Phase>,
    /// The connections that were closed, or told to go away, because they bypassed their route. By the Service's
    /// `namespace/name`.
    pub closings: Mutex<BTreeMap<String, u64>>,
    pub cluster: Option<Arc<kubernetes::Health>>,
    pub log: Sink,
}

/// The configuration in use.
pub struct Config {
    first_applied: Instant,
    pub applied_at: SystemTime,
    pub updates: u64,
    pub summary: Summary,
    /// Files that no longer parse, and are served from their last good state.
    pub broken_files: usize,
}

impl Router {
    pub fn config_applied(&self, summary: Summary, broken_files: usize) {
        let (first_applied, updates) = match self.config.load_full() {
            Some(before) => (before.first_applied, before.updates + 1),
            None => {
                tracing::info!("configuration loaded (routes: {}, Services: {})", summary.routes, summary.services);
                (Instant::now(), 1)
            }
        };
        let config = Config { first_applied, applied_at: SystemTime::now(), updates, summary, broken_files };
        self.config.store(Some(Arc::new(config)));
    }

    /// Completes once the router is in `phase`, or in a later one.
    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|current| *current >= phase).await;
    }

    /// For how long this process has been able to serve requests, and so to count sessions.
    pub(super) fn watched(&self) -> Option<Duration> {
        self.config.load_full().map(|config| config.first_applied.elapsed())
    }

    /// The reason that the router is not ready, if any.
    pub(super) fn readiness_failure(&self) -> Option<String> {
        if *self.phase.borrow() > Phase::Running {
            return Some("draining".to_owned());
        }
        if let Some(forbidden) = self.cluster.as_ref().and_then(|cluster| cluster.readiness_failure()) {
            return Some(forbidden);
        }
        if self.config.load().is_none() {
            return Some("the configuration is not loaded yet".to_owned());
        }
        let (_, fault) = *self.last_heartbeat.lock();
        let enrolling = self.is_enrolling.load(Relaxed).then_some("pods are being enrolled");
        fault.map(Fault::describe).or(enrolling).or_else(|| self.liveness_failure()).map(str::to_owned)
    }

    pub(super) fn liveness_failure(&self) -> Option<&'static str> {
        if !self.workers.all_alive() {
            return Some("a worker thread is not responding");
        }
        match *self.last_heartbeat.lock() {
            (answered, _) if answered.elapsed() > STUCK => Some("the agent process is not responding"),
            (_, fault) => fault.filter(|fault| fault.needs_restart()).map(Fault::describe),
        }
    }

    /// Empty if the agent did not answer.
    pub(super) fn agent_report(&self) -> AgentReport {
        self.agent.call(&Request::Report, Some(REPORT_TIMEOUT)).map(|(report, _)| report).unwrap_or_default()
    }
}
