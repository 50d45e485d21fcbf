//! Adds the listeners of ListenerSets to the Gateways that allow them.
//!
//! A set never displaces a listener of its Gateway or of an older set. In a conflict, only the later listener is
//! rejected.

use super::claims::Reservation;
use super::listeners::{ListenerState, conflict, rejection};
use super::store::{Shared, Store};
use super::{Problem, Reason};
use crate::config::resources::{Gateway, GatewayListener, ListenerProtocol, ListenerSet, Resource};

pub struct ResolvedSet {
    pub set: Shared<ListenerSet>,
    /// Why none of its listeners is served.
    pub rejected: Option<Problem>,
    /// Its Gateway takes sets from its namespace.
    is_allowed: bool,
    /// One for each of `spec.listeners`, or none if the set is rejected.
    pub listeners: Vec<ListenerState>,
}

impl ResolvedSet {
    pub fn listeners(&self) -> impl Iterator<Item = (&GatewayListener, &ListenerState)> {
        self.set.spec.listeners.iter().zip(&self.listeners)
    }

    /// Those of a set that is allowed, and yet rejected. They keep their hostnames.
    pub fn invalid_listeners(&self) -> &[GatewayListener] {
        if self.is_allowed && self.rejected.is_some() { &self.set.spec.listeners } else { &[] }
    }

    pub fn is_accepted(&self) -> bool {
        self.listeners.iter().any(|state| state.usable)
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

/// The sets that name this Gateway, oldest first.
pub fn resolve(gateway: &Resource<Gateway>, gateway_rejected: bool, store: &Store) -> Vec<ResolvedSet> {
    let mut sets: Vec<_> = store.sets.all().filter(|set| set.spec.parent.key() == Some(&gateway.meta.key)).collect();
    sets.sort_unstable_by_key(|set| set.meta.seniority());
    let speaks_http = |listener: &&GatewayListener| !matches!(listener.protocol, ListenerProtocol::Other(_));
    let mut earlier: Vec<_> = gateway.spec.listeners.iter().filter(speaks_http).collect();
    // A rejected listener still keeps its hostname, so that a mistake does not give its requests to a later set.
    let mut reserved: Vec<Reservation> = Vec::new();
    let mut resolved = Vec::new();
    for set in sets {
        let unaccepted = || Problem::invalid(Reason::ParentNotAccepted, &gateway.meta.key);
        let refused = refusal(store, gateway, set);
        let is_allowed = refused.is_none();
        let by_parent = refused.or_else(|| gateway_rejected.then(unaccepted));
        let rejected = Problem::from_validation(&set.meta).or(by_parent.map(|problem| problem.at("spec.parentRef")));
        let listeners = set.spec.listeners.iter().filter(|_| rejected.is_none()).map(|listener| {
            let rejected = (earlier.iter().filter(|other| other.port == listener.port))
                .find_map(|other| conflict(listener, other))
                .or_else(|| reserved.iter().find_map(|reservation| reservation.conflict(listener)))
                .or_else(|| rejection(listener, &set.spec.listeners));
            ListenerState::new(listener, rejected, &set.meta.key, gateway, store)
        });
        let listeners: Vec<_> = listeners.collect();
        let placed = set.spec.listeners.iter().zip(&listeners).filter(|(_, state)| state.rejected.is_none());
        earlier.extend(placed.map(|(listener, _)| listener));
        let set = ResolvedSet { set: set.clone(), rejected, is_allowed, listeners };
        let rejected = set.listeners().filter(|(_, state)| state.rejected.is_some()).map(|(listener, _)| listener);
        reserved.extend(rejected.chain(set.invalid_listeners()).map(Reservation::of));
        resolved.push(set);
    }
    resolved
}
