//! The clock that the hooks read: the node's monotonic clock, which a time namespace does not shift.

use std::sync::LazyLock;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// How many nanoseconds this process's monotonic clock is ahead of the node's.
static OFFSET: LazyLock<i64> = LazyLock::new(|| {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let offset = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["monotonic", seconds, nanoseconds] => {
            seconds.parse::<i64>().ok()?.checked_mul(1_000_000_000)?.checked_add(nanoseconds.parse().ok()?)
        }
        _ => None,
    };
    offsets.lines().find_map(offset).unwrap_or(0)
});

/// Reads the offset now, for a process that is about to lose the right to open files.
pub(crate) fn calibrate() {
    LazyLock::force(&OFFSET);
}

/// In nanoseconds.
pub fn now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| nanoseconds(time.into())).saturating_sub_signed(*OFFSET)
}

/// Converts to nanoseconds, capped so that adding the result to [`now`] cannot overflow.
pub const fn nanoseconds(duration: Duration) -> u64 {
    const MAX: u128 = 1 << 62;
    (if duration.as_nanos() < MAX { duration.as_nanos() } else { MAX }) as u64
}

pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}
