//! What the agent holds for the proxy process, and for each one that replaces it: pods, keys and files.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::config::files::{Listing, RetainedFiles, Sent};
use crate::datapath::{Pod, PodEvent};
use crate::ipc::protocol::{Phase, PodState, State};
use crate::routing::session::KeySet;

/// A wait for news ends after this, so that its thread notices a proxy that has died.
const MAX_WAIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Held {
    state: Mutex<Versioned>,
    state_changed: Condvar,
    files: Mutex<RetainedFiles>,
    files_changed: Condvar,
}

#[derive(Default)]
struct Versioned {
    changes: u64,
    phase: Phase,
    keys: Option<String>,
    pods: BTreeMap<u64, Enrolled>,
}

struct Enrolled {
    pod: Arc<Pod>,
    /// Kept open, so that the kernel queues connections while no proxy accepts them. Empty once the pod is released.
    listeners: Vec<TcpListener>,
}

impl Held {
    pub fn set_keys(&self, keys: &KeySet) {
        self.change(|state| state.keys = Some(keys.to_text()));
    }

    pub fn set_phase(&self, phase: Phase) {
        self.change(|state| state.phase = state.phase.max(phase));
    }

    pub fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    pub fn record_pod(&self, event: PodEvent) {
        self.change(|Versioned { pods, .. }| match event {
            PodEvent::Enrolled { pod, listeners } => drop(pods.insert(pod.id, Enrolled { pod, listeners })),
            PodEvent::Released(id) => {
                if let Some(pod) = pods.get_mut(&id) {
                    pod.listeners.clear();
                }
            }
            PodEvent::Gone(id) => drop(pods.remove(&id)),
            PodEvent::Changed => {}
        });
    }

    fn change(&self, change: impl FnOnce(&mut Versioned)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.changes += 1;
        self.state_changed.notify_all();
    }

    /// Waits for a state of another version than `seen`.
    pub fn next_state(&self, seen: u64, datapath_ready: impl FnOnce() -> bool) -> Option<State> {
        let mut state = self.state.lock();
        let wait = self.state_changed.wait_while_for(&mut state, |state| state.changes + 1 == seen, MAX_WAIT);
        let describe = |Enrolled { pod, listeners }: &Enrolled| PodState {
            id: pod.id,
            netns_cookie: pod.netns_cookie,
            identity: pod.identity.load_full(),
            released: listeners.is_empty(),
        };
        (!wait.timed_out()).then(|| State {
            version: state.changes + 1,
            phase: state.phase,
            datapath_ready: datapath_ready(),
            keys: state.keys.clone(),
            pods: state.pods.values().map(describe).collect(),
        })
    }

    pub fn pod(&self, id: u64) -> io::Result<Arc<Pod>> {
        let pod = self.state.lock().pods.get(&id).map(|enrolled| enrolled.pod.clone());
        pod.ok_or_else(|| io::Error::other("the pod has ended"))
    }

    pub fn pod_listeners(&self, id: u64) -> io::Result<Vec<OwnedFd>> {
        let state = self.state.lock();
        let listeners = state.pods.get(&id).into_iter().flat_map(|enrolled| &enrolled.listeners);
        listeners.map(|listener| listener.try_clone().map(OwnedFd::from)).collect()
    }

    pub fn record_files(&self, listing: Listing) {
        self.files.lock().record(listing);
        self.files_changed.notify_all();
    }

    /// Records which of the files in `sent` were `broken`, and waits for a change that is not in `sent`.
    pub fn next_listing(&self, sent: &mut Sent, broken: &[OsString]) -> Option<Listing> {
        let mut files = self.files.lock();
        files.confirm(sent, broken);
        let wait = self.files_changed.wait_while_for(&mut files, |files| !files.has_news(sent), MAX_WAIT);
        (!wait.timed_out()).then(|| files.listing(sent))
    }
}
