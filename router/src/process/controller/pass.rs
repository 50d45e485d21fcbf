//! The outcomes of the writes in one reconciliation pass, and when to run the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use http::StatusCode;

use crate::kubernetes::Context;
use crate::kubernetes::api::Error;
use crate::kubernetes::watch::Backoff;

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
        Self {
            cx,
            errors: RefCell::default(),
            logged: BTreeSet::new(),
            failed: Cell::new(false),
            backoff: Backoff::default(),
        }
    }

    /// Counts the outcome of a write. A conflict only means that our copy was behind, so it is retried in silence.
    pub fn note(&self, outcome: Result<(), Error>, what: impl std::fmt::Display) {
        let Err(error) = outcome else { return self.cx.health.count_write() };
        self.failed.set(true);
        if !error.is(StatusCode::CONFLICT) {
            self.cx.health.count_failed_write();
            self.warn(format!("cannot write {what}: {error}; trying again"));
        }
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
        for error in errors.difference(&self.logged) {
            tracing::warn!("{error}");
        }
        self.logged = errors;
        tokio::time::sleep(MIN_INTERVAL).await;
        if self.has_failed() {
            self.failed.set(false);
            let _ = tokio::time::timeout(self.backoff.next(), change).await;
        } else {
            self.backoff = Backoff::default();
            change.await;
        }
    }
}
