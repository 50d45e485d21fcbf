//! A local cache of a small collection, kept current by a watch.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::Value;
use tokio::sync::Notify;

use super::json;
use super::watch::Observer;

type Name = (String, String);

pub struct Reflector<'a, T> {
    /// `None` until the first list.
    items: RefCell<Option<BTreeMap<Name, Rc<T>>>>,
    reduce: fn(Value) -> Option<T>,
    changed: &'a Notify,
    is_required: bool,
}

impl<'a, T> Reflector<'a, T> {
    /// Stores the result of `reduce` for each object, and notifies `changed` when a result changes.
    pub fn new(reduce: fn(Value) -> Option<T>, changed: &'a Notify) -> Self {
        Self { items: RefCell::new(None), reduce, changed, is_required: false }
    }

    /// See [`Observer::is_required`].
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// The items sorted by namespace and name, or `None` before the first list.
    pub fn all(&self) -> Option<Vec<Rc<T>>> {
        self.items.borrow().as_ref().map(|items| items.values().cloned().collect())
    }
}

impl<T: PartialEq> Observer for Reflector<'_, T> {
    type Item = (Name, Rc<T>);

    fn read(&self, object: Value) -> Option<Self::Item> {
        let name = (json::namespace(&object).to_owned(), json::name(&object).to_owned());
        Some((name, Rc::new((self.reduce)(object)?)))
    }

    fn is_required(&self) -> bool {
        self.is_required
    }

    fn is_empty(&self) -> bool {
        self.items.borrow().as_ref().is_none_or(BTreeMap::is_empty)
    }

    fn replace(&self, items: Vec<Self::Item>, _: &'static str) {
        self.items.replace(Some(items.into_iter().collect()));
        self.changed.notify_one();
    }

    fn put(&self, (name, item): Self::Item) {
        if self.items.borrow_mut().get_or_insert_default().insert(name, item.clone()) != Some(item) {
            self.changed.notify_one();
        }
    }

    fn delete(&self, namespace: &str, name: &str) {
        if self.items.borrow_mut().get_or_insert_default().remove(&(namespace.into(), name.into())).is_some() {
            self.changed.notify_one();
        }
    }
}
