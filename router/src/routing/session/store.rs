//! The queue of work for the store of learned sessions, and a request's bounded wait for it.
//!
//! `proxy::session_store` does the jobs in their order. Requests read only the router's own table, so a store that is
//! slow or away costs them no more than their wait.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{mpsc, oneshot};

use super::stored::Digest;

/// Jobs past this many are dropped. A session whose write is lost is written again at a later request.
const MAX_JOBS: usize = 4096;
/// A request waits this long at most before its pod is chosen, and only once.
pub const READ_WAIT: Duration = Duration::from_millis(35);
/// The same before its response leaves, so that the client's next request finds the session through any router.
pub const WRITE_WAIT: Duration = Duration::from_millis(10);

pub enum Job {
    /// The values of the hash go to [`super::Sessions::merge_stored`].
    Read(Read),
    Write {
        key: String,
        field: String,
        value: Vec<u8>,
        lifetime_ms: u64,
    },
    Delete {
        key: String,
        field: String,
    },
    /// To be answered once all earlier jobs are done.
    Notify(oneshot::Sender<()>),
}

pub struct Read {
    pub id: Digest,
    /// How much later than the store says the session may have been used.
    pub(super) slack_ms: u64,
}

pub struct Store {
    jobs: mpsc::Sender<Job>,
    is_up: AtomicBool,
    answered: AtomicU64,
    unanswered: AtomicU64,
}

impl Store {
    /// It counts as up until the first attempt to connect has failed, so that a new router's first requests use it.
    pub(super) fn new() -> (Self, mpsc::Receiver<Job>) {
        let (jobs, receiver) = mpsc::channel(MAX_JOBS);
        (Self { jobs, is_up: true.into(), answered: 0.into(), unanswered: 0.into() }, receiver)
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn set_up(&self, is_up: bool) {
        self.is_up.store(is_up, Relaxed);
    }

    /// The waits so far, by their outcome.
    pub fn waits(&self) -> [(&'static str, u64); 2] {
        [("answered", self.answered.load(Relaxed)), ("unanswered", self.unanswered.load(Relaxed))]
    }

    pub(super) fn queue(&self, job: Job) {
        let _ = self.jobs.try_send(job);
    }

    /// Waits until the jobs that are queued now are done, or `timer` ends. It does not wait for
    /// a store that is known to be away.
    pub async fn wait(&self, timer: impl Future<Output = ()>) {
        if !self.is_up() {
            return;
        }
        let (notify, done) = oneshot::channel();
        self.queue(Job::Notify(notify));
        let outcome = match select(done, pin!(timer)).await {
            Either::Left((Ok(()), _)) => &self.answered,
            _ => &self.unanswered,
        };
        outcome.fetch_add(1, Relaxed);
    }
}
