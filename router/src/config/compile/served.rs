//! Finds which routes can get requests, directly or by delegation, and from where.

use ahash::HashSet;

use super::attach::{Attachment, Slot};
use super::linker::Linker;
use super::store::Shared;
use super::validity::Validity;
use crate::config::resources::{Kind, ObjectKey, ParentRef, Resource, Route};

impl Linker<'_> {
    /// Each of `changed` and every route that they delegate to, with the route itself if it has patterns to compile.
    pub fn routes_with_patterns(&self, changed: &HashSet<ObjectKey>) -> Vec<(ObjectKey, Option<Shared<Route>>)> {
        let mut to_visit: Vec<_> = changed.iter().collect();
        let mut children = HashSet::default();
        let mut found = Vec::new();
        while let Some(key) = to_visit.pop() {
            let route = self.store.routes.get(key);
            let backends = route.iter().flat_map(|route| &route.spec.rules).flat_map(|rule| &rule.backends);
            let named = backends.filter_map(|backend| backend.reference.to.key());
            for child in named.filter(|key| key.kind.route_kind().is_some() && !changed.contains(key)) {
                if children.insert(child) {
                    to_visit.push(child);
                }
            }
            let route = route.filter(|route| route.spec.has_patterns() && self.is_served(route));
            if route.is_some() || self.patterns.contains(key) {
                found.push((key.clone(), route.cloned()));
            }
        }
        found
    }

    /// Whether requests through `parent` may have come to a Gateway. An object that is missing may be or lead to one.
    pub fn may_lead_from_gateway(&self, route: &Resource<Route>, parent: &ParentRef) -> bool {
        let mut to_visit = vec![(route, parent)];
        let mut seen = HashSet::default();
        while let Some((route, parent)) = to_visit.pop() {
            let Some(key) = parent.to.key().filter(|key| key.kind != Kind::Service) else { continue };
            if let Some(above) = self.store.routes.get(key) {
                if seen.insert(key) {
                    to_visit.extend(above.spec.parents.iter().map(|it| (&**above, it)));
                }
            } else if !matches!(self.attach(route, parent), Attachment::Foreign(None)) {
                return true;
            }
        }
        false
    }

    /// Whether the route, or one that delegates to it at any depth, is attached to a Service or a listener.
    fn is_served(&self, route: &Resource<Route>) -> bool {
        let mut to_visit = vec![route];
        let mut seen = HashSet::default();
        while let Some(route) = to_visit.pop() {
            let is_new = seen.insert(&route.meta.key);
            if !is_new || !Validity::of(route).is_in_effect() {
                continue;
            }
            for parent in &route.spec.parents {
                match self.attach(route, parent) {
                    Attachment::Attached(slots) if matches!(*slots, [Slot::Child(_)]) => {
                        to_visit.extend(parent.to.key().and_then(|key| self.store.routes.get(key)).map(|it| &**it));
                    }
                    Attachment::Attached(_) => return true,
                    Attachment::Refused(_) | Attachment::Foreign(_) => {}
                }
            }
        }
        false
    }
}
