//! The table of all pods' session counts, and how long a session counts.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use super::token::Claims;
use crate::routing::counts::{Lifetime, PodSessions};
use crate::routing::session_config::Persistence;
use crate::routing::snapshot::{Endpoint, EndpointSet, PodId, ServiceId};

/// How long a session counts after its last use, if it has no `idleTimeout`.
const DEFAULT_WINDOW: Duration = Duration::from_secs(30 * 60);

/// The sessions of each pod of each backend. They outlast the pod's endpoint, because a pod that fails its readiness
/// probe for a while keeps the users who stay away meanwhile.
#[derive(Default)]
pub struct Counts(Mutex<HashMap<Key, Arc<PodSessions>>>);

/// A backend's Service and port, and one of its pods.
type Key = (ServiceId, u16, PodId);

impl Counts {
    /// `None` if no request with persistence has gone there.
    pub fn get(&self, set: &EndpointSet, pod: PodId) -> Option<Arc<PodSessions>> {
        self.0.lock().get(&(set.service, set.port, pod)).cloned()
    }

    /// The pods that have a session in any backend, or a request that may start one. A pod may be listed twice.
    pub fn pods_in_use(&self, now_ms: u64) -> Vec<PodId> {
        self.all().into_iter().filter(|(_, sessions)| !sessions.is_idle(now_ms)).map(|(pod, _)| pod).collect()
    }

    /// To be called once in each `SWEEP_INTERVAL`.
    pub fn sweep(&self, now_ms: u64) {
        for (_, sessions) in self.all() {
            sessions.sweep(now_ms);
        }
        // An endpoint holds a clone for as long as it is in a snapshot.
        self.0.lock().retain(|_, sessions| Arc::strong_count(sessions) > 1 || !sessions.is_idle(now_ms));
    }

    /// Takes the table's lock only for an endpoint's first request.
    pub(super) fn of_endpoint<'e>(&self, set: &EndpointSet, endpoint: &'e Endpoint) -> &'e Arc<PodSessions> {
        endpoint.load.sessions.get_or_init(|| self.entry((set.service, set.port, endpoint.pod)))
    }

    pub(super) fn of_claims(&self, claims: &Claims) -> Arc<PodSessions> {
        self.entry((claims.backend.service, claims.backend.port, claims.pod))
    }

    fn entry(&self, key: Key) -> Arc<PodSessions> {
        self.0.lock().entry(key).or_default().clone()
    }

    fn all(&self) -> Vec<(PodId, Arc<PodSessions>)> {
        self.0.lock().iter().map(|((.., pod), sessions)| (*pod, sessions.clone())).collect()
    }
}

impl Persistence {
    /// The longest time for which a session counts after its last request has ended.
    pub(super) fn window(&self) -> Duration {
        self.idle_timeout.unwrap_or(DEFAULT_WINDOW).min(self.absolute_timeout.unwrap_or(Duration::MAX))
    }

    pub(super) fn lifetime(&self, issued_ms: u64) -> Lifetime {
        let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        let ends_ms = self.absolute_timeout.map_or(u64::MAX, |timeout| issued_ms.saturating_add(millis(timeout)));
        Lifetime { idle_ms: millis(self.window()), ends_ms }
    }
}
