//! Bounds the retries that this node sends to each Service, so that they cannot multiply the load on one that is down.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::routing::snapshot::{EndpointSet, RetryLimit, ServiceId};

/// For a Service that no policy gives one.
pub const DEFAULT_RETRY_LIMIT: RetryLimit = RetryLimit {
    percent: 20,
    interval: Duration::from_secs(10),
    min_count: 300,
    min_interval: Duration::from_secs(10),
};
const SLOTS: u64 = 10;

/// Holds a Service from its first request under a rule that retries.
#[derive(Default)]
pub struct RetryBudgets {
    is_used: AtomicBool,
    services: RwLock<HashMap<ServiceId, Mutex<Budget>>>,
}

impl RetryBudgets {
    /// Counts a request's first try. `may_retry` is whether its rule has retries.
    pub fn count_request(&self, set: &EndpointSet, may_retry: bool, now_ms: u64) {
        if !may_retry && !self.is_used.load(Relaxed) {
            return;
        }
        let counted = self.with(set, |budget| budget.tries.add(now_ms));
        if counted.is_none() && may_retry {
            self.is_used.store(true, Relaxed);
            let mut services = self.services.write();
            if services.len() == services.capacity() {
                services.retain(|_, budget| budget.lock().tries.total(now_ms) > 0);
            }
            let budget = services.entry(set.service).or_insert_with(|| Mutex::new(Budget::new(limit_of(set))));
            budget.lock().tries.add(now_ms);
        }
    }

    /// Counts a retry and returns true, if the budget has room for it.
    pub fn take_retry(&self, set: &EndpointSet, now_ms: u64) -> bool {
        self.with(set, |budget| budget.take_retry(now_ms)).unwrap_or(true)
    }

    fn with<T>(&self, set: &EndpointSet, action: impl FnOnce(&mut Budget) -> T) -> Option<T> {
        let services = self.services.read();
        let mut budget = services.get(&set.service)?.lock();
        let limit = limit_of(set);
        if budget.limit != limit {
            *budget = Budget::new(limit);
        }
        Some(action(&mut budget))
    }
}

fn limit_of(set: &EndpointSet) -> RetryLimit {
    *set.retry_limit.as_deref().unwrap_or(&DEFAULT_RETRY_LIMIT)
}

struct Budget {
    limit: RetryLimit,
    tries: Window,
    retries: Window,
    /// The retries within `min_interval`.
    latest_retries: Window,
}

impl Budget {
    fn new(limit: RetryLimit) -> Self {
        let [tries, retries, latest_retries] = [limit.interval, limit.interval, limit.min_interval].map(Window::new);
        Self { limit, tries, retries, latest_retries }
    }

    fn take_retry(&mut self, now_ms: u64) -> bool {
        let tries = self.tries.total(now_ms) + 1;
        let retries = self.retries.total(now_ms) + 1;
        let has_room = 100 * retries <= u64::from(self.limit.percent) * tries
            || self.latest_retries.total(now_ms) < self.limit.min_count.into();
        if has_room {
            for it in [&mut self.tries, &mut self.retries, &mut self.latest_retries] {
                it.add(now_ms);
            }
        }
        has_room
    }
}

/// Counts events over a sliding interval, in tenths of it.
struct Window {
    slot_ms: u64,
    /// Each count with the number of its slot since 1970.
    slots: [(u64, u64); SLOTS as usize],
}

impl Window {
    fn new(interval: Duration) -> Self {
        Self { slot_ms: (interval.as_millis() as u64).div_ceil(SLOTS).max(1), slots: Default::default() }
    }

    fn add(&mut self, now_ms: u64) {
        let current = now_ms / self.slot_ms;
        let (number, count) = &mut self.slots[(current % SLOTS) as usize];
        *count = if *number == current { *count + 1 } else { 1 };
        *number = current;
    }

    fn total(&self, now_ms: u64) -> u64 {
        let current = now_ms / self.slot_ms;
        self.slots.iter().filter(|(number, _)| number.abs_diff(current) < SLOTS).map(|(_, count)| count).sum()
    }
}
