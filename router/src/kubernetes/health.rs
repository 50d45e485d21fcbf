//! The health of the router's API server requests, for the log, the metrics, readiness and `nodeway status`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::Instant;

use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

#[derive(Default)]
pub struct Health {
    state: Mutex<State>,
    /// False until the compiler has received the first list of every kind. It is sent again with each configuration.
    pub compiled: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    /// What is failing, since when, and why.
    failing: BTreeMap<String, (Instant, String)>,
    /// The activities that the router requires, and that RBAC forbids.
    forbidden: BTreeSet<String>,
    missing: BTreeSet<&'static str>,
    /// The rest of the report.
    report: Report,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// While this is not empty, the router serves the last known configuration.
    pub failing: Vec<Failure>,
    /// The kinds whose CRDs are not installed.
    pub missing_kinds: Vec<String>,
    /// Whether this process holds the Lease, and so writes statuses and Services.
    pub leader: bool,
    pub relists: u64,
    pub writes: u64,
    pub failed_writes: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Failure {
    pub what: String,
    pub error: String,
    pub for_seconds: u64,
}

impl Health {
    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let failure = |(what, (since, error)): (&String, &(Instant, String))| Failure {
            what: what.clone(),
            error: error.clone(),
            for_seconds: since.elapsed().as_secs(),
        };
        let missing_kinds = state.missing.iter().map(ToString::to_string).collect();
        Report { failing: state.failing.iter().map(failure).collect(), missing_kinds, ..state.report }
    }

    /// Why the router must not be ready, if RBAC forbids it to read something that it requires.
    pub fn readiness_failure(&self) -> Option<String> {
        let forbidden = &self.state.lock().forbidden;
        let what = forbidden.iter().join(", ");
        (!forbidden.is_empty()).then(|| format!("RBAC forbids {what}; allow list and watch, as the chart's roles do"))
    }

    /// A controller is ready once it could lead, whether or not it does.
    pub fn controller_readiness_failure(&self) -> Option<String> {
        let loading = (!*self.compiled.borrow()).then(|| "the cluster's objects are not loaded yet".to_owned());
        self.readiness_failure().or(loading)
    }

    pub(crate) fn activity(&self, what: String) -> Activity<'_> {
        Activity { health: self, what }
    }

    pub(crate) fn set_installed(&self, kind: &'static str, installed: bool) {
        let missing = &mut self.state.lock().missing;
        let has_changed = if installed { missing.remove(kind) } else { missing.insert(kind) };
        if has_changed && installed {
            tracing::info!("the CRD of {kind} is now installed");
        } else if has_changed {
            tracing::info!("the CRD of {kind} is not installed; it will be used once it is");
        }
    }

    pub(crate) fn set_leader(&self, leader: bool) {
        let was_leader = std::mem::replace(&mut self.state.lock().report.leader, leader);
        if was_leader != leader {
            let verb = if leader { "now writes" } else { "no longer writes" };
            tracing::info!("this process {verb} statuses and Services");
        }
    }

    pub(crate) fn count_relist(&self) {
        self.state.lock().report.relists += 1;
    }

    pub(crate) fn count_write(&self) {
        self.state.lock().report.writes += 1;
    }

    pub(crate) fn count_failed_write(&self) {
        self.state.lock().report.failed_writes += 1;
    }
}

/// A recurring operation whose failures are tracked. Dropping it clears its failure.
pub struct Activity<'a> {
    health: &'a Health,
    what: String,
}

impl Activity<'_> {
    /// Records a failure. Each distinct error is logged once, because an outage fails every watch repeatedly.
    pub fn failed(&self, error: &impl Display) {
        let error = error.to_string();
        let failing = &mut self.health.state.lock().failing;
        if failing.values().all(|(_, known)| *known != error) {
            tracing::warn!("{}: {error}; serving the last known configuration and retrying", self.what);
        }
        let since = failing.get(&self.what).map_or_else(Instant::now, |(since, _)| *since);
        failing.insert(self.what.clone(), (since, error));
    }

    /// Makes the router unready, until [`Self::permitted`] or [`Self::succeeded`].
    pub fn forbidden(&self) {
        let is_new = self.health.state.lock().forbidden.insert(self.what.clone());
        if is_new {
            tracing::error!("not ready, because RBAC forbids {}; allow list and watch", self.what);
        }
    }

    pub fn permitted(&self) {
        self.health.state.lock().forbidden.remove(&self.what);
    }

    /// Returns whether it had been failing.
    pub fn succeeded(&self) -> bool {
        self.permitted();
        let failing = &mut self.health.state.lock().failing;
        let recovered = failing.remove(&self.what).is_some();
        if recovered && failing.is_empty() {
            tracing::info!("API server requests are succeeding again");
        }
        recovered
    }
}

impl Drop for Activity<'_> {
    fn drop(&mut self) {
        self.permitted();
        self.health.state.lock().failing.remove(&self.what);
    }
}
