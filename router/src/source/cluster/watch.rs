//! Lists and watches one collection for an observer, and relists when the watch cannot resume.

use std::time::Duration;

use http::StatusCode;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::time::{Instant, timeout};

use super::Context;
use super::api::{Api, Collection, Error};
use super::health::Activity;

const INITIAL_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(10);
/// The API server sends a bookmark about once a minute, so a watch that is quiet for longer may be dead.
const WATCH_IDLE_TIMEOUT: Duration = Duration::from_secs(100);
/// How long a kind must be missing before its objects are dropped. Removing a CRD deletes its objects first, so a kind
/// that disappears with objects in it suggests a faulty API server.
const MISSING_KIND_GRACE: Duration = Duration::from_secs(30);

pub trait Observer {
    type Item;
    /// Reduces an object to the fields that are needed. `None` is treated as if the object did not exist.
    fn read(&self, object: Value) -> Option<Self::Item>;
    /// Called when a list request starts, and when it succeeds or fails.
    fn listing(&self, _under_way: bool) {}
    fn is_empty(&self) -> bool;
    /// Replaces all items with the result of a list, which was served under the API `version`.
    fn replace(&self, items: Vec<Self::Item>, version: &'static str);
    fn put(&self, item: Self::Item);
    fn delete(&self, namespace: &str, name: &str);
}

/// Exponential backoff with jitter, so that a cluster's routers do not all retry at once.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(INITIAL_BACKOFF, MAX_BACKOFF);
        self.0.mul_f32(0.5 + fastrand::f32() / 2.0)
    }

    pub async fn wait(&mut self, cx: &Context) {
        let _ = timeout(self.next(), cx.recovered.notified()).await;
    }
}

/// Never returns. `what` names the collection in the log and in the router's status.
pub async fn follow(cx: &Context, what: &str, collection: Collection, observer: &impl Observer) {
    let activity = cx.health.activity(format!("watching {what}"));
    let mut watch = Watch { cx, collection, observer, activity, position: None, missing_since: None, listed: false };
    let mut backoff = Backoff::default();
    loop {
        let began = Instant::now();
        let outcome = watch.step().await;
        if began.elapsed() > MAX_BACKOFF && !matches!(outcome, Err(Error::Timeout)) {
            backoff = Backoff::default();
        }
        match outcome {
            // The `resourceVersion` is too old to resume from. This is routine after an API server restart.
            Err(error) if error.is(StatusCode::GONE) => watch.position = None,
            Err(error) if error.is(StatusCode::NOT_FOUND) && watch.position.is_some() => watch.position = None,
            Err(error) => watch.activity.failed(&error),
            Ok(()) => {}
        }
        backoff.wait(cx).await;
    }
}

/// Lists under the first version that the cluster serves, which it stores in `collection`. `None` if it serves none.
pub async fn list<T>(
    api: &Api,
    collection: &mut Collection,
    read: impl Fn(Value) -> Option<T>,
) -> Result<Option<(Vec<T>, String)>, Error> {
    let (optional, built_in) = (collection.optional_versions(), [collection.version]);
    for version in if optional.is_empty() { &built_in } else { optional } {
        collection.version = version;
        let mut items = Vec::new();
        match api.list(collection, |text| items.extend(parse(collection.kind, text).and_then(&read))).await {
            Err(error) if error.is(StatusCode::NOT_FOUND) && !optional.is_empty() => {}
            position => return Ok(Some((items, position?))),
        }
    }
    Ok(None)
}

struct Watch<'a, O> {
    cx: &'a Context,
    collection: Collection,
    observer: &'a O,
    activity: Activity<'a>,
    /// The `resourceVersion` of the last event delivered to the observer.
    position: Option<String>,
    missing_since: Option<Instant>,
    listed: bool,
}

impl<O: Observer> Watch<'_, O> {
    async fn step(&mut self) -> Result<(), Error> {
        let cx = self.cx;
        if self.position.is_none() {
            // Polling for a kind that is not installed must not delay changes to other kinds.
            let announce = self.missing_since.is_none();
            self.observer.listing(announce);
            let listed = self.list().await;
            self.observer.listing(false);
            listed?;
        }
        tokio::select! {
            outcome = self.stream() => outcome,
            () = cx.unresponsive.notified() => Err(Error::Timeout),
        }
    }

    async fn list(&mut self) -> Result<(), Error> {
        let found = list(&self.cx.api, &mut self.collection, |object| self.observer.read(object)).await?;
        let Some((items, position)) = found else {
            let since = *self.missing_since.get_or_insert_with(Instant::now);
            if !self.listed || (since.elapsed() > MISSING_KIND_GRACE && !self.observer.is_empty()) {
                self.observer.replace(Vec::new(), self.collection.version);
            }
            self.listed = true;
            self.cx.health.set_installed(self.collection.kind, false);
            self.activity.succeeded();
            return Ok(());
        };
        if self.missing_since.take().is_some() {
            self.cx.health.set_installed(self.collection.kind, true);
            // CRDs are usually installed together, so retry the other missing kinds now.
            self.cx.recovered.notify_waiters();
        }
        if std::mem::replace(&mut self.listed, true) {
            self.cx.health.count_relist();
        }
        self.observer.replace(items, self.collection.version);
        self.position = Some(position);
        Ok(())
    }

    async fn stream(&mut self) -> Result<(), Error> {
        let Some(position) = &self.position else { return Ok(()) };
        let duration = Duration::from_secs(fastrand::u64(1800..3600));
        let mut body = self.cx.api.watch(&self.collection, position, duration).await?;
        if self.activity.succeeded() {
            self.cx.recovered.notify_waiters();
        }
        let mut lines = Lines::default();
        while let Ok(Some(frame)) = timeout(WATCH_IDLE_TIMEOUT, body.frame()).await {
            let Ok(data) = frame.map_err(Error::unreachable)?.into_data() else { continue };
            lines.feed(&data, |line| deliver(line, self.collection.kind, self.observer, &mut self.position))?;
        }
        Ok(())
    }
}

/// Cuts a stream into lines, and holds memory only while one is incomplete.
#[derive(Default)]
struct Lines(Vec<u8>);

impl Lines {
    fn feed<E>(&mut self, data: &[u8], mut each: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        for piece in data.split_inclusive(|byte| *byte == b'\n') {
            if self.0.is_empty() && piece.ends_with(b"\n") {
                each(piece)?;
                continue;
            }
            self.0.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                each(&std::mem::take(&mut self.0))?;
            }
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct Event<'a> {
    r#type: &'a str,
    #[serde(borrow)]
    object: &'a RawValue,
}

/// The metadata, which can be parsed even if the rest of the object cannot.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Head {
    metadata: Identity,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Identity {
    namespace: String,
    name: String,
    resource_version: String,
}

fn identify(object: &RawValue) -> Identity {
    serde_json::from_str::<Head>(object.get()).unwrap_or_default().metadata
}

fn parse(kind: &str, object: &RawValue) -> Option<Value> {
    let log_error = |error: &serde_json::Error| {
        let Identity { namespace, name, .. } = identify(object);
        tracing::error!("{kind} {namespace}/{name} cannot be read and is not in effect: {error}");
    };
    serde_json::from_str(object.get()).inspect_err(log_error).ok()
}

/// Clears `position` if events may have been missed, so that the next step lists.
fn deliver(line: &[u8], kind: &str, observer: &impl Observer, position: &mut Option<String>) -> Result<(), Error> {
    if line.trim_ascii().is_empty() {
        return Ok(());
    }
    let Event { r#type, object } = serde_json::from_slice(line).inspect_err(|_| *position = None)?;
    let Identity { namespace, name, resource_version } = identify(object);
    match r#type {
        "ADDED" | "MODIFIED" => match parse(kind, object).and_then(|object| observer.read(object)) {
            Some(item) => observer.put(item),
            None => observer.delete(&namespace, &name),
        },
        "DELETED" => observer.delete(&namespace, &name),
        "ERROR" => {
            *position = None;
            let status: Value = serde_json::from_str(object.get())?;
            let code = status["code"].as_u64().and_then(|code| StatusCode::from_u16(code.try_into().ok()?).ok());
            return Err(Error::refused(code.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), &status));
        }
        _ => {}
    }
    if !resource_version.is_empty() {
        *position = Some(resource_version);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
