//! The one timer of a busy HTTP/1 connection. No request sets a timer of its own.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

/// How often a connection checks its timeouts, its listener and its socket.
pub const TICK: Duration = Duration::from_millis(500);
/// A request that has been quiet for a while is checked less often.
const SLOW_TICK: Duration = Duration::from_secs(2);
const SLOW_AFTER: Duration = Duration::from_secs(10);

pub struct Watch {
    timer: Pin<Box<Sleep>>,
    /// The timer has this task's waker, so that polling it again before it is due would only cost time.
    is_armed: bool,
    period: Duration,
    /// Set by each read and write.
    pub progress: bool,
    /// The time without progress, as of the last tick.
    pub quiet_for: Duration,
}

impl Watch {
    pub fn new() -> Self {
        Self { timer: Box::pin(sleep(TICK)), is_armed: false, period: TICK, progress: true, quiet_for: Duration::ZERO }
    }

    /// Returns the time since the tick before. Only the connection's own task may call it.
    #[inline]
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Duration> {
        if self.is_armed && !self.timer.is_elapsed() { Poll::Pending } else { self.poll_timer(cx) }
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Duration> {
        // A task that has used up its turn would otherwise get `Pending` without being registered.
        self.is_armed = pin!(unconstrained(&mut self.timer)).poll(cx).is_pending();
        if self.is_armed {
            return Poll::Pending;
        }
        let elapsed = self.period;
        self.quiet_for = if self.progress { Duration::ZERO } else { self.quiet_for + elapsed };
        self.progress = false;
        self.period = if self.quiet_for < SLOW_AFTER { TICK } else { SLOW_TICK };
        self.timer.as_mut().reset(Instant::now() + self.period);
        Poll::Ready(elapsed)
    }
}
