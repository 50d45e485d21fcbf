//! Sets aside the endpoints that fail more often than the others of their backend, for all callers.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::caller::Caller;
use super::streak;
use crate::routing::named_enum;
use crate::routing::snapshot::{Endpoint, EndpointSet, Load};

/// A client that leaves sooner than this says nothing about the endpoint.
pub const MIN_WAIT: Duration = Duration::from_millis(50);
/// The first and the longest time for which an endpoint is set aside. It doubles each time.
const FIRST_MS: u64 = 2_000;
const LONGEST_MS: u64 = 60_000;
/// Each outcome has this share, as a divisor, in an endpoint's failure rate.
const SMOOTHING: u8 = 8;
/// The failure rate, of 255, after five failures in a row.
const FAILING_RATE: u8 = 120;

named_enum! {
    Cause {
        /// A caller cannot connect to it.
        Unreachable = "unreachable",
        /// It answered with a server error, or ended the connection or the stream.
        Errors = "errors",
        /// The rule's timeout passed, or the client stopped waiting.
        Timeouts = "timeouts",
    }
}

impl Load {
    /// Records a good response from the endpoint.
    pub fn succeeded(&self) {
        // Read before writing, so that the common case does not write to a cache line that all workers read.
        if self.failure_rate() == 0 {
            return;
        }
        let failures = self.failures_or_default();
        failures.streak.last_ms.store(0, Relaxed);
        let before = self.failure_rate.update(Relaxed, Relaxed, |rate| rate - rate.div_ceil(SMOOTHING));
        if before <= 1 {
            self.ejections.store(0, Relaxed);
            failures.avoid_until.store(0, Relaxed);
        }
    }

    /// Why the new requests of all callers, or of some, avoid the endpoint.
    pub(crate) fn set_aside(&self, now_ms: u64) -> Option<Cause> {
        if self.is_ejected(now_ms) {
            return Cause::ALL.get(usize::from(self.cause.load(Relaxed))).copied();
        }
        self.is_unreachable_for_any(now_ms).then_some(Cause::Unreachable)
    }

    pub(in crate::routing) fn is_set_aside_for(&self, caller: &Caller) -> bool {
        self.is_ejected(caller.now_ms) || self.is_unreachable(caller)
    }

    /// Whether it is set aside for its answers, and so for all callers.
    pub(super) fn is_ejected(&self, now_ms: u64) -> bool {
        self.failures.get().is_some_and(|failures| is_ahead(failures.avoid_until.load(Relaxed), now_ms))
    }

    /// Whether it has been ejected, and has yet to show that it has recovered.
    pub(super) fn needs_probe(&self) -> bool {
        self.failure_rate() >= FAILING_RATE && self.ejections.load(Relaxed) > 0
    }

    pub(super) fn is_being_probed(&self, now_ms: u64) -> bool {
        self.needs_probe() && is_ahead(self.failures_or_default().probe_until.load(Relaxed), now_ms)
    }

    /// Makes a try that starts now the probe, if one is due, and returns when it stops being that. The probe may be a
    /// long poll, so it keeps other requests away only for the length of the last back-off.
    pub(super) fn start_probe(&self, now_ms: u64) -> Option<u64> {
        if !self.needs_probe() || self.is_ejected(now_ms) || self.is_being_probed(now_ms) {
            return None;
        }
        let until_ms = now_ms + self.backoff_ms();
        self.failures_or_default().probe_until.store(until_ms, Relaxed);
        Some(until_ms)
    }

    pub(super) fn end_probe(&self, until_ms: u64) {
        // It fails if another try has become the probe since.
        let _ = self.failures_or_default().probe_until.compare_exchange(until_ms, 0, Relaxed, Relaxed);
    }

    /// From 0 to 255.
    pub(super) fn failure_rate(&self) -> u8 {
        self.failure_rate.load(Relaxed)
    }

    fn backoff_ms(&self) -> u64 {
        (FIRST_MS << self.ejections.load(Relaxed).saturating_sub(1).min(16)).min(LONGEST_MS)
    }
}

/// The upper bound ends a wait that began before the clock was set back.
fn is_ahead(time_ms: u64, now_ms: u64) -> bool {
    (1..=2 * LONGEST_MS).contains(&time_ms.saturating_sub(now_ms))
}

/// Records a try that reached the endpoint and failed. Returns whether that has set the endpoint aside.
///
/// One is set aside only while another fails less than half as often, so a fault that they all share, or a kind of
/// request that fails everywhere, sets none aside.
pub fn record_failure(set: &EndpointSet, endpoint: &Endpoint, cause: Cause, now_ms: u64) -> bool {
    static DECIDING: Mutex<()> = Mutex::new(());
    let load = &endpoint.load;
    load.failure_rate.update(Relaxed, Relaxed, |rate| rate + (u8::MAX - rate) / SMOOTHING);
    streak::extend(set, endpoint, now_ms);
    let rate = load.failure_rate();
    if rate < FAILING_RATE || load.is_ejected(now_ms) {
        return false;
    }
    // Two workers must not both take the last place under the limit.
    let _deciding = DECIDING.lock();
    let mut pods = 0;
    let mut ejected = 0;
    let mut has_better = false;
    for addresses in set.endpoints.chunk_by(|a, b| a.pod == b.pod).filter(|all| all.iter().any(|it| it.ready)) {
        let loads = || addresses.iter().map(|endpoint| &endpoint.load);
        pods += 1;
        ejected += usize::from(loads().any(|load| load.is_ejected(now_ms)));
        has_better |= loads().all(|load| load.failure_rate() < rate / 2 && !load.is_ejected(now_ms));
    }
    if !has_better || 2 * (ejected + 1) > pods || load.is_ejected(now_ms) {
        return false;
    }
    load.ejections.update(Relaxed, Relaxed, |count| count.saturating_add(1));
    load.cause.store(cause as u8, Relaxed);
    load.failures_or_default().avoid_until.store(now_ms + load.backoff_ms(), Relaxed);
    true
}
