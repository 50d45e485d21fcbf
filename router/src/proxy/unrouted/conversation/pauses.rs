//! Chooses the moment between two exchanges at which the client is least likely to be starting the next.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

const REMEMBERED: usize = 32;
/// A shorter pause leaves no safe moment.
const MIN_PAUSE: Duration = Duration::from_millis(5);
/// A shorter one may be a wait for a CPU, so it counts only if it is the client's usual pause.
const LONG_PAUSE: Duration = Duration::from_millis(50);
/// A connection is idle after this and a random part of [`IDLE_SPREAD`], which no client's period keeps meeting.
const IDLE_AFTER: Duration = Duration::from_millis(500);
const IDLE_SPREAD: Duration = Duration::from_millis(300);
/// Added for a client that has not paused so far. If it is silent, it is more likely delayed than idle.
const BUSY_MARGIN: Duration = Duration::from_millis(700);

/// When a connection may be closed, if it is still silent then.
#[derive(Debug, PartialEq, Eq)]
pub struct Moments {
    /// Early in a pause like the client's earlier ones.
    pub pause: Option<Range<Duration>>,
    /// From this time on.
    pub idle: Duration,
}

/// The times from the end of a response to the next request, in microseconds.
#[derive(Default)]
pub struct Pauses(VecDeque<u32>);

impl Pauses {
    pub fn record(&mut self, pause: Duration) {
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(pause.as_micros().try_into().unwrap_or(u32::MAX));
    }

    /// For a response that ended at `since`.
    pub fn moments(&self, since: Duration) -> Moments {
        let expected = self.expected();
        // The nanoseconds of a packet's time are random enough.
        let spread = IDLE_SPREAD * (since.subsec_nanos() % 997) / 997;
        let margin = if expected.is_none() && !self.0.is_empty() { BUSY_MARGIN } else { Duration::ZERO };
        let pause = expected.map(|pause| since + pause / 4..since + pause / 2);
        Moments { pause, idle: since + IDLE_AFTER + spread + margin }
    }

    /// The usual pause, or else that between bursts of requests.
    fn expected(&self) -> Option<Duration> {
        let mut sorted: Vec<_> = self.0.iter().map(|&pause| Duration::from_micros(pause.into())).collect();
        sorted.sort_unstable();
        let median = *sorted.get(sorted.len().checked_sub(1)? / 2)?;
        if median >= LONG_PAUSE || (median >= MIN_PAUSE && sorted.len() >= 3) {
            return Some(median);
        }
        sorted.into_iter().rev().nth(1).filter(|second_longest| *second_longest >= LONG_PAUSE)
    }
}
