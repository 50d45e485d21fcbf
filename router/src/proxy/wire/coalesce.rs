//! Limits how often a busy worker polls its sockets, as a network card coalesces interrupts.
//!
//! A worker that keeps up with a high rate finds one or two messages at each poll, and pays a read, a write and a
//! wake-up of the peer for each. If it polls less often, the streams of a connection share those. That delays messages,
//! so the interval is a small part of what they wait for their backends anyway, and there is none under light load.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// The time over which the load is judged.
const WINDOW: Duration = Duration::from_millis(2);
/// Messages a second, below which too few would come in an interval to pay for its timer.
const MIN_RATE: u32 = 8000;
/// The interval is the messages' mean wait divided by this.
const WAIT_DIVISOR: u32 = 6;
const MAX_INTERVAL: Duration = Duration::from_micros(250);
/// A wait counts for at most this, so that a few slow responses do not get many quick ones delayed.
const MAX_COUNTED_WAIT: Duration = Duration::from_millis(2);
/// A poll is put off only after a turn with a few arrivals. After none or many, the peers are more likely waiting for
/// the router, and a delay would only lower their rate: by a fifth for gRPC streams.
const FEW_ARRIVALS: RangeInclusive<u32> = 1..=7;
/// Linux lets a sleep last this much longer, and so no interval can be shorter.
const TIMER_SLACK: Duration = Duration::from_micros(50);

thread_local! {
    static COALESCER: RefCell<Coalescer> = RefCell::new(Coalescer::new(Instant::now()));
}

/// Counts a message from a backend. `waited` is the time since its request, or since the piece of the body before it.
pub fn count_message(waited: Duration) {
    COALESCER.with_borrow_mut(|coalescer| coalescer.count(waited));
}

pub fn count_connection() {
    COALESCER.with_borrow_mut(Coalescer::count_arrival);
}

/// To be called when the worker has no task to run, and is about to poll.
pub fn delay_poll() {
    if let Some(delay) = COALESCER.with_borrow_mut(|coalescer| coalescer.delay(Instant::now())) {
        std::thread::sleep(delay - TIMER_SLACK);
    }
}

struct Coalescer {
    window_start: Instant,
    messages: u32,
    waited: Duration,
    /// From the last whole window.
    interval: Duration,
    last_poll: Instant,
    /// Messages and new connections since then.
    arrivals: u32,
}

impl Coalescer {
    fn new(now: Instant) -> Self {
        Self {
            window_start: now,
            messages: 0,
            waited: Duration::ZERO,
            interval: Duration::ZERO,
            last_poll: now,
            arrivals: 0,
        }
    }

    fn count_arrival(&mut self) {
        self.arrivals = self.arrivals.saturating_add(1);
    }

    fn count(&mut self, waited: Duration) {
        self.messages = self.messages.saturating_add(1);
        self.waited += waited.min(MAX_COUNTED_WAIT);
        self.count_arrival();
    }

    /// How long to put the poll off, which is more than [`TIMER_SLACK`]. A turn that took an interval needs no delay.
    fn delay(&mut self, now: Instant) -> Option<Duration> {
        let window = now - self.window_start;
        if window >= WINDOW {
            let messages = std::mem::take(&mut self.messages);
            let waited = std::mem::take(&mut self.waited);
            let is_busy = Duration::from_secs(messages.into()) / MIN_RATE >= window;
            self.interval = if is_busy { (waited / messages / WAIT_DIVISOR).min(MAX_INTERVAL) } else { Duration::ZERO };
            self.window_start = now;
        }
        let had_few = FEW_ARRIVALS.contains(&std::mem::take(&mut self.arrivals));
        let is_early = self.interval > TIMER_SLACK && now < self.last_poll + self.interval;
        let delay = (had_few && is_early).then_some(self.interval);
        self.last_poll = now + delay.unwrap_or_default();
        delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICROSECOND: Duration = Duration::from_micros(1);

    /// The longest delay in microseconds, if each turn takes `turn` and brings a message for each of `waits`.
    fn longest_delay(turn: u32, waits: &[u32]) -> u128 {
        let mut now = Instant::now();
        let mut coalescer = Coalescer::new(now);
        let delays = (0..1000).map(|_| {
            for &wait in waits {
                coalescer.count(wait * MICROSECOND);
            }
            now += turn * MICROSECOND;
            coalescer.delay(now).inspect(|delay| now += *delay).unwrap_or_default()
        });
        delays.max().unwrap().as_micros()
    }

    #[test]
    fn a_poll_is_delayed_only_under_a_high_rate_of_messages_that_wait_much_longer() {
        for (case, turn, waits, wanted) in [
            ("no messages", 30, &[][..], 0),
            ("5,000 a second", 200, &[5000], 0),
            ("a quick backend", 30, &[300], 0),
            ("a few slow responses among quick ones", 30, &[10, 10, 10, 10, 10, 10, 9_000_000], 0),
            ("turns that are long already", 300, &[5000; 7], 0),
            ("turns with many messages already", 30, &[5000; 8], 0),
            ("a sixth of the wait", 30, &[600], 100),
            ("the most", 30, &[5000], 250),
        ] {
            assert_eq!(longest_delay(turn, waits), wanted, "{case}");
        }
    }

    #[test]
    fn no_delay_follows_an_empty_turn_or_the_end_of_a_burst() {
        let start = Instant::now();
        let mut coalescer = Coalescer::new(start);
        (0..100).for_each(|_| coalescer.count(WINDOW));
        let polls = [(2000, 1), (2010, 0), (2020, 1), (9000, 1), (9010, 1)].map(|(micros, arrivals)| {
            (0..arrivals).for_each(|_| coalescer.count_arrival());
            coalescer.delay(start + micros * MICROSECOND)
        });
        assert_eq!(polls, [None, None, Some(MAX_INTERVAL), None, None]);
    }
}
