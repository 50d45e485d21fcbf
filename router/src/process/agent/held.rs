//! What the agent holds for the proxy, and for each of its successors: pods, keys and files.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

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

    pub fn record_pod(&self, event: PodEvent) {
        self.change(|Versioned { pods, .. }| match event {
            PodEvent::Enrolled { pod, listeners } => drop(pods.insert(pod.id(), Enrolled { pod, listeners })),
            PodEvent::Released(id) => {
                if let Some(pod) = pods.get_mut(&id) {
                    pod.listeners.clear();
                }
            }
            PodEvent::Gone(id) => drop(pods.remove(&id)),
        });
    }

    /// Gives the state a new version, for a change that the datapath has made in place.
    pub fn announce(&self) {
        self.change(|_| {});
    }

    fn change(&self, change: impl FnOnce(&mut Versioned)) {
        let mut state = lock(&self.state);
        change(&mut state);
        state.changes += 1;
        self.state_changed.notify_all();
    }

    /// Waits for a state of another version than `seen`.
    pub fn next_state(&self, seen: u64, datapath_ready: impl FnOnce() -> bool) -> Option<State> {
        let waited = self.state_changed.wait_timeout_while(lock(&self.state), MAX_WAIT, |it| it.changes + 1 == seen);
        let (state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        let describe = |Enrolled { pod, listeners }: &Enrolled| {
            let identity = pod.identity();
            PodState {
                id: pod.id(),
                netns_cookie: pod.netns_cookie(),
                namespace: identity.namespace.clone(),
                name: identity.name.clone(),
                addresses: identity.addresses.clone(),
                released: listeners.is_empty(),
            }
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
        let pod = lock(&self.state).pods.get(&id).map(|enrolled| enrolled.pod.clone());
        pod.ok_or_else(|| io::Error::other("the pod has ended"))
    }

    pub fn pod_listeners(&self, id: u64) -> io::Result<Vec<OwnedFd>> {
        let state = lock(&self.state);
        let listeners = state.pods.get(&id).into_iter().flat_map(|enrolled| &enrolled.listeners);
        listeners.map(|listener| listener.try_clone().map(OwnedFd::from)).collect()
    }

    pub fn record_files(&self, listing: Listing) {
        lock(&self.files).record(listing);
        self.files_changed.notify_all();
    }

    /// Records which of the files in `sent` were `broken`, and waits for a change that is not in `sent`.
    pub fn next_listing(&self, sent: &mut Sent, broken: &[OsString]) -> Option<Listing> {
        let mut files = lock(&self.files);
        files.confirm(sent, broken);
        let waited = self.files_changed.wait_timeout_while(files, MAX_WAIT, |files| !files.has_news(sent));
        let (files, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        (!wait.timed_out()).then(|| files.listing(sent))
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
