//! Reads TLS Secrets and ConfigMaps in their own namespaces. Of one that is not wanted, only the name and version are kept.

use std::cell::{Cell, RefCell};

use ahash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::iter;
use serde_json::Value;
use tokio::sync::Notify;

use super::store::Secrets;
use crate::resources::{Kind, Object, ObjectKey};
use crate::source::cluster::api::{Collection, Error};
use crate::source::cluster::pass::CONCURRENCY;
use crate::source::cluster::watch::{self, Backoff, Observer};
use crate::source::cluster::{Context, json};

pub fn tls_secrets() -> Collection {
    Collection::of(Kind::Secret).with_field("type", "kubernetes.io/tls")
}

/// Never returns.
pub async fn follow(cx: &Context, secrets: &Secrets) {
    // Once it is known what is wanted, the first list brings all of it.
    let _ = secrets.wanted_changed.subscribe().wait_for(|is_set| *is_set).await;
    let loading = Cell::new(2);
    let loaded = || {
        loading.update(|kinds| kinds - 1);
        if loading.get() == 0 {
            secrets.set_loaded();
        }
    };
    let of_secrets = follow_kind(cx, Index::new(secrets, Kind::Secret), tls_secrets(), loaded);
    // ConfigMaps are many and large, and no selector finds those with certificates.
    let names_only = Collection::of(Kind::ConfigMap).metadata_only();
    tokio::join!(of_secrets, follow_kind(cx, Index::new(secrets, Kind::ConfigMap), names_only, loaded));
}

/// The watch starts when an object of its kind is first wanted. `loaded` is called once.
async fn follow_kind(cx: &Context, index: Index<'_>, collection: Collection, loaded: impl FnOnce()) {
    let (mut wanted_changed, mut loaded) = (index.secrets.wanted_changed.subscribe(), Some(loaded));
    while !index.secrets.wanted().iter().any(|key| index.covers(key)) {
        loaded.take().into_iter().for_each(|loaded| loaded());
        let _ = wanted_changed.changed().await;
    }
    let fetch_unknown = async {
        let (activity, mut backoff) = (cx.health.activity(format!("reading {}s", index.kind)), Backoff::default());
        index.incomplete.notified().await;
        loop {
            let fetches = iter(index.unknown()).map(|key| fetch(cx, &index, key)).buffer_unordered(CONCURRENCY);
            match fetches.collect::<Vec<_>>().await.into_iter().find_map(Result::err) {
                Some(error) => activity.failed(&error),
                None => {
                    activity.succeeded();
                    loaded.take().into_iter().for_each(|loaded| loaded());
                }
            }
            let done = index.unknown().is_empty();
            if done {
                backoff = Backoff::default();
            }
            tokio::select! {
                _ = wanted_changed.changed() => {}
                () = index.incomplete.notified() => {}
                () = backoff.wait(cx), if !done => {}
            }
        }
    };
    tokio::join!(watch::follow(cx, index.kind.name(), collection, &index), fetch_unknown);
}

/// Lists by name, because the role of a router that works alone does not allow `get`.
async fn fetch(cx: &Context, index: &Index<'_>, key: ObjectKey) -> Result<(), Error> {
    let mut named = Collection::of(index.kind).within(&key.namespace).with_field("metadata.name", &key.name);
    let listed = watch::list(&cx.api, &mut named, |secret| index.read(secret)).await?;
    listed.into_iter().flat_map(|(seen, _)| seen).for_each(|seen| index.fetched(seen));
    Ok(())
}

pub(super) struct Index<'a> {
    secrets: &'a Secrets,
    kind: Kind,
    /// The `resourceVersion` of every object that the watch shows.
    versions: RefCell<HashMap<ObjectKey, Box<str>>>,
    /// Notified after each list, and when the watch may have left a wanted object unknown.
    incomplete: Notify,
}

pub(super) struct Seen {
    key: ObjectKey,
    version: Box<str>,
    /// `None` if it was not wanted when it was read, or came without its data. `Some(None)` if it cannot be parsed.
    content: Option<Option<Object>>,
}

impl<'a> Index<'a> {
    pub fn new(secrets: &'a Secrets, kind: Kind) -> Self {
        Self { secrets, kind, versions: RefCell::default(), incomplete: Notify::new() }
    }

    fn covers(&self, key: &ObjectKey) -> bool {
        key.kind == self.kind
    }

    /// Forgets what is no longer wanted, and returns what must be fetched. A Secret that does not exist costs no request.
    pub fn unknown(&self) -> Vec<ObjectKey> {
        let (versions, mut unknown) = (self.versions.borrow(), Vec::new());
        self.secrets.edit(|wanted, known| {
            known.retain(|key, _| wanted.contains(key));
            let own = || wanted.iter().filter(|key| self.covers(key));
            known.extend(own().filter(|key| !versions.contains_key(key)).map(|key| (key.clone(), None)));
            unknown.extend(own().filter(|key| !known.contains_key(key)).cloned());
        });
        unknown
    }

    /// Takes only the version that the watch last showed. An older one would never be corrected.
    pub fn fetched(&self, seen: Seen) {
        if self.versions.borrow().get(&seen.key) == Some(&seen.version) {
            self.put(seen);
        }
    }
}

impl Observer for Index<'_> {
    type Item = Seen;

    fn read(&self, secret: Value) -> Option<Seen> {
        let key = ObjectKey::new(self.kind, json::namespace(&secret), json::name(&secret));
        let is_read = self.secrets.wanted().contains(&key) && secret["kind"] != "PartialObjectMetadata";
        let content = is_read.then(|| Object::from_json(self.kind, &secret).ok());
        Some(Seen { key, version: json::text(&secret["metadata"]["resourceVersion"]).into(), content })
    }

    fn is_required(&self) -> bool {
        true
    }

    fn is_empty(&self) -> bool {
        self.versions.borrow().is_empty()
    }

    fn replace(&self, items: Vec<Seen>, _: &'static str) {
        self.versions.replace(items.iter().map(|seen| (seen.key.clone(), seen.version.clone())).collect());
        self.secrets.edit(|_, known| {
            known.retain(|key, _| !self.covers(key));
            known.extend(items.into_iter().filter_map(|it| Some((it.key, it.content?))));
        });
        self.incomplete.notify_one();
    }

    fn put(&self, Seen { key, version, content }: Seen) {
        self.versions.borrow_mut().insert(key.clone(), version);
        if let Some(content) = content {
            self.secrets.edit(|_, known| drop(known.insert(key, content)));
        } else if self.secrets.known().contains_key(&key) {
            self.secrets.edit(|_, known| drop(known.remove(&key)));
            self.incomplete.notify_one();
        }
    }

    fn delete(&self, namespace: &str, name: &str) {
        let key = ObjectKey::new(self.kind, namespace, name);
        self.versions.borrow_mut().remove(&key);
        if self.secrets.wanted().contains(&key) || self.secrets.known().contains_key(&key) {
            self.secrets.edit(|_, known| drop(known.insert(key, None)));
        }
    }
}
