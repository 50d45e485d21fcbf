//! The collections that the store finds objects in.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ahash::{HashSet, RandomState};
use hashbrown::HashTable;

use crate::config::resources::{EndpointSlice, Meta, ObjectKey, Resource};

pub type Shared<T> = Arc<Resource<T>>;

#[derive(Clone, Copy)]
pub enum Edit {
    Insert,
    Remove,
}

/// The objects of one type. Each holds its own key, so an entry is one pointer.
pub struct Index<T>(HashSet<Keyed<T>>);

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self(HashSet::default())
    }
}

impl<T> Index<T> {
    pub fn get(&self, key: &ObjectKey) -> Option<&Shared<T>> {
        self.0.get(key).map(|keyed| &keyed.0)
    }

    pub fn valid(&self, key: &ObjectKey) -> Option<&Shared<T>> {
        self.get(key).filter(|object| object.meta.fault.is_none())
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Shared<T>> {
        self.0.iter().map(|keyed| &keyed.0)
    }

    pub fn all_valid(&self) -> impl Iterator<Item = &Shared<T>> {
        self.all().filter(|object| object.meta.fault.is_none())
    }

    pub fn keys(&self) -> impl Iterator<Item = &ObjectKey> {
        self.all().map(|object| &object.meta.key)
    }

    pub fn edit(&mut self, object: &Shared<T>, edit: Edit) {
        match edit {
            Edit::Insert => self.0.insert(Keyed(object.clone())),
            Edit::Remove => self.0.remove(&object.meta.key),
        };
    }
}

struct Keyed<T>(Shared<T>);

impl<T> Borrow<ObjectKey> for Keyed<T> {
    fn borrow(&self) -> &ObjectKey {
        &self.0.meta.key
    }
}

impl<T> Hash for Keyed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.meta.key.hash(state);
    }
}

impl<T> PartialEq for Keyed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.meta.key == other.0.meta.key
    }
}

impl<T> Eq for Keyed<T> {}

/// Objects by something that they name. An object's address tells it from the others under the same key, so that an
/// edit does not read those.
pub struct Related<K, V>(BTreeMap<(K, usize), V>);

impl<K, V> Default for Related<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Clone + Ord, V: Clone> Related<K, V> {
    /// In no particular order.
    pub fn valid_or_not(&self, key: &K) -> impl Iterator<Item = &V> + use<'_, K, V> {
        self.0.range((key.clone(), 0)..=(key.clone(), usize::MAX)).map(|(_, object)| object)
    }

    /// `meta` is that of `object`.
    pub fn edit(&mut self, key: K, meta: &Meta, object: &V, edit: Edit) {
        let key = (key, std::ptr::from_ref(meta).addr());
        match edit {
            Edit::Insert => self.0.insert(key, object.clone()),
            Edit::Remove => self.0.remove(&key),
        };
    }
}

impl<K: Clone + Ord, T> Related<K, Shared<T>> {
    /// The valid ones, in no particular order.
    pub fn of(&self, key: &K) -> impl Iterator<Item = &Shared<T>> + use<'_, K, T> {
        self.valid_or_not(key).filter(|object| object.meta.fault.is_none())
    }
}

/// As [`Related`], in an eighth of the memory: a slice holds its Service's key, so an entry is one pointer.
#[derive(Default)]
pub struct SlicesByService {
    slices: HashTable<Shared<EndpointSlice>>,
    hasher: RandomState,
}

impl SlicesByService {
    /// The valid ones, in no particular order.
    pub fn of(&self, service: &ObjectKey) -> impl Iterator<Item = &Shared<EndpointSlice>> {
        let found = self.slices.iter_hash(self.hasher.hash_one(Some(service)));
        found.filter(move |slice| slice.spec.service.as_ref() == Some(service) && slice.meta.fault.is_none())
    }

    pub fn edit(&mut self, slice: &Shared<EndpointSlice>, edit: Edit) {
        let hash = |slice: &Shared<EndpointSlice>| self.hasher.hash_one(slice.spec.service.as_ref());
        match edit {
            _ if slice.spec.service.is_none() => {}
            Edit::Insert => {
                self.slices.insert_unique(hash(slice), slice.clone(), hash);
            }
            Edit::Remove => {
                if let Ok(entry) = self.slices.find_entry(hash(slice), |it| Arc::ptr_eq(it, slice)) {
                    entry.remove();
                }
            }
        }
    }
}
