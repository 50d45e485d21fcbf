//! Accepts on the listeners of each pod that the agent has enrolled, and stops when the agent releases the pod.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ahash::HashMap;
use parking_lot::Mutex;

use crate::ipc::protocol::{PodState, Request};
use crate::ipc::{CallingPod, RemoteDatapath};
use crate::process::admin::Router;
use crate::proxy::{Phase, ProxyListener};

pub struct Pods {
    pub datapath: Arc<RemoteDatapath>,
    router: Arc<Router>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// Until the configuration is loaded, connections wait in the listeners' queues.
    configured: bool,
    datapath_ready: bool,
    pods: HashMap<u64, Entry>,
}

struct Entry {
    pod: Arc<CallingPod>,
    listener: Arc<ProxyListener>,
    needs_sockets: bool,
}

impl Pods {
    pub fn new(datapath: Arc<RemoteDatapath>, router: Arc<Router>) -> Self {
        Self { datapath, router, known: Mutex::default() }
    }

    pub fn follow(&self, pods: Vec<PodState>, datapath_ready: bool) {
        let mut known = self.known.lock();
        let mut before = std::mem::take(&mut known.pods);
        for state in pods {
            let mut entry = before.remove(&state.id).unwrap_or_else(|| {
                let pod = Arc::new(CallingPod::new(&state, self.datapath.clone()));
                Entry { listener: ProxyListener::pod(pod.clone(), &self.router.proxy), pod, needs_sockets: true }
            });
            entry.pod.update(&state);
            if state.released {
                entry.listener.enter(Phase::Draining);
                entry.needs_sockets = false;
            }
            known.pods.insert(state.id, entry);
        }
        for gone in before.into_values() {
            gone.listener.enter(Phase::Gone);
        }
        known.datapath_ready = datapath_ready;
        self.listen(&mut known);
    }

    pub fn note_configuration(&self) {
        let mut known = self.known.lock();
        if !known.configured {
            known.configured = true;
            self.listen(&mut known);
        }
    }

    /// Asks again for the listeners that did not arrive, as when descriptors had run out.
    pub fn listen_where_missing(&self) {
        self.listen(&mut self.known.lock());
    }

    fn listen(&self, known: &mut Known) {
        if !known.configured {
            return;
        }
        for (&pod, entry) in known.pods.iter_mut().filter(|(_, entry)| entry.needs_sockets) {
            match self.router.agent.call::<()>(&Request::PodListeners { pod }, None) {
                Ok(((), sockets)) => {
                    for socket in sockets {
                        self.router.workers.listen(&entry.listener, socket.into());
                    }
                }
                Err(error) => {
                    return tracing::warn!("cannot accept the connections of {} for now: {error}", entry.listener);
                }
            }
            entry.needs_sockets = false;
        }
        self.router.is_enrolling.store(!known.datapath_ready, Relaxed);
    }

    pub fn sweep(&self) {
        for entry in self.known.lock().pods.values() {
            entry.pod.sweep();
        }
    }
}
