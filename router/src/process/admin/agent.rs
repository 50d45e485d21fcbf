//! What the proxy process knows of the agent's health, and the agent's part of the metrics and the status.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::datapath::{Fault, Report};
use crate::ipc::Agent;
use crate::ipc::protocol::{self, Request};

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

/// Empty if the agent did not answer.
#[derive(Default)]
pub(super) struct AgentReport {
    pub datapath: Option<Report>,
    pub panics: u64,
    pub dropped_log_lines: u64,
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
        *self.last_heartbeat.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), fault);
    }

    fn last_heartbeat(&self) -> (Instant, Option<Fault>) {
        *self.last_heartbeat.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn readiness_failure(&self) -> Option<&'static str> {
        let enrolling = (!self.pods_enrolled.load(Relaxed)).then_some("pods are being enrolled");
        self.last_heartbeat().1.map(Fault::describe).or(enrolling)
    }

    pub(super) fn liveness_failure(&self) -> Option<&'static str> {
        match self.last_heartbeat() {
            (answered, _) if answered.elapsed() > STUCK => Some("the agent process is not responding"),
            (_, fault) => fault.filter(|fault| fault.needs_restart()).map(Fault::describe),
        }
    }

    pub(super) fn report(&self) -> AgentReport {
        let reply = self.agent.call::<protocol::AgentReport>(&Request::Report, Some(REPORT_TIMEOUT));
        reply.map_or_else(
            |_| AgentReport::default(),
            |(report, _)| AgentReport {
                datapath: report.datapath.and_then(|json| serde_json::from_str(&json).ok()),
                panics: report.panics,
                dropped_log_lines: report.dropped_log_lines,
            },
        )
    }
}
