//! The timeouts that limit a wait, and start again with each sign of progress.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::routing::Timeouts;

/// A try's `timeouts.idle` and `timeouts.responseHead`, and the start of `timeouts.response`.
pub struct Pauses {
    idle: Option<Pause>,
    response_head: Option<Pause>,
    response: Option<Duration>,
    /// When `response` will have passed, once it has started.
    pub response_due: Option<Instant>,
    /// The interim and final response heads so far.
    pub heads: u64,
}

impl Pauses {
    /// `None` for the many rules that have none of them.
    pub fn of(timeouts: &Timeouts) -> Option<Box<Self>> {
        let Timeouts { idle, response_head, response, .. } = *timeouts;
        idle.or(response_head).or(response)?;
        Some(Box::new(Self {
            idle: idle.map(Pause::new),
            response_head: response_head.map(Pause::new),
            response,
            response_due: None,
            heads: 0,
        }))
    }

    /// To be called when the upload has ended. Only the first call starts the time, and returns its end.
    pub fn start_response(&mut self) -> Option<Instant> {
        self.response_due = Instant::now().checked_add(self.response.take()?);
        self.response_due
    }

    /// `bytes` are those of both bodies so far. With `None` the clock stands still.
    pub fn is_idle(&mut self, cx: &mut Context<'_>, bytes: Option<u64>) -> bool {
        let progress = bytes.map(|bytes| bytes + self.heads);
        self.idle.as_mut().is_some_and(|pause| pause.has_passed(cx, progress))
    }

    /// As [`Self::is_idle`], with the bytes of the request's body.
    pub fn is_head_overdue(&mut self, cx: &mut Context<'_>, bytes: Option<u64>) -> bool {
        self.response_head.as_mut().is_some_and(|pause| pause.has_passed(cx, bytes))
    }
}

struct Pause {
    limit: Duration,
    timer: Pin<Box<Sleep>>,
    /// What `timer` was last started at.
    progress: Option<u64>,
}

impl Pause {
    fn new(limit: Duration) -> Self {
        Self { limit, timer: Box::pin(sleep(limit)), progress: None }
    }

    fn has_passed(&mut self, cx: &mut Context<'_>, progress: Option<u64>) -> bool {
        if progress != self.progress {
            self.progress = progress;
            self.timer.as_mut().reset(Instant::now() + self.limit);
        }
        progress.is_some() && self.timer.as_mut().poll(cx).is_ready()
    }
}
