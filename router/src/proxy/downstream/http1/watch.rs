//! The one timer of a busy HTTP/1 connection. No request sets a timer of its own.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// How often a connection checks its timeouts, its listener and its socket.
pub const TICK: Duration = Duration::from_millis(500);
/// A request that has been quiet for a while is checked less often.
const SLOW_TICK: Duration = Duration::from_secs(2);
const SLOW_AFTER: Duration = Duration::from_secs(10);

pub struct Watch {
    timer: Pin<Box<Sleep>>,
    period: Duration,
    /// Set by each read and write.
    pub progress: bool,
    /// The time without progress, as of the last tick.
    pub quiet_for: Duration,
}

impl Watch {
    pub fn new() -> Self {
        Self { timer: Box::pin(sleep(TICK)), period: TICK, progress: true, quiet_for: Duration::ZERO }
    }

    /// Returns the time since the tick before.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Duration> {
        ready!(self.timer.as_mut().poll(cx));
        let elapsed = self.period;
        self.quiet_for = if std::mem::take(&mut self.progress) { Duration::ZERO } else { self.quiet_for + elapsed };
        self.period = if self.quiet_for < SLOW_AFTER { TICK } else { SLOW_TICK };
        self.timer.as_mut().reset(Instant::now() + self.period);
        Poll::Ready(elapsed)
    }
}
