//! Remembers which tables each route is in.

use std::sync::Arc;

use ahash::HashMap;

use super::attach::Slot;
use super::link::Link;
use crate::config::resources::{ObjectKey, Route};
use crate::routing::RouteId;

#[derive(Default)]
pub struct Links(HashMap<Arc<RouteId>, Link>);

impl Links {
    pub fn insert(&mut self, route: &Route, link: Link) {
        self.0.insert(route.id.clone(), link);
    }

    /// The id is the very one that the route's rules hold.
    pub fn remove(&mut self, route: &ObjectKey) -> Option<(Arc<RouteId>, Link)> {
        self.0.remove_entry(&route.route_id()?)
    }

    pub fn get(&self, route: &ObjectKey) -> Option<&Link> {
        self.0.get(&route.route_id()?)
    }

    /// Empty for a route that is in no table.
    pub fn slots(&self, route: &ObjectKey) -> &[Slot] {
        self.get(route).map_or(&[], |link| &link.slots)
    }
}
