//! The page `/sessions`: each pod's sessions, in a form in which the pages of several routers merge.

use std::collections::BTreeMap;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::router::Router;
use crate::routing::EndpointSetId;
use crate::routing::counts::Sample;
use crate::routing::session::windows;
use crate::routing::snapshot::{Drain, Endpoint, Snapshot};
use crate::sys::now_ms;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionCounts {
    /// Whether the router has run for a whole window. Until then it may not have seen every session.
    pub is_complete: bool,
    pub pods: Vec<PodCount>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodCount {
    /// `namespace/name:port`.
    pub backend: String,
    /// Its name, or else its address.
    pub pod: String,
    pub state: PodState,
    pub sessions: Sample,
}

/// Where routers disagree for a moment, the later variant is shown.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[display(rename_all = "lowercase")]
#[serde(rename_all = "camelCase")]
pub enum PodState {
    Ready,
    Draining,
    Evicting,
    Terminating,
}

impl SessionCounts {
    /// Lists every pod that has sessions or can get them.
    pub fn of(router: &Router) -> Self {
        let snapshot = router.proxy.snapshot.load_full();
        let windows = windows(&snapshot);
        let watched = router.watched();
        Self {
            is_complete: watched.is_some_and(|watched| windows.values().all(|window| *window <= watched)),
            pods: list(router, &snapshot, |set| windows.contains_key(&set)),
        }
    }
}

/// Only the pods that this router has chosen for a session, so that a large cluster's metrics are not mostly zeros.
pub(super) fn chosen_pods(router: &Router) -> Vec<PodCount> {
    list(router, &router.proxy.snapshot.load_full(), |_| false)
}

fn list(router: &Router, snapshot: &Snapshot, lists_all_pods: impl Fn(EndpointSetId) -> bool) -> Vec<PodCount> {
    let now_ms = now_ms();
    let mut pods = Vec::new();
    for (id, set) in (0..).map(EndpointSetId).zip(&snapshot.endpoint_sets) {
        for addresses in set.endpoints.chunk_by(|one, other| one.pod == other.pod) {
            let endpoint = &addresses[0];
            let sessions = router.proxy.sessions.counts.get(set, endpoint.pod);
            if sessions.is_some() || lists_all_pods(id) {
                pods.push(PodCount {
                    backend: set.to_string(),
                    pod: endpoint.name.as_deref().map_or_else(|| endpoint.address.to_string(), str::to_owned),
                    state: PodState::of(endpoint),
                    sessions: sessions.map(|sessions| sessions.sample(now_ms)).unwrap_or_default(),
                });
            }
        }
    }
    merge(pods)
}

/// One entry for each backend and pod, in their order. A session that several entries have counts once.
pub fn merge(pods: impl IntoIterator<Item = PodCount>) -> Vec<PodCount> {
    let mut merged = BTreeMap::<_, PodCount>::new();
    for pod in pods {
        let key = (pod.backend.clone(), pod.pod.clone());
        if let Some(known) = merged.get_mut(&key) {
            known.state = known.state.max(pod.state);
            known.sessions.merge(pod.sessions);
        } else {
            merged.insert(key, pod);
        }
    }
    merged.into_values().collect()
}

impl PodState {
    fn of(endpoint: &Endpoint) -> Self {
        match endpoint.drain {
            Some(Drain::KeepSessions) => Self::Draining,
            Some(Drain::Evict) => Self::Evicting,
            None if endpoint.ready => Self::Ready,
            None => Self::Terminating,
        }
    }
}
