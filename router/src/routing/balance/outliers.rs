//! Sets aside the endpoints that cannot be reached, or that fail more often than the others of their backend.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use super::streak;
use crate::routing::snapshot::{Endpoint, EndpointSet, Load};

/// The first and the longest time for which an endpoint is set aside. It doubles each time.
const UNREACHABLE_MS: (u64, u64) = (1_000, 30_000);
const FAILING_MS: (u64, u64) = (2_000, 60_000);
/// Each outcome has this share, as a divisor, in an endpoint's failure rate.
const SMOOTHING: u8 = 8;
/// The failure rate, of 255, after five failures in a row.
const FAILING_RATE: u8 = 120;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cause {
    #[default]
    Unreachable,
    /// It answered with a server error, or ended the connection or the stream.
    Errors,
    /// The rule's timeout passed, or the client stopped waiting.
    Timeouts,
}

impl Cause {
    pub const ALL: [Self; 3] = [Self::Unreachable, Self::Errors, Self::Timeouts];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Errors => "errors",
            Self::Timeouts => "timeouts",
        }
    }
}

/// The four bytes of [`Load::failures`], from the lowest. All are zero for an endpoint with no recent failure.
#[derive(Clone, Copy, Default)]
struct Record {
    failed_connects: u8,
    /// A moving average of the share of its tries that failed, of 255.
    rate: u8,
    /// How often it has been set aside for that.
    ejections: u8,
    /// Why it was last set aside.
    cause: Cause,
}

impl Record {
    fn unpack(bits: u32) -> Self {
        let [failed_connects, rate, ejections, cause] = bits.to_le_bytes();
        Self {
            failed_connects,
            rate,
            ejections,
            cause: Cause::ALL.get(usize::from(cause)).copied().unwrap_or_default(),
        }
    }

    fn pack(self) -> u32 {
        u32::from_le_bytes([self.failed_connects, self.rate, self.ejections, self.cause as u8])
    }
}

impl Load {
    /// Records a good response from the endpoint, which ends any backoff after a failed connect.
    pub fn succeeded(&self) {
        // Read before writing, so that the common case does not write to a cache line that all workers read.
        if self.failures.load(Relaxed) == 0 {
            return;
        }
        self.streak.end();
        let before = self.update(|record| match record.rate - record.rate.div_ceil(SMOOTHING) {
            0 => Record::default(),
            rate => Record { failed_connects: 0, rate, ..record },
        });
        if before.cause == Cause::Unreachable || before.rate <= 1 {
            self.avoid_until.store(0, Relaxed);
        }
    }

    /// Records a failed connect. New traffic avoids the endpoint for a backoff that doubles each time.
    pub fn failed(&self, now_ms: u64) {
        // Failures during a backoff do not extend it, so concurrent failures count once.
        if self.set_aside(now_ms).is_none() {
            let count = |it: Record| Record {
                failed_connects: it.failed_connects.saturating_add(1),
                cause: Cause::Unreachable,
                ..it
            };
            self.back_off(UNREACHABLE_MS, self.update(count).failed_connects, now_ms);
        }
    }

    /// Why new traffic avoids the endpoint, if it does.
    pub(crate) fn set_aside(&self, now_ms: u64) -> Option<Cause> {
        // The upper bound ends a backoff that began before the clock was set back.
        let left = self.avoid_until.load(Relaxed).saturating_sub(now_ms);
        (1..=2 * FAILING_MS.1).contains(&left).then(|| self.record().cause)
    }

    /// Whether it has come back from being set aside, and one request is already finding out if it has recovered.
    pub(in crate::routing) fn is_being_probed(&self) -> bool {
        let Record { failed_connects, rate, ejections, .. } = self.record();
        (failed_connects > 0 || ejections > 0 && rate >= FAILING_RATE) && self.in_flight.load(Relaxed) > 0
    }

    /// From 0 to 255.
    pub(in crate::routing) fn failure_rate(&self) -> u8 {
        self.record().rate
    }

    fn record(&self) -> Record {
        Record::unpack(self.failures.load(Relaxed))
    }

    /// Returns the record from before.
    fn update(&self, change: impl Fn(Record) -> Record) -> Record {
        Record::unpack(self.failures.update(Relaxed, Relaxed, |bits| change(Record::unpack(bits)).pack()))
    }

    fn back_off(&self, (first, longest): (u64, u64), earlier: u8, now_ms: u64) {
        self.avoid_until.store(now_ms.saturating_add((first << earlier.min(16)).min(longest)), Relaxed);
    }
}

/// Records a try that reached the endpoint and failed. Returns whether that has set the endpoint aside.
///
/// One is set aside only while another fails less than half as often, so a fault that they all share, or a kind of
/// request that fails everywhere, sets none aside.
pub fn record_failure(set: &EndpointSet, endpoint: &Endpoint, cause: Cause, now_ms: u64) -> bool {
    static DECIDING: Mutex<()> = Mutex::new(());
    let load = &endpoint.load;
    load.update(|record| Record {
        failed_connects: 0,
        rate: record.rate + (u8::MAX - record.rate) / SMOOTHING,
        ..record
    });
    streak::extend(set, endpoint, now_ms);
    let rate = load.failure_rate();
    if rate < FAILING_RATE || load.set_aside(now_ms).is_some() {
        return false;
    }
    // Two workers must not both take the last place under the limit.
    let _deciding = DECIDING.lock().unwrap_or_else(PoisonError::into_inner);
    let mut pods = 0;
    let mut ejected = 0;
    let mut has_better = false;
    for addresses in set.endpoints.chunk_by(|a, b| a.pod == b.pod).filter(|all| all.iter().any(|it| it.ready)) {
        let loads = || addresses.iter().map(|endpoint| &endpoint.load);
        pods += 1;
        ejected += usize::from(loads().any(|load| load.set_aside(now_ms).is_some_and(|it| it != Cause::Unreachable)));
        has_better |= loads().all(|load| load.failure_rate() < rate / 2 && load.set_aside(now_ms).is_none());
    }
    if !has_better || 2 * (ejected + 1) > pods || load.set_aside(now_ms).is_some() {
        return false;
    }
    let before = load.update(|record| Record { ejections: record.ejections.saturating_add(1), cause, ..record });
    load.back_off(FAILING_MS, before.ejections, now_ms);
    true
}
