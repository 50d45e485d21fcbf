//! The status of a ListenerSet.

use super::listener::listener_problems;
use super::{Condition, Status};
use crate::config::compile::{Compiler, Problem, Reason};
use crate::config::resources::{Kind, ListenerSet, Resource};

impl Compiler {
    pub(super) fn set_status(&self, set: &Resource<ListenerSet>) -> Option<Status> {
        let (_, resolved) = self.gateways.set(set)?;
        let meta = &set.meta;
        let unserved = || Problem::error(Reason::ListenersNotValid, "no listener can be served");
        let refused = resolved.rejected.clone().or_else(|| (!resolved.is_accepted()).then(unserved));
        let mut accepted = Condition::accepted(meta, &refused);
        if accepted.status && resolved.listeners.iter().any(|state| !state.placement.usable) {
            accepted.reason = Reason::ListenersNotValid;
            accepted.message = "some listeners are not served".into();
        }
        let waiting =
            resolved.listeners.iter().any(|state| state.placement.usable && state.placement.sockets.is_empty());
        let pending = || Problem::warning(Reason::Pending, "the Gateway's Service does not have every port yet");
        let programmed = Condition::programmed(meta, &refused.or_else(|| waiting.then(pending)));

        let listeners = resolved.listeners.iter().map(|state| self.listener_status(state, meta));
        Some(Status::ListenerSet { conditions: vec![accepted, programmed], listeners: listeners.collect() })
    }

    pub(super) fn set_problems(&self, set: &Resource<ListenerSet>) -> Vec<Problem> {
        if let Some((_, resolved)) = self.gateways.set(set) {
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
