//! Watches every kind that routing depends on, and hands the changes to the compiler.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use futures_util::future::join_all;
use kube::runtime::watcher::Event;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::api::{Collection, RawObject};
use super::batch::{Batch, Due};
use super::context::{Context, SecretSource};
use super::secrets::{Gate, tls_secrets};
use super::watch::{Cache, Observer, follow};
use super::{drain_labels, keys};
use crate::config::Update;
use crate::config::compile::{Change, Compiler};
use crate::config::resources::{Kind, Object, ObjectKey};

/// The label on the EndpointSlices of a Gateway's Service that no route or affinity uses. The routers do not watch
/// those: in a rollout each router would get a slice of each Gateway for every other router.
pub const UNROUTED_LABEL: &str = "nodeway.dev/unrouted";

/// Learns what the writer of statuses needs from the watches.
pub trait StatusObserver {
    /// The cluster holds this status. The object reaches the compiler later.
    fn seen(&self, key: &ObjectKey, status: &Value);
    /// These changes are about to reach the compiler.
    fn applying(&self, changes: &[Change]);
    /// The compiler has applied them.
    fn applied(&self, compiler: &mut Compiler);
}

pub struct Feed<'a> {
    cx: &'a Context,
    statuses: Option<&'a dyn StatusObserver>,
    batch: RefCell<Batch>,
    batch_changed: Notify,
    /// The compiler has new drain labels, which it has yet to apply.
    labels_changed: Notify,
}

/// The objects of a kind that can affect routing. Only Secrets of the TLS type are listed.
pub fn collection(kind: Kind) -> Collection {
    match kind {
        Kind::Secret => tls_secrets(),
        Kind::Node => Collection::of(kind).metadata_only(),
        _ => Collection::of(kind),
    }
}

/// Converts an object, or logs why it cannot be used.
pub fn convert(key: &ObjectKey, json: &Value) -> Option<Object> {
    let converted = Object::from_json(key.kind, json);
    if let Err(fault) = &converted {
        tracing::error!("{} {}/{} is skipped: {fault}", key.kind, key.namespace, key.name);
    }
    converted.ok()
}

fn kinds(cx: &Context) -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| match kind {
        Kind::Gateway | Kind::GatewayClass | Kind::ListenerSet | Kind::XTelemetryPolicy => cx.options.gateways,
        // No status depends on these.
        Kind::Pod | Kind::EndpointSlice | Kind::Node => cx.options.node_name.is_some(),
        // These come through the gate.
        Kind::Secret | Kind::ConfigMap => false,
        _ => true,
    })
}

/// Whether missing a change to the kind can let a request in that should be kept out, or send one in the clear. For
/// the other kinds, stale objects do less harm than every Gateway losing its routers.
fn guards_traffic(kind: Kind) -> bool {
    !matches!(
        kind,
        Kind::Node
            | Kind::Pod
            | Kind::EndpointSlice
            | Kind::SessionPolicy
            | Kind::XBackendTrafficPolicy
            | Kind::XTelemetryPolicy
    )
}

impl<'a> Feed<'a> {
    pub fn new(cx: &'a Context, statuses: Option<&'a dyn StatusObserver>) -> Self {
        // No request goes another way for want of these, so a router that may not list them serves anyway.
        let required = kinds(cx).filter(|kind| *kind != Kind::XTelemetryPolicy);
        Self {
            cx,
            statuses,
            batch: RefCell::new(Batch::new(required)),
            batch_changed: Notify::new(),
            labels_changed: Notify::new(),
        }
    }

    /// Never returns.
    pub async fn run(&self) {
        let watches = join_all(kinds(self.cx).map(|kind| self.watch(kind)));
        if self.cx.options.node_name.is_none() {
            tokio::join!(watches, self.deliver());
            return;
        }
        // A router serves nothing before the cluster's keys arrive, because other nodes could not read its tokens.
        let keys_arrived = Notify::new();
        let deliver = async {
            keys_arrived.notified().await;
            // Nor may it start sessions on a pod that is draining.
            self.labels_changed.notified().await;
            self.deliver().await;
        };
        tokio::join!(watches, keys::follow(self.cx, &keys_arrived), Box::pin(self.watch_drain_labels()), deliver);
    }

    async fn watch_drain_labels(&self) {
        let pass_on = |labels: Vec<_>| {
            self.cx.consumer.compiler().set_drain_labels(labels.into_iter().map(Rc::unwrap_or_clone).collect());
            self.labels_changed.notify_one();
        };
        let pods = Cache::new(drain_labels::collection(), drain_labels::read);
        pods.follow_with(self.cx, "the pods with the drain label", pass_on).await;
    }

    async fn watch(&self, kind: Kind) {
        let node_name = self.cx.options.node_name.as_deref().unwrap_or_default();
        let collection = match kind {
            Kind::Node => collection(kind).named(node_name),
            Kind::Pod => collection(kind).with_field("spec.nodeName", node_name),
            Kind::EndpointSlice => collection(kind).with_labels(&format!("!{UNROUTED_LABEL}")),
            _ => collection(kind),
        };
        let observer = KindObserver { feed: self, kind, listed: RefCell::default() };
        follow(self.cx, kind.name(), &collection, &observer).await;
    }

    async fn deliver(&self) {
        let Context { secrets, options, consumer, .. } = self.cx;
        let mut gate = Gate::new(secrets, options.secrets, options.gateways);
        let mut secrets_changed = secrets.subscribe();
        if options.secrets == SecretSource::Copies {
            // The controller may be long in coming, and a batch taken before that would be stale.
            secrets.loaded.wait().await;
        }
        let first = self.next_batch(&gate).await;
        gate.announce(&first);
        secrets.loaded.wait().await;
        let first = gate.admit(first, &consumer.compiler(), Instant::now());
        self.apply(first);
        loop {
            let deadline = gate.deadline();
            let mut is_relabelled = false;
            let changes = tokio::select! {
                biased;
                changes = self.next_batch(&gate) => changes,
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => Vec::new(),
                _ = secrets_changed.changed() => Vec::new(),
                () = self.labels_changed.notified() => {
                    is_relabelled = true;
                    Vec::new()
                }
            };
            let began = Instant::now();
            gate.announce(&changes);
            let changes = gate.admit(changes, &consumer.compiler(), began);
            if is_relabelled || !changes.is_empty() {
                self.apply(changes);
            }
            // A single change applies at once. In a burst, this sleep limits compiling to half of the thread's time.
            sleep(began.elapsed()).await;
        }
    }

    /// Waits until the batch is due, and takes it. Nothing is lost if the wait is cancelled.
    async fn next_batch(&self, gate: &Gate<'_>) -> Vec<Change> {
        loop {
            let due = self.batch.borrow_mut().due(Instant::now());
            match due {
                Due::Now => return self.batch.borrow_mut().take(self.cx.consumer.compiler().keys().chain(gate.held())),
                Due::At(limit) => drop(timeout_at(limit, self.batch_changed.notified()).await),
                Due::NotYet => self.batch_changed.notified().await,
            }
        }
    }

    fn apply(&self, changes: Vec<Change>) {
        if let Some(statuses) = self.statuses {
            statuses.applying(&changes);
        }
        self.cx.consumer.apply(Update { changes, broken_files: 0 });
        if let Some(statuses) = self.statuses {
            statuses.applied(&mut self.cx.consumer.compiler());
        }
        self.cx.health.compiled.send_replace(true);
    }

    /// Wakes [`Self::next_batch`]. It runs on this thread, and so only after the change has been made.
    fn batch_mut(&self) -> RefMut<'_, Batch> {
        self.batch_changed.notify_one();
        self.batch.borrow_mut()
    }
}

struct KindObserver<'a> {
    feed: &'a Feed<'a>,
    kind: Kind,
    /// The objects of the list in progress.
    listed: RefCell<Vec<Object>>,
}

impl KindObserver<'_> {
    fn read(&self, raw: &RawObject) -> Option<Object> {
        let json = raw.json(self.kind)?;
        let object = convert(&raw.key(self.kind), &json)?;
        if let Some(statuses) = self.feed.statuses {
            statuses.seen(object.key(), &json["status"]);
        }
        // Without this, a relist would hold every object twice. Rules and endpoint sets also share parts of the old one.
        let known = self.feed.cx.consumer.compiler().object(object.key());
        Some(known.filter(|known| known.meta().fingerprint == object.meta().fingerprint).unwrap_or(object))
    }
}

impl Observer for KindObserver<'_> {
    fn observe(&self, event: Event<RawObject>) {
        match event {
            Event::Init => self.listed.borrow_mut().clear(),
            Event::InitApply(raw) => self.listed.borrow_mut().extend(self.read(&raw)),
            Event::InitDone => self.feed.batch_mut().replace(self.kind, self.listed.take()),
            Event::Apply(raw) => match self.read(&raw) {
                Some(object) => self.feed.batch_mut().put(object),
                None => self.feed.batch_mut().delete(raw.key(self.kind)),
            },
            Event::Delete(raw) => self.feed.batch_mut().delete(raw.key(self.kind)),
        }
    }

    fn set_listing(&self, in_progress: bool) {
        self.feed.batch_mut().set_listing(self.kind, in_progress);
    }

    fn is_required(&self) -> bool {
        guards_traffic(self.kind) || !self.feed.batch.borrow().has_listed(self.kind)
    }

    fn holds_custom_objects(&self) -> bool {
        self.feed.cx.consumer.compiler().keys().any(|key| key.kind == self.kind)
    }
}
