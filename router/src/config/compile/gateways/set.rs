//! Resolves a ListenerSet against the Gateway that it names.

use std::sync::Arc;

use super::listener::{self, Clients, ListenerState};
use crate::config::compile::store::{Shared, Store};
use crate::config::compile::{Problem, Reason};
use crate::config::resources::{Gateway, GatewayListener, ListenerSet, ObjectKey, PerPort, Resource};

/// Names a set within its Gateway. The oldest sorts first.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SetKey {
    created: i64,
    pub set: ObjectKey,
    pub gateway: ObjectKey,
}

impl SetKey {
    pub fn of(Resource { meta, spec }: &Resource<ListenerSet>) -> Option<Self> {
        Some(Self { created: meta.created, set: meta.key.clone(), gateway: spec.parent.key()?.clone() })
    }
}

pub struct ResolvedSet {
    pub set: Shared<ListenerSet>,
    /// Why none of its listeners is served.
    pub rejected: Option<Problem>,
    /// Its Gateway takes sets from its namespace.
    pub(super) is_allowed: bool,
    /// One for each of `spec.listeners`, or none if the set is rejected.
    pub listeners: Vec<ListenerState>,
}

impl ResolvedSet {
    pub(super) fn new(
        set: &Shared<ListenerSet>,
        gateway: &Resource<Gateway>,
        gateway_rejected: bool,
        clients: &PerPort<Clients>,
        store: &Store,
    ) -> Self {
        let refused = refusal(store, gateway, set);
        let is_allowed = refused.is_none();
        let unaccepted = || Problem::invalid(Reason::ParentNotAccepted, &gateway.meta.key);
        let by_parent = refused.or_else(|| gateway_rejected.then(unaccepted));
        let rejected = Problem::from_validation(&set.meta).or(by_parent.map(|problem| problem.at("spec.parentRef")));
        let listeners = match rejected {
            None => listener::resolve(&set.spec.listeners, clients, store),
            Some(_) => Vec::new(),
        };
        Self { set: set.clone(), rejected, is_allowed, listeners }
    }

    /// Those of a set that is allowed, and yet rejected. They keep their hostnames.
    pub fn invalid_listeners(&self) -> &[Arc<GatewayListener>] {
        if self.is_allowed && self.rejected.is_some() { &self.set.spec.listeners } else { &[] }
    }

    pub(super) fn is_same_but_for_listeners(&self, other: &Self) -> bool {
        self.set.meta.fingerprint == other.set.meta.fingerprint
            && self.is_allowed == other.is_allowed
            && self.rejected == other.rejected
    }

    pub fn is_accepted(&self) -> bool {
        self.listeners.iter().any(|state| state.placement.usable)
    }
}

/// The problem, if the Gateway's `allowedListeners` does not allow this set.
pub fn refusal(store: &Store, gateway: &Resource<Gateway>, set: &Resource<ListenerSet>) -> Option<Problem> {
    let key = &gateway.meta.key;
    let namespace = &set.meta.key.namespace;
    let allowed = gateway.spec.allowed_sets.as_ref().is_some_and(|allowed| store.admits(allowed, key, namespace));
    let message = || format!("{key} takes no ListenerSets from namespace {namespace}; see its allowedListeners");
    (!allowed).then(|| Problem::warning(Reason::NotAllowed, message()))
}
