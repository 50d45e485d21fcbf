//! The status of one listener of a Gateway or a ListenerSet.

use super::{Condition, ConditionType, GroupKind, ListenerStatus};
use crate::config::compile::gateways::ListenerState;
use crate::config::compile::{Compiler, Problem, Reason};
use crate::config::resources::{Kind, Meta};

impl Compiler {
    /// `meta` is that of the Gateway or set that has the listener.
    pub(super) fn listener_status(&self, state: &ListenerState, meta: &Meta) -> ListenerStatus {
        let is_conflict = |reason| matches!(reason, Reason::HostnameConflict | Reason::ProtocolConflict);
        let conflict = state.rejected().filter(|problem| is_conflict(problem.reason));
        let unprogrammed = state.placement.sockets.is_empty().then(|| match (state.placement.usable, conflict) {
            // Gateway API gives the listeners of sets more reasons than those of Gateways.
            (_, Some(conflict)) if meta.key.kind == Kind::ListenerSet => conflict.clone(),
            (true, _) => Problem::warning(Reason::Pending, "the Gateway's Service does not have this port yet"),
            (false, _) => Problem::error(Reason::Invalid, "the listener or its Gateway is not valid"),
        });
        let mut conditions = vec![
            Condition::accepted(meta, state.rejected()),
            Condition::resolved_refs(meta, &state.unresolved),
            Condition::programmed(meta, &unprogrammed),
            Condition::conflicted(meta, conflict),
        ];
        if let Some(other) = &state.placement.overlaps {
            let message = format!("its hostname overlaps that of listener {other}; a misdirected request gets 421");
            let r#type = ConditionType::OverlappingTLSConfig;
            conditions.push(Condition::new(r#type, true, Reason::OverlappingHostnames, message, meta));
        }
        let kinds = state.spec.kinds.iter().map(|kind| GroupKind { group: kind.group(), kind: kind.name() });
        ListenerStatus {
            name: state.spec.name.to_string(),
            supported_kinds: kinds.collect(),
            attached_routes: self.tables.listener(&state.spec.id).attached,
            conditions,
        }
    }
}

pub(super) fn listener_problems(listeners: &[ListenerState]) -> impl Iterator<Item = Problem> {
    listeners.iter().enumerate().flat_map(|(index, state)| {
        state.rejected().into_iter().chain(&state.unresolved).map(move |problem| {
            let field = format!("spec.listeners[{index}].{}", problem.field);
            problem.clone().at(field.trim_end_matches('.'))
        })
    })
}
