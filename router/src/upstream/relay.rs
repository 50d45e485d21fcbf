//! The waker of an HTTP/1.1 backend connection.
//!
//! Such a connection has no task: the request that holds it polls it. hyper's channels wake their other end at every
//! step, which with the task's own waker would poll the whole client connection again each time, or wake the task of
//! an earlier request. This waker only takes note while the connection is being polled or lies in the pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

const QUIET: u8 = 0;
const WOKEN: u8 = 1;
/// A task waits for the connection, and must hear of a wake-up.
const AWAITED: u8 = 2;

/// Rounds after which a connection that always has more to do lets other tasks run.
const ROUNDS: usize = 8;

struct Signal {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, Ordering::AcqRel) == AWAITED {
            self.task.wake();
        }
    }
}

pub struct Relay {
    signal: Arc<Signal>,
    waker: Waker,
}

impl Relay {
    pub fn new() -> Self {
        let signal = Arc::new(Signal { state: AtomicU8::new(WOKEN), task: AtomicWaker::new() });
        Self { waker: signal.clone().into(), signal }
    }

    /// Runs `work` if the connection was woken since it last ran.
    pub fn catch_up(&self, work: impl FnOnce(&mut Context<'_>)) {
        if self.signal.state.load(Ordering::Acquire) == WOKEN {
            self.signal.state.store(QUIET, Ordering::Release);
            work(&mut Context::from_waker(&self.waker));
        }
    }

    /// Polls `result`, running `work` whenever the connection is woken, until neither can go on.
    pub fn drive<T>(
        &self,
        task: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>),
        mut result: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let state = &self.signal.state;
        for _ in 0..ROUNDS {
            self.catch_up(&mut work);
            if let Poll::Ready(value) = result(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(value);
            }
            self.signal.task.register(task.waker());
            let waits = |now: u8| (now != WOKEN).then_some(AWAITED);
            if state.fetch_update(Ordering::AcqRel, Ordering::Acquire, waits).is_ok() {
                return Poll::Pending;
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }
}
