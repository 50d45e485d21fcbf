//! Counts the connections that were closed, or told to go away, because they bypassed their route.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// The counts start again when there are more Services than this, as they do when the proxy restarts.
const MAX_SERVICES: usize = 10_000;

/// By the Service's `namespace/name`.
#[derive(Default)]
pub struct Closings(Mutex<BTreeMap<String, u64>>);

impl Closings {
    pub fn count(&self, service: String) {
        let mut counts = self.0.lock();
        if counts.len() >= MAX_SERVICES && !counts.contains_key(&service) {
            counts.clear();
        }
        *counts.entry(service).or_default() += 1;
    }

    pub(super) fn by_service(&self) -> BTreeMap<String, u64> {
        self.0.lock().clone()
    }
}
