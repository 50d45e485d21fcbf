//! Tells the log and the status writer what has changed since each last asked.

use std::hash::Hash;

use ahash::{HashMap, HashSet, RandomState};

use super::dirty::Dirty;
use super::store::Store;
use super::{Compiler, Mode, Status};
use crate::resources::{Kind, Object, ObjectKey, Route, Severity};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub routes: usize,
    pub invalid_routes: usize,
    pub services: usize,
    pub endpoints: usize,
}

impl Compiler {
    pub fn summary(&self) -> Summary {
        let routes = self.store.routes.all().len();
        Summary {
            routes,
            invalid_routes: routes - self.store.routes.all_valid().count(),
            services: self.store.services.all().len(),
            endpoints: self.store.slices.all_valid().map(|slice| slice.spec.endpoints.len()).sum(),
        }
    }

    /// Logs each object that is invalid or has a problem: once, and again when that changes.
    pub fn log_new_problems(&mut self) {
        for key in self.logged.take_stale(&self.store) {
            let fault = self.store.get(&key).and_then(|object| Some(object.meta().fault.as_ref()?.to_string()));
            let mut problems = if fault.is_some() { Vec::new() } else { self.problems(&key) };
            if self.options.mode == Mode::Cluster && self.status(&key).is_none() {
                // It is some other controller's.
                problems.clear();
            }
            let found = (fault.is_some() || !problems.is_empty()).then_some((&fault, &problems));
            if !self.logged.record(&key, found) {
                continue;
            }
            if let Some(fault) = fault {
                tracing::error!("{key} is invalid and is not in effect: {fault}");
            }
            for problem in problems {
                match problem.severity {
                    Severity::Error => tracing::error!("{key}: {problem} ({:?})", problem.reason),
                    Severity::Warning => tracing::warn!("{key}: {problem} ({:?})", problem.reason),
                }
            }
        }
    }

    /// The statuses that differ from when this was last called; the first call gives them all.
    /// `None` means that the object still exists, but that whatever we wrote in its status should go.
    pub fn changed_statuses(&mut self) -> Vec<(ObjectKey, Option<Status>)> {
        let mut changed = Vec::new();
        for key in self.reported.take_stale(&self.store) {
            let status = self.status(&key);
            if self.reported.record(&key, status.as_ref()) && self.store.get(&key).is_some() {
                changed.push((key, status));
            }
        }
        changed
    }

    /// Every object's status, for a writer that has just taken over. `None` is as in [`Self::changed_statuses`].
    pub fn statuses(&self) -> impl Iterator<Item = (&ObjectKey, Option<Status>)> {
        self.store.keys().filter(|key| Status::exists_for(key.kind)).map(|key| (key, self.status(key)))
    }
}

/// Remembers what one reader was last told about each object, and which objects to look at again.
#[derive(Default)]
pub(super) struct Tracker {
    /// `None` until the reader first asks, so that one who never does costs nothing.
    stale: Option<HashSet<ObjectKey>>,
    told: HashMap<ObjectKey, u64>,
    hasher: RandomState,
}

impl Tracker {
    /// Takes note of a version of an object that has just come or gone.
    pub fn note(&mut self, object: &Object) {
        let Some(stale) = &mut self.stale else { return };
        stale.insert(object.key().clone());
        // An object that was made again under its old name has no status, however like the old one it is.
        if let Some(told) = self.told.get_mut(object.key()) {
            *told = 0;
        }
        if let Object::Route(route) = object {
            stale.extend(affected_by(&route.spec).cloned());
        }
    }

    pub fn note_rebuild(&mut self, dirty: &Dirty, linked: &HashSet<ObjectKey>, store: &Store) {
        let Some(stale) = &mut self.stale else { return };
        if dirty.gateways {
            stale.extend(store.gateways.keys().chain(store.sets.keys()).cloned());
        }
        stale.extend(
            dirty.referents.iter().flat_map(|key| store.policies_on.of(key)).map(|policy| policy.meta.key.clone()),
        );
        // A loop or a chain that is too long can come from a change to any route in the family.
        let (mut family, mut seen): (Vec<_>, HashSet<_>) = (linked.iter().collect(), linked.iter().collect());
        while let Some(key) = family.pop() {
            stale.insert(key.clone());
            let Some(route) = store.routes.get(key) else { continue };
            stale.extend(affected_by(&route.spec).cloned());
            family.extend(route.spec.references().filter(|key| key.kind.route_kind().is_some() && seen.insert(key)));
        }
    }

    fn take_stale(&mut self, store: &Store) -> Vec<ObjectKey> {
        let mut keys: Vec<_> = match self.stale.replace(HashSet::default()) {
            Some(stale) => stale.into_iter().collect(),
            None => store.keys().cloned().collect(),
        };
        keys.sort_unstable();
        keys
    }

    /// Whether `news` differs from what the reader was last told.
    fn record(&mut self, key: &ObjectKey, news: Option<impl Hash>) -> bool {
        match news.map(|news| self.hasher.hash_one(news)) {
            Some(hash) => self.told.insert(key.clone(), hash) != Some(hash),
            None => self.told.remove(key).is_some(),
        }
    }
}

/// The objects whose status tells of the routes that name them.
fn affected_by(route: &Route) -> impl Iterator<Item = &ObjectKey> {
    route.references().filter(|key| matches!(key.kind, Kind::Gateway | Kind::ListenerSet | Kind::XBackend))
}
