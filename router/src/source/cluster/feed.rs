//! Watches every kind that routing depends on, and hands the changes to the compiler.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::sync::watch::Sender;
use tokio::time::{Instant, sleep, sleep_until};

use super::api::Collection;
use super::batch::{Batch, Due};
use super::context::Role;
use super::secrets::{Gate, Secrets, tls_secrets};
use super::watch::{self, Observer};
use super::{Context, json, services, status};
use crate::compile::Change;
use crate::resources::{Kind, Object, ObjectKey};
use crate::source::Update;

pub struct Feed<'a> {
    cx: &'a Context,
    statuses: &'a status::Writer,
    secrets: &'a Secrets,
    /// Changes with each configuration.
    compiled: &'a Sender<()>,
    batch: RefCell<Batch>,
    has_keys: Cell<bool>,
    changed: Notify,
    loaded: Notify,
}

/// The objects of a kind that can affect routing. Only Secrets of the TLS type are listed.
pub fn collection(kind: Kind) -> Collection {
    match kind {
        Kind::Secret => tls_secrets(),
        Kind::Node => Collection::of(kind).metadata_only(),
        _ => Collection::of(kind),
    }
}

pub fn read(kind: Kind, json: &Value) -> Option<Object> {
    let log_error =
        |fault: &_| tracing::error!("{kind} {}/{} is skipped: {fault}", json::namespace(json), json::name(json));
    Object::from_json(kind, json).inspect_err(log_error).ok()
}

fn kinds(cx: &Context) -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| match kind {
        Kind::Gateway | Kind::GatewayClass | Kind::ListenerSet => cx.options.gateways.is_some(),
        // No status depends on these.
        Kind::Pod | Kind::EndpointSlice | Kind::Node => !matches!(cx.options.role, Role::Controller(_)),
        // These come through the gate.
        Kind::Secret | Kind::ConfigMap => false,
        _ => true,
    })
}

/// Whether missing a change to the kind can let a request in that should be kept out, or send one in the clear. For
/// the other kinds, stale objects do less harm than every Gateway losing its routers.
fn guards_traffic(kind: Kind) -> bool {
    !matches!(kind, Kind::Node | Kind::Pod | Kind::EndpointSlice | Kind::SessionPolicy | Kind::XBackendTrafficPolicy)
}

impl<'a> Feed<'a> {
    pub fn new(cx: &'a Context, statuses: &'a status::Writer, secrets: &'a Secrets, compiled: &'a Sender<()>) -> Self {
        let batch = RefCell::new(Batch::new(kinds(cx)));
        Self {
            cx,
            statuses,
            secrets,
            compiled,
            batch,
            // The controller makes no tokens, so a broken key Secret must not stop it.
            has_keys: Cell::new(matches!(cx.options.role, Role::Controller(_))),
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
                Kind::Node => collection(kind).with_field("metadata.name", &self.cx.options.node_name),
                Kind::Pod => collection(kind).with_field("spec.nodeName", &self.cx.options.node_name),
                Kind::EndpointSlice => services::routed_slices(),
                _ => collection(kind),
            };
            watch::follow(self.cx, kind.name(), collection, &KindObserver { feed: self, kind }).await;
        });
        tokio::join!(join_all(watches), self.deliver());
    }

    async fn deliver(&self) {
        let read_only = self.cx.options.role == Role::ReadOnly;
        let (mut gate, mut secrets_changed) =
            (Gate::new(self.secrets, !read_only, self.cx.options.gateways.is_some()), self.secrets.subscribe());
        if read_only {
            // The controller may be long in coming, and a batch taken before that would be stale.
            self.secrets.loaded().await;
        }
        let mut started = false;
        loop {
            let now = Instant::now();
            let due = if self.has_keys.get() { self.batch.borrow_mut().due(now) } else { Due::NotYet };
            let limit = if let Due::At(limit) = due { Some(limit) } else { None };
            let mut changes = Vec::new();
            if due == Due::Now {
                changes = self.batch.borrow_mut().take(self.cx.consumer.compiler().keys().chain(gate.held()));
                gate.announce(&changes);
                self.secrets.loaded().await;
            } else {
                tokio::select! {
                    () = self.changed.notified() => continue,
                    () = sleep_until(limit.unwrap_or(now)), if limit.is_some() => continue,
                    () = sleep_until(gate.deadline().unwrap_or(now)), if gate.deadline().is_some() => {}
                    _ = secrets_changed.changed(), if started => {}
                }
            }
            let began = Instant::now();
            let changes = gate.admit(changes, &self.cx.consumer.compiler(), began);
            if due == Due::Now || !changes.is_empty() {
                self.apply(changes);
            }
            started = true;
            // A single change applies at once. In a burst, this sleep limits compiling to half of the thread's time.
            sleep(began.elapsed()).await;
        }
    }

    fn apply(&self, changes: Vec<Change>) {
        self.cx.consumer.apply(Update { changes, broken_files: 0 });
        self.statuses.compiled(self.cx);
        self.compiled.send_replace(());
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

    fn is_required(&self) -> bool {
        guards_traffic(self.kind) || !self.feed.batch.borrow().has_listed(self.kind)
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
