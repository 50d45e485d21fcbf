//! Lists and watches one collection, relists when the watch cannot resume, and waits for a CRD that is missing.

use std::cell::Cell;
use std::time::Duration;

use http::StatusCode;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::time::Instant;

use super::access::Access;
use super::backoff::{Backoff, MAX_BACKOFF};
use super::events::{Events, Interruption, parse};
use super::observer::Observer;
use crate::source::cluster::Context;
use crate::source::cluster::api::{Api, Collection, Error, Freshness};
use crate::source::cluster::health::Activity;

/// How long a kind must be missing before its objects are dropped. Removing a CRD deletes its objects first, so a kind
/// that disappears with objects in it suggests a faulty API server.
const MISSING_KIND_GRACE: Duration = Duration::from_secs(30);
/// How long after a change to its CRD a kind is asked for. An API server serves it a moment after it sends the event.
const ESTABLISH_TIMEOUT: Duration = Duration::from_secs(15);

/// Never returns. `what` names the collection in the log and in the router's status.
pub async fn follow(cx: &Context, what: &str, collection: Collection, observer: &impl Observer) {
    let mut watch = Watch {
        cx,
        collection,
        observer,
        activity: cx.health.activity(format!("watching {what}")),
        position: Position::List(Freshness::Any),
        missing_since: None,
        access: Access::Unknown,
        listed: false,
    };
    let mut backoff = Backoff::default();
    loop {
        let began = Instant::now();
        let outcome = watch.step().await;
        if began.elapsed() > MAX_BACKOFF && !matches!(outcome, Err(Error::Timeout)) {
            backoff = Backoff::default();
        }
        if let Err(error) = outcome {
            watch.activity.failed(&error);
        }
        backoff.wait(cx).await;
    }
}

/// Lists the latest state under the first version that the cluster serves, which it stores in `collection`. `None` if
/// it serves none.
pub async fn list<T>(
    api: &Api,
    collection: &mut Collection,
    read: impl Fn(Value) -> Option<T>,
) -> Result<Option<(Vec<T>, String)>, Error> {
    list_from(api, collection, &Freshness::Latest, read).await
}

async fn list_from<T>(
    api: &Api,
    collection: &mut Collection,
    freshness: &Freshness,
    read: impl Fn(Value) -> Option<T>,
) -> Result<Option<(Vec<T>, String)>, Error> {
    let (optional, built_in) = (collection.optional_versions(), [collection.version]);
    for version in if optional.is_empty() { &built_in } else { optional } {
        collection.version = version;
        let mut items = Vec::new();
        let each = |text: &RawValue| items.extend(parse(collection.kind, text).and_then(&read));
        match api.list(collection, freshness, each).await {
            Err(error) if error.is(StatusCode::NOT_FOUND) && !optional.is_empty() => {}
            position => return Ok(Some((items, position?))),
        }
    }
    Ok(None)
}

/// What the next request is.
enum Position {
    List(Freshness),
    /// Holds the `resourceVersion` of the last list or event that the observer got.
    Watch(String),
}

struct Watch<'a, O> {
    cx: &'a Context,
    collection: Collection,
    observer: &'a O,
    activity: Activity<'a>,
    position: Position,
    missing_since: Option<Instant>,
    access: Access,
    listed: bool,
}

impl<O: Observer> Watch<'_, O> {
    async fn step(&mut self) -> Result<(), Error> {
        let listed = self.list().await;
        self.note_access(&listed);
        listed?;
        if self.missing_since.is_some() {
            self.wait_for_definition().await?;
        }
        let streamed = self.stream().await;
        self.note_access(&streamed);
        streamed
    }

    /// Makes the router unready if RBAC forbids a collection that it requires. The next watch that starts ends that.
    fn note_access(&mut self, outcome: &Result<(), Error>) {
        let Err(error) = outcome else { return };
        let is_forbidden = error.is(StatusCode::FORBIDDEN);
        let now = Instant::now();
        self.access = self.access.after_failure(is_forbidden, now);
        if is_forbidden && self.access.is_refusal_lasting(now) && self.observer.is_required() {
            self.activity.forbidden();
        }
    }

    async fn list(&mut self) -> Result<(), Error> {
        let Position::List(freshness) = &self.position else { return Ok(()) };
        // Asking for a kind that is not installed must not delay changes to other kinds.
        self.observer.listing(self.missing_since.is_none());
        let read = |object| self.observer.read(object);
        let mut found = list_from(&self.cx.api, &mut self.collection, freshness, read).await;
        // The watch cache does not have the version: it lags, or etcd was restored from a backup.
        let lacks_version = |error: &Error| error.is(StatusCode::GONE) || error.is(StatusCode::GATEWAY_TIMEOUT);
        if matches!(freshness, Freshness::NotOlderThan(_)) && found.as_ref().is_err_and(lacks_version) {
            found = list(&self.cx.api, &mut self.collection, read).await;
        }
        let outcome = found.map(|found| match found {
            Some((items, version)) => self.found(items, version),
            None => self.found_missing(),
        });
        self.observer.listing(false);
        outcome
    }

    fn found(&mut self, items: Vec<O::Item>, version: String) {
        if self.missing_since.take().is_some() {
            self.cx.health.set_installed(self.collection.kind, true);
            // CRDs are usually installed together, so retry the other missing kinds now.
            self.cx.recovered.notify_waiters();
        }
        if std::mem::replace(&mut self.listed, true) {
            self.cx.health.count_relist();
        }
        self.observer.replace(items, self.collection.version);
        self.position = Position::Watch(version);
    }

    fn found_missing(&mut self) {
        let since = *self.missing_since.get_or_insert_with(Instant::now);
        if !self.listed || (since.elapsed() > MISSING_KIND_GRACE && !self.observer.is_empty()) {
            self.observer.replace(Vec::new(), self.collection.version);
        }
        self.listed = true;
        self.cx.health.set_installed(self.collection.kind, false);
        self.access = Access::Granted;
        self.activity.permitted();
    }

    /// Watches the CRD of a missing kind, until the kind is listed or the watch ends. Returns at once while objects of
    /// the kind are still held, so that the kind is asked for again until [`MISSING_KIND_GRACE`] ends.
    async fn wait_for_definition(&mut self) -> Result<(), Error> {
        if !self.observer.is_empty() {
            self.activity.succeeded();
            return Ok(());
        }
        // A watch from version 0 would save this list, but fails where the server's etcd cannot report its progress.
        let mut definition = self.collection.definition();
        let listed = list_from(&self.cx.api, &mut definition, &Freshness::Any, Some).await?;
        let (present, mut position) = listed.unwrap_or_default();
        if !present.is_empty() {
            self.list_until(Instant::now() + ESTABLISH_TIMEOUT).await?;
        }
        if self.missing_since.is_none() {
            return Ok(());
        }
        let mut events = Events::open(&self.cx.api, &definition, &position).await?;
        self.activity.succeeded();
        let changed = Changed::default();
        while self.missing_since.is_some() {
            match events.next(&changed, &mut position).await {
                Ok(true) => {}
                Ok(false) | Err(Interruption::Relist(_)) => break,
                Err(Interruption::Resume(error)) => return Err(error),
                Err(Interruption::Throttled(error, delay)) => return Err(self.throttled(&definition, delay, error)),
            }
            if changed.0.take() {
                self.list_until(Instant::now() + ESTABLISH_TIMEOUT).await?;
            }
        }
        Ok(())
    }

    async fn list_until(&mut self, deadline: Instant) -> Result<(), Error> {
        let mut backoff = Backoff::default();
        while self.missing_since.is_some() && Instant::now() < deadline {
            backoff.wait(self.cx).await;
            self.list().await?;
        }
        Ok(())
    }

    async fn stream(&mut self) -> Result<(), Error> {
        let Position::Watch(version) = &mut self.position else { return Ok(()) };
        let watch = async {
            let mut events = Events::open(&self.cx.api, &self.collection, version).await.map_err(refusal)?;
            self.access = Access::Granted;
            if self.activity.succeeded() {
                self.cx.recovered.notify_waiters();
            }
            while events.next(self.observer, version).await? {}
            Ok(())
        };
        match watch.await {
            Ok(()) => Ok(()),
            Err(Interruption::Resume(error)) => Err(error),
            Err(Interruption::Throttled(error, delay)) => Err(self.throttled(&self.collection, delay, error)),
            Err(Interruption::Relist(error)) => {
                // Another API server's cache may be behind, and the configuration must not go back in time.
                self.position = Position::List(Freshness::NotOlderThan(std::mem::take(version)));
                if is_routine(&error) { Ok(()) } else { Err(error) }
            }
        }
    }

    fn throttled(&self, collection: &Collection, delay: Duration, error: Error) -> Error {
        self.cx.api.hold(collection, delay);
        error
    }
}

/// The version is too old, as after an API server restart, or the CRD no longer serves this API version.
fn is_routine(error: &Error) -> bool {
    error.is(StatusCode::GONE) || error.is(StatusCode::NOT_FOUND)
}

/// What follows when a watch does not start. A 504 says that the server has not reached the version.
fn refusal(error: Error) -> Interruption {
    if is_routine(&error) || error.is(StatusCode::GATEWAY_TIMEOUT) {
        Interruption::Relist(error)
    } else {
        Interruption::Resume(error)
    }
}

/// Notes that an object was added or modified.
#[derive(Default)]
struct Changed(Cell<bool>);

impl Observer for Changed {
    type Item = ();

    fn read(&self, _: Value) -> Option<()> {
        Some(())
    }

    fn is_empty(&self) -> bool {
        true
    }

    fn replace(&self, _: Vec<()>, _: &'static str) {}

    fn put(&self, (): ()) {
        self.0.set(true);
    }

    fn delete(&self, _: &str, _: &str) {}
}

#[cfg(test)]
mod tests;
