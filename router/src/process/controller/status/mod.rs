//! Writes the compiler's statuses to the cluster.
//!
//! Every candidate for the Lease keeps a digest of our part of each status. A new leader therefore skips statuses that
//! are already correct, and restores any that someone overwrites.

mod crd_versions;
mod events;
mod features;
mod merge;
mod patch;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use ahash::HashMap;
use futures_util::future::join_all;
use http::StatusCode;
use merge::Digest;
use patch::Stale;
pub use patch::withdraw_all;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::options::{Options, Process};
use crate::config::compile::{Change, Compiler, Status};
use crate::config::resources::{Kind, ObjectKey};
use crate::kubernetes::api::Error;
use crate::kubernetes::watch::{Backoff, Cache};
use crate::kubernetes::{Context, StatusObserver};

const WRITES_AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Writer {
    /// Names this process in its Events.
    identity: String,
    seen: RefCell<HashMap<ObjectKey, Seen>>,
    to_check: RefCell<BTreeSet<ObjectKey>>,
    wake: Notify,
    /// Whether this process has ever been the leader. Until then the compiler does not track status changes.
    has_led: Cell<bool>,
    crds: RefCell<Crds>,
}

/// What is known of the installed CRDs of Gateway API, on which a GatewayClass's status depends.
#[derive(Default)]
enum Crds {
    /// A router may lack the right to list them, and so omits the condition `SupportedVersion`.
    NotWatched,
    #[default]
    NotListedYet,
    /// The release of each.
    Listed(Vec<String>),
}

/// What is kept of the status that the cluster holds.
#[derive(Clone, Copy)]
struct Seen {
    digest: Digest,
    has_our_word: bool,
}

impl StatusObserver for Writer {
    fn seen(&self, key: &ObjectKey, status: &Value) {
        if Status::exists_for(key.kind) {
            let seen =
                Seen { digest: Digest::of(key.kind, status), has_our_word: merge::has_our_word(key.kind, status) };
            self.seen.borrow_mut().insert(key.clone(), seen);
        }
    }

    fn applying(&self, changes: &[Change]) {
        for change in changes.iter().filter(|change| Status::exists_for(change.key().kind)) {
            if let Change::Delete(key) = change {
                self.seen.borrow_mut().remove(key);
                self.to_check.borrow_mut().remove(key);
            } else if self.has_led.get() {
                self.to_check.borrow_mut().insert(change.key().clone());
            }
        }
    }

    fn applied(&self, compiler: &mut Compiler) {
        if self.has_led.get() {
            self.check(compiler.changed_statuses().iter().map(|(key, _)| key));
        }
    }
}

impl Writer {
    pub fn new(Options { process, identity, .. }: &Options) -> Self {
        let crds = if *process == Process::Router { Crds::NotWatched } else { Crds::NotListedYet };
        Self { identity: identity.clone(), crds: RefCell::new(crds), ..Self::default() }
    }

    fn check<'a>(&self, keys: impl Iterator<Item = &'a ObjectKey>) {
        self.to_check.borrow_mut().extend(keys.cloned());
        self.wake.notify_one();
    }

    /// Runs until it is dropped, when the Lease is lost.
    pub async fn follow_crds(&self, cx: &Context) {
        if !cx.options.gateways {
            return;
        }
        let update = |versions: Vec<_>| {
            self.crds.replace(Crds::Listed(versions.into_iter().map(Rc::unwrap_or_clone).collect()));
            self.check(cx.consumer.compiler().keys().filter(|key| key.kind == Kind::GatewayClass));
        };
        let cache = Cache::new(crd_versions::definitions(), crd_versions::read);
        cache.follow_with(cx, "the versions of CRDs", update).await;
    }

    /// Runs until it is dropped, when the Lease is lost.
    pub async fn run(&self, cx: &Context) {
        self.has_led.set(true);
        // The first call makes the compiler start tracking status changes.
        cx.consumer.compiler().changed_statuses();
        self.check(cx.consumer.compiler().keys().filter(|key| Status::exists_for(key.kind)));
        let mut retries = Retries::default();
        loop {
            self.to_check.borrow_mut().extend(retries.take_due());
            let stale = self.take_stale(&cx.consumer.compiler());
            if stale.is_empty() {
                retries.wait_for(&self.wake).await;
            }
            let outcomes = join_all(stale.iter().map(|stale| self.write(cx, stale))).await;
            for (stale, outcome) in stale.into_iter().zip(outcomes) {
                if let Err(error) = outcome {
                    retries.add(cx, stale.key, &error);
                }
            }
        }
    }

    /// Checks objects until it has found enough for one round of writes.
    fn take_stale(&self, compiler: &Compiler) -> Vec<Stale> {
        let mut stale = Vec::new();
        while stale.len() < WRITES_AT_ONCE {
            let Some(key) = self.to_check.borrow_mut().pop_first() else { break };
            stale.extend(self.stale(compiler, key));
        }
        stale
    }

    fn stale(&self, compiler: &Compiler, key: ObjectKey) -> Option<Stale> {
        let generation = compiler.object(&key)?.meta().generation;
        let seen = self.seen.borrow().get(&key).copied();
        let Some(mut status) = compiler.status(&key) else {
            return seen?.has_our_word.then_some(Stale { key, generation, wanted: None });
        };
        let mut minor_version = 0;
        if let Status::GatewayClass { conditions } = &mut status {
            match &*self.crds.borrow() {
                Crds::NotWatched => {}
                Crds::NotListedYet => return None,
                Crds::Listed(versions) => {
                    let versions = versions.iter().map(String::as_str);
                    conditions.push(crd_versions::condition(versions.clone(), generation));
                    minor_version = crd_versions::lowest_minor(versions);
                }
            }
        }
        let mut wanted = serde_json::to_value(status).ok()?;
        if key.kind == Kind::GatewayClass {
            merge::add_features(&mut wanted, &features::features(minor_version));
        }
        let is_current = seen.is_some_and(|seen| seen.digest == Digest::of(key.kind, &wanted));
        (!is_current).then_some(Stale { key, generation, wanted: Some(wanted) })
    }

    async fn write(&self, cx: &Context, stale: &Stale) -> Result<(), Error> {
        let Some(written) = patch::write(&cx.client, stale).await? else { return Ok(()) };
        cx.health.count_write();
        // The status has the same news, so an Event is not worth a retry.
        if let Some(event) = events::after(&stale.key, &written.object, &written.status, &self.identity)
            && let Err(error) = super::write::create(&cx.client, &event).await
        {
            tracing::warn!("cannot record an Event for {}: {error}", stale.key);
        }
        Ok(())
    }
}

/// The objects whose statuses could not be written. They are checked again together, after a backoff.
#[derive(Default)]
struct Retries {
    keys: BTreeSet<ObjectKey>,
    due: Option<Instant>,
    backoff: Backoff,
    last_error: String,
}

impl Retries {
    fn add(&mut self, cx: &Context, key: ObjectKey, error: &Error) {
        // An object that was changed or deleted during the write does not count as a failure.
        if !error.is(StatusCode::CONFLICT) && !error.is(StatusCode::NOT_FOUND) {
            cx.health.count_failed_write();
            if self.last_error != error.to_string() {
                self.last_error = error.to_string();
                tracing::warn!("cannot write the status of {key}: {error}; trying again");
            }
        }
        self.keys.insert(key);
        if self.due.is_none() {
            self.due = Some(Instant::now() + self.backoff.next());
        }
    }

    fn take_due(&mut self) -> BTreeSet<ObjectKey> {
        if self.due.is_none_or(|due| due > Instant::now()) {
            return BTreeSet::new();
        }
        self.due = None;
        std::mem::take(&mut self.keys)
    }

    /// Waits for `wake`, or until the retries are due.
    async fn wait_for(&mut self, wake: &Notify) {
        if let Some(due) = self.due {
            let _ = timeout_at(due, wake.notified()).await;
        } else {
            self.backoff = Backoff::default();
            wake.notified().await;
        }
    }
}
