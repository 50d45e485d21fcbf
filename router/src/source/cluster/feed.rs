//! Watches every kind that routing depends on, and hands the changes to the compiler.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::api::Collection;
use super::batch::{Batch, Due};
use super::watch::{self, Observer};
use super::{Context, json, status};
use crate::resources::{Kind, Object, ObjectKey};
use crate::source::Update;

pub struct Feed<'a> {
    cx: &'a Context,
    statuses: &'a status::Writer,
    services: &'a Notify,
    batch: RefCell<Batch>,
    has_keys: Cell<bool>,
    changed: Notify,
    loaded: Notify,
}

/// The objects of a kind that can affect routing. Only Secrets of the TLS type are listed.
pub fn collection(kind: Kind) -> Collection {
    match kind {
        Kind::Secret => Collection::of(kind).with_field("type", "kubernetes.io/tls"),
        _ => Collection::of(kind),
    }
}

pub fn read(kind: Kind, json: &Value) -> Option<Object> {
    let log_error =
        |fault: &_| tracing::error!("{kind} {}/{} is skipped: {fault}", json::namespace(json), json::name(json));
    Object::from_json(kind, json).inspect_err(log_error).ok()
}

fn kinds(cx: &Context) -> impl Iterator<Item = Kind> {
    let for_gateways =
        |kind: &Kind| matches!(kind, Kind::Gateway | Kind::GatewayClass | Kind::ListenerSet | Kind::Secret);
    Kind::ALL.into_iter().filter(move |kind| cx.options.gateways.is_some() || !for_gateways(kind))
}

impl<'a> Feed<'a> {
    pub fn new(cx: &'a Context, statuses: &'a status::Writer, services: &'a Notify) -> Self {
        let batch = RefCell::new(Batch::new(kinds(cx)));
        Self {
            cx,
            statuses,
            services,
            batch,
            has_keys: Cell::new(false),
            changed: Notify::new(),
            loaded: Notify::new(),
        }
    }

    /// Allows the first batch. Nothing is served before the cluster's keys arrive, because other nodes could not read
    /// its tokens.
    pub fn keys_arrived(&self) {
        self.has_keys.set(true);
        self.changed.notify_one();
    }

    /// Completes once the compiler has received the first list of every kind.
    pub async fn loaded(&self) {
        self.loaded.notified().await;
    }

    pub async fn run(&self) {
        let watches = kinds(self.cx).map(|kind| async move {
            let collection = match kind {
                Kind::Pod => collection(kind).with_field("spec.nodeName", &self.cx.options.node_name),
                _ => collection(kind),
            };
            watch::follow(self.cx, kind.name(), collection, &KindObserver { feed: self, kind }).await;
        });
        tokio::join!(join_all(watches), self.deliver());
    }

    async fn deliver(&self) {
        loop {
            let now = Instant::now();
            let due = if self.has_keys.get() { self.batch.borrow_mut().due(now) } else { Due::NotYet };
            match due {
                Due::NotYet => self.changed.notified().await,
                Due::At(limit) => drop(timeout_at(limit, self.changed.notified()).await),
                Due::Now => {
                    self.apply();
                    // A single change applies at once. In a burst, this sleep limits compiling to half of the thread's
                    // time.
                    sleep(now.elapsed()).await;
                }
            }
        }
    }

    fn apply(&self) {
        let consumer = &self.cx.consumer;
        let changes = self.batch.borrow_mut().take(consumer.compiler().keys());
        consumer.apply(Update { changes, broken_files: 0 });
        self.statuses.compiled(self.cx);
        self.services.notify_one();
        self.loaded.notify_one();
    }

    fn change(&self, change: impl FnOnce(&mut Batch)) {
        change(&mut self.batch.borrow_mut());
        self.changed.notify_one();
    }
}

struct KindObserver<'a> {
    feed: &'a Feed<'a>,
    kind: Kind,
}

impl Observer for KindObserver<'_> {
    type Item = (Object, status::Digest);

    fn read(&self, json: Value) -> Option<Self::Item> {
        Some((read(self.kind, &json)?, status::Digest::of(self.kind, &json["status"])))
    }

    fn listing(&self, in_progress: bool) {
        self.feed.change(|batch| batch.set_listing(self.kind, in_progress));
    }

    fn is_empty(&self) -> bool {
        self.feed.cx.consumer.compiler().keys().all(|key| key.kind != self.kind)
    }

    fn replace(&self, items: Vec<Self::Item>, version: &'static str) {
        self.feed.statuses.listed(self.kind, version, items.iter().map(|(object, digest)| (object.key(), *digest)));
        self.feed.change(|batch| batch.replace(self.kind, items.into_iter().map(|(object, _)| object).collect()));
    }

    fn put(&self, (object, digest): Self::Item) {
        self.feed.statuses.seen(object.key(), digest);
        self.feed.change(|batch| batch.put(object));
    }

    fn delete(&self, namespace: &str, name: &str) {
        let key = ObjectKey::new(self.kind, namespace, name);
        self.feed.statuses.gone(&key);
        self.feed.change(|batch| batch.delete(key));
    }
}
