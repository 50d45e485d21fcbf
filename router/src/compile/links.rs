//! Remembers which tables each route is in, and which objects it refers to.

use std::sync::Arc;

use ahash::{HashMap, HashSet, RandomState};
use smallvec::SmallVec;

use super::attach::Slot;
use super::link::{Entries, Linked};
use crate::resources::{ObjectKey, Route};
use crate::routing::RouteId;

#[derive(Default)]
pub struct Links {
    links: HashMap<Arc<RouteId>, Link>,
    hasher: RandomState,
}

pub struct Link {
    /// As in [`Linked`].
    pub slots: Box<[Slot]>,
    pub accepted: bool,
    pub has_entries: bool,
    /// Hashes of the keys that the route refers to. Scanning these is fast enough to need no reverse index, and a
    /// collision only causes an unnecessary relink.
    names: SmallVec<[u32; 2]>,
}

impl Links {
    /// What is kept of a linked route, and the entries, which only its tables keep.
    pub fn split(&self, route: &Route, Linked { slots, accepted, entries }: Linked) -> (Link, Entries) {
        let mut names: Vec<_> = route.references().map(|key| self.hash(key)).collect();
        names.sort_unstable();
        names.dedup();
        (Link { slots, accepted, has_entries: !entries.usual.is_empty(), names: names[..].into() }, entries)
    }

    pub fn insert(&mut self, route: Arc<RouteId>, link: Link) {
        self.links.insert(route, link);
    }

    /// The id is the very one that the route's rules hold.
    pub fn remove(&mut self, route: &ObjectKey) -> Option<(Arc<RouteId>, Link)> {
        self.links.remove_entry(&route.route_id()?)
    }

    /// Empty for a route that is in no table.
    pub fn slots(&self, route: &ObjectKey) -> &[Slot] {
        route.route_id().and_then(|id| self.links.get(&id)).map_or(&[], |link| &link.slots)
    }

    /// The routes that refer to any of `keys`. A hash collision may add others.
    pub fn naming<'a>(&self, keys: impl IntoIterator<Item = &'a ObjectKey>) -> impl Iterator<Item = ObjectKey> {
        let hashes: HashSet<_> = keys.into_iter().map(|key| self.hash(key)).collect();
        let links = self.links.iter().take(if hashes.is_empty() { 0 } else { usize::MAX });
        links.filter(move |(_, link)| link.names.iter().any(|hash| hashes.contains(hash))).map(|(id, _)| (&**id).into())
    }

    fn hash(&self, key: &ObjectKey) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
