//! The outcomes of the writes in one reconciliation pass, and when to run the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use http::StatusCode;

use super::Context;
use super::api::Error;
use super::watch::Backoff;

/// How many objects are written at once.
pub const CONCURRENCY: usize = 8;
/// Each write causes a watch event. This pause lets one pass take in all the events of the last.
const MIN_INTERVAL: Duration = Duration::from_millis(50);

/// A failed write does not stop the others. It is logged once, and the pass is repeated after a backoff.
pub struct Pass<'a> {
    pub cx: &'a Context,
    errors: RefCell<BTreeSet<String>>,
    logged: BTreeSet<String>,
    failed: Cell<bool>,
    backoff: Backoff,
}

impl<'a> Pass<'a> {
    pub fn new(cx: &'a Context) -> Self {
        let (errors, logged, failed, backoff) = Default::default();
        Self { cx, errors, logged, failed, backoff }
    }

    /// Returns whether the write succeeded. A conflict only means that our copy was behind.
    pub fn note(&self, outcome: Result<(), Error>, what: impl std::fmt::Display) -> bool {
        match &outcome {
            Ok(()) => self.cx.health.count_write(),
            Err(error) if error.is(StatusCode::CONFLICT) => {}
            Err(error) => {
                self.cx.health.count_failed_write();
                self.warn(format!("cannot write {what}: {error}; trying again"));
            }
        }
        self.failed.set(self.failed.get() || outcome.is_err());
        outcome.is_ok()
    }

    /// Logs a problem, unless the last pass had it too.
    pub fn warn(&self, problem: String) {
        self.errors.borrow_mut().insert(problem);
    }

    pub fn has_failed(&self) -> bool {
        self.failed.get()
    }

    /// Ends the pass, and waits for `change`, or until it is time to retry.
    pub async fn finish(&mut self, change: impl Future<Output = ()>) {
        let errors = self.errors.take();
        errors.difference(&self.logged).for_each(|error| tracing::warn!("{error}"));
        self.logged = errors;
        tokio::time::sleep(MIN_INTERVAL).await;
        if self.failed.take() {
            let _ = tokio::time::timeout(self.backoff.next(), change).await;
        } else {
            self.backoff = Backoff::default();
            change.await;
        }
    }
}
