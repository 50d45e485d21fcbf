//! Remembers which tables each route is in, and which objects it refers to.

use std::sync::Arc;

use ahash::{HashMap, HashSet, RandomState};
use smallvec::SmallVec;

use super::attach::Slot;
use super::link::Link;
use crate::config::resources::{ObjectKey, Route};
use crate::routing::RouteId;

#[derive(Default)]
pub struct Links {
    links: HashMap<Arc<RouteId>, (Link, Names)>,
    hasher: RandomState,
}

/// Hashes of the keys that a route refers to. Scanning these is fast enough to need no reverse index, and a collision
/// only causes an unnecessary relink.
type Names = SmallVec<[u32; 2]>;

impl Links {
    pub fn insert(&mut self, route: &Route, link: Link) {
        let mut names: Vec<_> = route.references().map(|key| self.hash(key)).collect();
        names.sort_unstable();
        names.dedup();
        self.links.insert(route.id.clone(), (link, names[..].into()));
    }

    /// The id is the very one that the route's rules hold.
    pub fn remove(&mut self, route: &ObjectKey) -> Option<(Arc<RouteId>, Link)> {
        self.links.remove_entry(&route.route_id()?).map(|(id, (link, _))| (id, link))
    }

    /// Empty for a route that is in no table.
    pub fn slots(&self, route: &ObjectKey) -> &[Slot] {
        route.route_id().and_then(|id| self.links.get(&id)).map_or(&[], |(link, _)| &link.slots)
    }

    /// The routes that refer to any of `keys`. A hash collision may add others.
    pub fn naming<'a>(&self, keys: impl IntoIterator<Item = &'a ObjectKey>) -> impl Iterator<Item = ObjectKey> {
        let hashes: HashSet<_> = keys.into_iter().map(|key| self.hash(key)).collect();
        let links = self.links.iter().take(if hashes.is_empty() { 0 } else { usize::MAX });
        links
            .filter(move |(_, (_, names))| names.iter().any(|hash| hashes.contains(hash)))
            .map(|(id, _)| (&**id).into())
    }

    fn hash(&self, key: &ObjectKey) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
