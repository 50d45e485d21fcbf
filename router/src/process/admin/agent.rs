//! What the proxy process knows of the agent's health, and the agent's part of the metrics and the status.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::datapath::Fault;
use crate::ipc::Agent;
use crate::ipc::protocol::{AgentReport, Request};

/// The agent is taken to hang when it has not answered a heartbeat for this long.
const STUCK: Duration = Duration::from_secs(5);
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct AgentHealth {
    agent: Arc<Agent>,
    /// The proxy processes before this one.
    pub(super) restarts: u64,
    pods_enrolled: AtomicBool,
    /// When the agent last answered, and what it said.
    last_heartbeat: Mutex<(Instant, Option<Fault>)>,
}

impl AgentHealth {
    pub fn new(agent: Arc<Agent>, restarts: u64) -> Self {
        let last_heartbeat = Mutex::new((Instant::now(), None));
        Self { agent, restarts, pods_enrolled: true.into(), last_heartbeat }
    }

    pub fn set_pods_enrolled(&self, enrolled: bool) {
        self.pods_enrolled.store(enrolled, Relaxed);
    }

    pub fn note_heartbeat(&self, fault: Option<Fault>) {
        *self.last_heartbeat.lock() = (Instant::now(), fault);
    }

    pub(super) fn readiness_failure(&self) -> Option<&'static str> {
        let enrolling = (!self.pods_enrolled.load(Relaxed)).then_some("pods are being enrolled");
        self.last_heartbeat.lock().1.map(Fault::describe).or(enrolling)
    }

    pub(super) fn liveness_failure(&self) -> Option<&'static str> {
        match *self.last_heartbeat.lock() {
            (answered, _) if answered.elapsed() > STUCK => Some("the agent process is not responding"),
            (_, fault) => fault.filter(|fault| fault.needs_restart()).map(Fault::describe),
        }
    }

    /// Empty if the agent did not answer.
    pub(super) fn report(&self) -> AgentReport {
        self.agent.call(&Request::Report, Some(REPORT_TIMEOUT)).map(|(report, _)| report).unwrap_or_default()
    }
}
