//! Opens and closes the proxy's entrance for each pod, as the datapath enrols and releases it.

use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use ahash::HashMap;

use crate::datapath::PodEvent;
use crate::proxy::{Entrance, Proxy, Workers};

#[derive(Default)]
pub struct Pods {
    /// The proxy needs the datapath's affinity table, so it is made second. No pod is enrolled before both exist.
    serving: OnceLock<(Arc<Proxy>, Arc<Workers>)>,
    /// Weak, so that a released pod's namespace goes with its last connection.
    entrances: Mutex<HashMap<u64, Weak<Entrance>>>,
}

impl Pods {
    pub fn serve_with(&self, proxy: Arc<Proxy>, workers: Arc<Workers>) {
        let _ = self.serving.set((proxy, workers));
    }

    pub fn handle(&self, event: PodEvent) {
        let (proxy, workers) = self.serving.wait();
        let mut entrances = self.entrances.lock().unwrap_or_else(PoisonError::into_inner);
        match event {
            PodEvent::Enrolled { pod, listeners } => {
                let (id, entrance) = (pod.id(), Entrance::pod(pod, proxy));
                entrances.retain(|_, known| known.strong_count() > 0);
                entrances.insert(id, Arc::downgrade(&entrance));
                listeners.into_iter().for_each(|listener| workers.listen(&entrance, listener));
            }
            PodEvent::Released(id) => entrances.get(&id).and_then(Weak::upgrade).iter().for_each(|it| it.drain()),
            PodEvent::Gone(id) => entrances.remove(&id).and_then(|it| it.upgrade()).iter().for_each(|it| it.abandon()),
        }
    }
}
