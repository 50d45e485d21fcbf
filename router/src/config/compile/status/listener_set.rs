//! The status of a ListenerSet.

use super::listener::listener_problems;
use super::{Condition, Status};
use crate::config::compile::listener_sets::ResolvedSet;
use crate::config::compile::{Compiler, Problem, Reason};
use crate::config::resources::{Kind, ListenerSet, Resource};

impl Compiler {
    /// `None` unless its Gateway is one of ours.
    fn resolved_set(&self, set: &Resource<ListenerSet>) -> Option<&ResolvedSet> {
        self.gateways.get(set.spec.parent.key()?)?.sets.iter().find(|each| each.set.meta.key == set.meta.key)
    }

    pub(super) fn set_status(&self, set: &Resource<ListenerSet>) -> Option<Status> {
        let resolved = self.resolved_set(set)?;
        let meta = &set.meta;
        let unserved = || Problem::error(Reason::ListenersNotValid, "no listener can be served");
        let refused = resolved.rejected.clone().or_else(|| (!resolved.is_accepted()).then(unserved));
        let mut accepted = Condition::accepted(meta, &refused);
        if accepted.status && resolved.listeners.iter().any(|state| !state.usable) {
            accepted.reason = Reason::ListenersNotValid;
            accepted.message = "some listeners are not served".into();
        }
        let waiting = resolved.listeners.iter().any(|state| state.usable && state.sockets.is_empty());
        let pending = || Problem::warning(Reason::Pending, "the Gateway's Service does not have every port yet");
        let programmed = Condition::programmed(meta, &refused.or_else(|| waiting.then(pending)));
        let gateway = self.gateways.get(set.spec.parent.key()?)?;
        let listeners =
            resolved.listeners().map(|(listener, state)| self.listener_status(listener, state, meta, gateway));
        Some(Status::ListenerSet { conditions: vec![accepted, programmed], listeners: listeners.collect() })
    }

    pub(super) fn set_problems(&self, set: &Resource<ListenerSet>) -> Vec<Problem> {
        if let Some(resolved) = self.resolved_set(set) {
            let rejected = resolved.rejected.clone().filter(|_| set.meta.fault.is_none());
            return rejected.into_iter().chain(listener_problems(&resolved.listeners)).collect();
        }
        let problem = match set.spec.parent.key().filter(|key| key.kind == Kind::Gateway) {
            Some(key) if self.store.gateways.get(key).is_some() => return Vec::new(),
            Some(key) => Problem::missing(Reason::ParentNotAccepted, key),
            None => Problem::error(Reason::InvalidKind, set.spec.parent.mismatch(&[Kind::Gateway])),
        };
        vec![problem.at("spec.parentRef")]
    }
}
