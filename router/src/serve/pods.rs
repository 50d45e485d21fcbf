//! Opens and closes the proxy's listener for each pod, as the datapath enrols and releases it.

use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use ahash::HashMap;

use crate::datapath::PodEvent;
use crate::proxy::{Proxy, ProxyListener, Workers};

#[derive(Default)]
pub struct Pods {
    /// The proxy needs the datapath's affinity table, so it is made second. No pod is enrolled before both exist.
    serving: OnceLock<(Arc<Proxy>, Arc<Workers>)>,
    /// Weak, so that a released pod's namespace goes with its last connection.
    listeners: Mutex<HashMap<u64, Weak<ProxyListener>>>,
}

impl Pods {
    pub fn serve_with(&self, proxy: Arc<Proxy>, workers: Arc<Workers>) {
        let _ = self.serving.set((proxy, workers));
    }

    pub fn handle(&self, event: PodEvent) {
        let (proxy, workers) = self.serving.wait();
        let mut listeners = self.listeners.lock().unwrap_or_else(PoisonError::into_inner);
        match event {
            PodEvent::Enrolled { pod, listeners: sockets } => {
                let (id, listener) = (pod.id(), ProxyListener::pod(pod, proxy));
                listeners.retain(|_, known| known.strong_count() > 0);
                listeners.insert(id, Arc::downgrade(&listener));
                sockets.into_iter().for_each(|socket| workers.listen(&listener, socket));
            }
            PodEvent::Released(id) => listeners.get(&id).and_then(Weak::upgrade).iter().for_each(|it| it.drain()),
            PodEvent::Gone(id) => listeners.remove(&id).and_then(|it| it.upgrade()).iter().for_each(|it| it.abandon()),
        }
    }
}
