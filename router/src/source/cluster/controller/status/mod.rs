//! Writes the compiler's statuses to the cluster.
//!
//! Every candidate for the Lease keeps a digest of our part of each status. A new leader therefore skips statuses that are already
//! correct, and restores any that someone overwrites.

mod crd_versions;
mod features;
mod merge;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use ahash::HashMap;
use futures_util::future::join_all;
use http::StatusCode;
pub use merge::Digest;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Context;
use super::api::{Collection, Error};
use super::context::Role;
use super::reflector::Reflector;
use super::watch::{Backoff, follow};
use crate::compile::{Condition, Status};
use crate::resources::{Kind, ObjectKey};

const WRITES_AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Writer {
    seen: RefCell<HashMap<ObjectKey, Digest>>,
    /// The API version under which each kind is served.
    versions: RefCell<HashMap<Kind, &'static str>>,
    /// Objects that have changed in the cluster, but perhaps not yet in the compiler.
    arriving: RefCell<Vec<ObjectKey>>,
    to_check: RefCell<BTreeSet<ObjectKey>>,
    wake: Notify,
    /// Whether this router has ever been the leader. Until then the compiler does not track status changes.
    has_led: Cell<bool>,
    /// `None` until the CRDs are listed. A router that works alone may not list them, and omits the condition.
    supported_version: RefCell<Option<Condition>>,
    /// Of the installed CRDs, or 0 if that is not known.
    minor_version: Cell<u32>,
}

impl Writer {
    pub fn listed<'a>(&self, kind: Kind, version: &'static str, all: impl Iterator<Item = (&'a ObjectKey, Digest)>) {
        if Status::exists_for(kind) {
            self.versions.borrow_mut().insert(kind, version);
            self.seen.borrow_mut().retain(|key, _| key.kind != kind);
            all.for_each(|(key, digest)| self.seen(key, digest));
        }
    }

    pub fn seen(&self, key: &ObjectKey, digest: Digest) {
        if Status::exists_for(key.kind) {
            self.seen.borrow_mut().insert(key.clone(), digest);
            self.arriving.borrow_mut().extend(self.has_led.get().then(|| key.clone()));
        }
    }

    pub fn gone(&self, key: &ObjectKey) {
        self.seen.borrow_mut().remove(key);
        self.to_check.borrow_mut().remove(key);
    }

    /// The compiler now has everything that has been seen.
    pub fn compiled(&self, cx: &Context) {
        if self.has_led.get() {
            let changed = cx.consumer.compiler().changed_statuses().into_iter().map(|(key, _)| key);
            self.to_check.borrow_mut().extend(changed.chain(self.arriving.take()));
            self.wake.notify_one();
        }
    }

    /// Never returns, and is dropped when the Lease is lost.
    pub async fn run(&self, cx: &Context) {
        tokio::join!(self.write_all(cx), self.follow_crds(cx));
    }

    async fn follow_crds(&self, cx: &Context) {
        if !matches!(cx.options.role, Role::Controller(_)) || cx.options.gateways.is_none() {
            return;
        }
        let changed = Notify::new();
        let versions = Reflector::new(crd_versions::read, &changed);
        let update = async {
            loop {
                changed.notified().await;
                let condition = versions.all().map(|all| crd_versions::condition(all.iter().map(|it| it.as_str())));
                self.supported_version.replace(condition);
                let all = versions.all().unwrap_or_default();
                self.minor_version.set(crd_versions::lowest_minor(all.iter().map(|it| it.as_str())));
                let seen = self.seen.borrow();
                self.to_check.borrow_mut().extend(seen.keys().filter(|key| key.kind == Kind::GatewayClass).cloned());
                self.wake.notify_one();
            }
        };
        tokio::join!(follow(cx, "the versions of CRDs", crd_versions::definitions(), &versions), update);
    }

    async fn write_all(&self, cx: &Context) {
        self.has_led.set(true);
        // The first call makes the compiler start tracking status changes.
        cx.consumer.compiler().changed_statuses();
        self.to_check.replace(self.seen.borrow().keys().cloned().collect());
        let (mut failed, mut retry_at, mut backoff) = (BTreeSet::new(), None, Backoff::default());
        let mut last_error = String::new();
        loop {
            let stale: Vec<_> = std::iter::from_fn(|| self.next_stale(cx)).take(WRITES_AT_ONCE).collect();
            if stale.is_empty() {
                match retry_at {
                    Some(time) => drop(timeout_at(time, self.wake.notified()).await),
                    None => {
                        backoff = Backoff::default();
                        self.wake.notified().await;
                    }
                }
            }
            let outcomes = join_all(stale.iter().map(|(key, wanted)| self.write(cx, key, wanted))).await;
            for ((key, _), error) in stale.into_iter().zip(outcomes).filter_map(|(it, end)| Some((it, end.err()?))) {
                // An object that was changed or deleted during the write does not count as a failure.
                if !error.is(StatusCode::CONFLICT) && !error.is(StatusCode::NOT_FOUND) {
                    cx.health.count_failed_write();
                    if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                        tracing::warn!("cannot write the status of {key}: {error}; trying again");
                    }
                }
                failed.insert(key);
                retry_at.get_or_insert_with(|| Instant::now() + backoff.next());
            }
            if retry_at.take_if(|time| *time <= Instant::now()).is_some() {
                self.to_check.borrow_mut().append(&mut failed);
            }
        }
    }

    /// The next object whose status is out of date, with its desired status.
    fn next_stale(&self, cx: &Context) -> Option<(ObjectKey, Value)> {
        let (compiler, seen) = (cx.consumer.compiler(), self.seen.borrow());
        std::iter::from_fn(|| self.to_check.borrow_mut().pop_first()).find_map(|key| {
            let generation = compiler.object(&key)?.meta().generation;
            let mut status = compiler.status(&key);
            if let Some(Status::GatewayClass { conditions }) = &mut status
                && matches!(cx.options.role, Role::Controller(_))
            {
                conditions
                    .push(Condition { observed_generation: generation, ..self.supported_version.borrow().clone()? });
            }
            let mut wanted = merge::wanted(key.kind, status)?;
            if key.kind == Kind::GatewayClass {
                merge::add_features(&mut wanted, &features::features(self.minor_version.get()));
            }
            (*seen.get(&key)? != Digest::of(key.kind, &wanted)).then_some((key, wanted))
        })
    }

    async fn write(&self, cx: &Context, key: &ObjectKey, wanted: &Value) -> Result<(), Error> {
        let generation = cx.consumer.compiler().object(key).map(|object| object.meta().generation);
        let mut collection = Collection::of(key.kind).within(&key.namespace);
        collection.version = self.versions.borrow().get(&key.kind).unwrap_or(&collection.version);
        let Some(object) = cx.api.get(&collection, &key.name).await? else { return Ok(()) };
        // Skip a newer generation: it is written once the watch has delivered it.
        if object["metadata"]["generation"].as_i64() != generation
            || Digest::of(key.kind, &object["status"]) == Digest::of(key.kind, wanted)
        {
            return Ok(());
        }
        let now = format!("{:.0}", jiff::Timestamp::now());
        cx.api.patch_status(&collection, &object, merge::merged(key.kind, &object["status"], wanted, &now)).await?;
        cx.health.count_write();
        Ok(())
    }
}
