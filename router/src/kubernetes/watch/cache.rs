//! A copy of a collection in the store of kube's reflector. Each object is first reduced to what its reader needs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use kube::api::ApiResource;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::reflector::store::Writer;
use kube::runtime::watcher::Event;
use tokio::sync::Notify;

use super::follow::follow;
use super::observer::Observer;
use crate::kubernetes::Context;
use crate::kubernetes::api::{Collection, Named, RawObject};

/// The content is `None` for an object that the reader has no use for.
type Entry<T> = Named<Option<Rc<T>>>;

pub struct Cache<'a, T: 'static> {
    collection: Collection,
    resource: ApiResource,
    reduce: fn(&RawObject) -> Option<T>,
    changed: &'a Notify,
    store: RefCell<Writer<Entry<T>>>,
    is_listed: Cell<bool>,
    is_required: bool,
}

impl<'a, T: PartialEq> Cache<'a, T> {
    /// Stores the result of `reduce` for each object, and notifies `changed` when a result changes.
    pub fn new(collection: Collection, reduce: fn(&RawObject) -> Option<T>, changed: &'a Notify) -> Self {
        let resource = collection.resource(collection.versions[0]);
        let store = RefCell::new(Writer::new(resource.clone()));
        Self { collection, resource, reduce, changed, store, is_listed: Cell::new(false), is_required: false }
    }

    /// See [`Observer::is_required`].
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// Keeps the cache current, and never returns. `what` names it in the log and in the router's status.
    pub async fn follow(&self, cx: &Context, what: &str) {
        follow(cx, what, &self.collection, self).await;
    }

    /// The items sorted by namespace and name, or `None` before the first list.
    pub fn all(&self) -> Option<Vec<Rc<T>>> {
        let mut entries = self.store.borrow().as_reader().state();
        entries.retain(|entry| entry.content.is_some());
        entries
            .sort_by(|a, b| (&a.metadata.namespace, &a.metadata.name).cmp(&(&b.metadata.namespace, &b.metadata.name)));
        self.is_listed.get().then(|| entries.iter().filter_map(|entry| entry.content.clone()).collect())
    }

    fn reduced(&self, object: RawObject) -> Entry<T> {
        Named { content: (self.reduce)(&object).map(Rc::new), metadata: object.metadata }
    }

    fn stored(&self, entry: &Entry<T>) -> Option<Rc<T>> {
        let reference = ObjectRef::from_obj_with(entry, self.resource.clone());
        self.store.borrow().as_reader().get(&reference)?.content.clone()
    }
}

impl<T: PartialEq> Observer for Cache<'_, T> {
    fn observe(&self, event: Event<RawObject>) {
        let event = match event {
            Event::Init => Event::Init,
            Event::InitApply(object) => Event::InitApply(self.reduced(object)),
            Event::InitDone => Event::InitDone,
            Event::Apply(object) => Event::Apply(self.reduced(object)),
            Event::Delete(object) => Event::Delete(Named { metadata: object.metadata, content: None }),
        };
        let is_change = match &event {
            Event::Init | Event::InitApply(_) => false,
            Event::InitDone => true,
            Event::Apply(entry) | Event::Delete(entry) => self.stored(entry) != entry.content,
        };
        self.store.borrow_mut().apply_watcher_event(&event);
        if is_change {
            self.is_listed.set(true);
            self.changed.notify_one();
        }
    }

    fn is_required(&self) -> bool {
        self.is_required
    }
}
