//! How long a stopping router serves its open connections. Each time here counts from the signal.

use std::time::Duration;

/// How long connections get once the router has no successor, or once its pod is evicted.
const SHORT: Duration = Duration::from_secs(25);
/// How long they get beside a successor.
const LONG: Duration = Duration::from_secs(3600);

pub struct Drain {
    /// How long Gateway ports stay open. The limits count from then.
    delay: Duration,
    /// It takes the place of both limits.
    timeout: Option<Duration>,
    successor_last_seen: Duration,
    evicted_at: Option<Duration>,
}

impl Drain {
    pub fn new(delay: Duration, timeout: Option<Duration>) -> Self {
        Self { delay, timeout, successor_last_seen: Duration::ZERO, evicted_at: None }
    }

    pub fn note_successor(&mut self, now: Duration) {
        self.successor_last_seen = now;
    }

    pub fn note_eviction(&mut self, now: Duration) {
        self.evicted_at.get_or_insert(now);
    }

    /// When the drain ends, unless a successor is seen before then.
    pub fn deadline(&self) -> Duration {
        let deadline = match self.timeout {
            Some(timeout) => self.delay + timeout,
            None => self.short_from(self.successor_last_seen).min(self.delay + LONG),
        };
        self.evicted_at.map_or(deadline, |at| self.short_from(at).min(deadline))
    }

    /// Whether a successor was seen after the time at which a drain without one ends.
    pub fn is_replaced(&self) -> bool {
        self.successor_last_seen >= self.short_from(Duration::ZERO)
    }

    fn short_from(&self, time: Duration) -> Duration {
        time.max(self.delay) + SHORT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a drain with a delay of 10 seconds ends.
    fn end(timeout: Option<u64>, has_successor: impl Fn(u64) -> bool, evicted_at: Option<u64>) -> u64 {
        let mut drain = Drain::new(Duration::from_secs(10), timeout.map(Duration::from_secs));
        for second in 0.. {
            let now = Duration::from_secs(second);
            if has_successor(second) {
                drain.note_successor(now);
            }
            if evicted_at.is_some_and(|at| at <= second) {
                drain.note_eviction(now);
            }
            if now >= drain.deadline() {
                return second;
            }
        }
        unreachable!()
    }

    #[test]
    fn a_drain_lasts_25_seconds_alone_and_an_hour_beside_a_successor() {
        assert_eq!(end(None, |_| false, None), 35);
        assert_eq!(end(None, |_| true, None), 3610);
        assert_eq!(end(None, |second| second >= 30, None), 3610, "the successor starts late");
    }

    #[test]
    fn a_drain_ends_25_seconds_after_the_successor_has_gone_unless_it_returns() {
        assert_eq!(end(None, |second| second <= 600, None), 625);
        assert_eq!(end(None, |second| !(600..620).contains(&second), None), 3610);
    }

    #[test]
    fn a_timeout_takes_the_place_of_both_limits() {
        for timeout in [0, 25, 600, 7200] {
            assert_eq!(end(Some(timeout), |_| false, None), 10 + timeout);
            assert_eq!(end(Some(timeout), |_| true, None), 10 + timeout);
        }
    }

    #[test]
    fn an_eviction_leaves_25_seconds_at_most() {
        assert_eq!(end(None, |_| true, Some(0)), 35);
        assert_eq!(end(None, |_| true, Some(600)), 625);
        assert_eq!(end(Some(900), |_| true, Some(600)), 625);
        assert_eq!(end(Some(5), |_| true, Some(12)), 15);
    }
}
