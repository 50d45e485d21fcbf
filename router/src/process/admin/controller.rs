//! What the admin port of `nodeway controller` shows.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::kubernetes;

#[derive(Default)]
pub struct Controller {
    pub cluster: Arc<kubernetes::Health>,
    loaded: AtomicBool,
}

impl Controller {
    pub fn set_loaded(&self) {
        self.loaded.store(true, Relaxed);
    }

    /// A controller is ready once it could lead, whether or not it does.
    pub fn readiness_failure(&self) -> Option<String> {
        let loading = || (!self.loaded.load(Relaxed)).then(|| "the cluster's objects are not loaded yet".to_owned());
        self.cluster.readiness_failure().or_else(loading)
    }
}
