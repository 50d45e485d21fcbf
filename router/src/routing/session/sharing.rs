//! Decides when a request's learned session is read from the store, and when it is written back.

use std::ops::ControlFlow;

use tokio::sync::mpsc;

use super::choice::{Choice, Session};
use super::lookup::{Record, each_value};
use super::store::{Job, Read, Store};
use super::token::MAX_LISTED;
use super::verdict::Verdict;
use super::{Sessions, stored};
use crate::routing::RequestView;
use crate::routing::balance::Caller;
use crate::routing::session_config::Mode;

/// A request may have many cookies of one name, and no more than these are looked up.
const MAX_READS: usize = 4;

impl Sessions {
    /// Makes routers share what they learn. The caller must do the jobs.
    pub fn open_store(&mut self) -> mpsc::Receiver<Job> {
        let (store, jobs) = Store::new();
        self.learned.store = Some(store);
        jobs
    }

    pub fn store(&self) -> Option<&Store> {
        self.learned.store.as_ref()
    }

    /// Whether the store may know more of the request's session than this router does. If so, call
    /// [`Self::queue_reads`], wait, choose again, and then call [`Self::write_back`].
    pub fn needs_store(&self, choice: &Choice, caller: &Caller) -> bool {
        let Some(Session { settings, found: Some(found), .. }) = choice.session.as_deref() else { return false };
        if settings.mode != Mode::Learn || !self.store().is_some_and(Store::is_up) {
            return false;
        }
        let (Verdict::Honoured(..), Some(Record::Learned(id, claims))) = (found.verdict, found.record) else {
            return true;
        };
        let written_ms = self.learned.written_ms(id, claims.backend.service).unwrap_or(0);
        caller.now_ms.abs_diff(written_ms) >= settings.sync_interval_ms()
    }

    pub fn queue_reads(&self, choice: &Choice, request: &RequestView, caller: &Caller) {
        let (Some(store), Some(Session { settings, .. })) = (self.store(), choice.session.as_deref()) else { return };
        let mut reads = 0;
        let _ = each_value(settings, caller, request, |value, _| {
            let id = self.learned.digest(settings.name(), value);
            store.queue(Job::Read(Read { id, slack_ms: settings.sync_interval_ms() }));
            reads += 1;
            if reads < MAX_READS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
    }

    /// Takes in the values that the store holds for a read. Anything that cannot be decoded is skipped.
    pub fn merge_stored<'v>(&self, read: &Read, values: impl Iterator<Item = &'v [u8]>) {
        for (mut claims, placed_ms) in values.take(MAX_LISTED).filter_map(stored::decode) {
            // Routers do not write every use, and no session may end early for that.
            claims.used_ms = claims.used_ms.saturating_add(read.slack_ms);
            self.learned.merge(read.id, claims, placed_ms);
        }
    }

    /// Tells the store that the session is in use. That also restores one which the store has lost.
    pub fn write_back(&self, choice: &Choice, caller: &Caller) {
        let Some(session) = &choice.session else { return };
        if let (Some(Verdict::Honoured(..)), Some(&Record::Learned(id, claims))) =
            (session.verdict(), session.continued())
        {
            self.learned.write(id, claims.backend.service, &session.settings, caller.now_ms);
        }
    }
}

impl Choice<'_> {
    /// Whether the response has begun or moved a learned session.
    pub fn has_learned(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.has_learned.get())
    }
}
