//! The status of one listener of a Gateway or a ListenerSet.

use super::{Condition, ConditionType, GroupKind, ListenerStatus};
use crate::config::compile::gateways::Resolved;
use crate::config::compile::listeners::ListenerState;
use crate::config::compile::{Compiler, Problem, Reason};
use crate::config::resources::{GatewayListener, Kind, ListenerProtocol, Meta};

impl Compiler {
    /// `meta` is that of the Gateway or set that has the listener.
    pub(super) fn listener_status(
        &self,
        listener: &GatewayListener,
        state: &ListenerState,
        meta: &Meta,
        gateway: &Resolved,
    ) -> ListenerStatus {
        let conflict = state
            .rejected
            .as_ref()
            .filter(|problem| matches!(problem.reason, Reason::HostnameConflict | Reason::ProtocolConflict));
        let unprogrammed = state.sockets.is_empty().then(|| match (state.usable, conflict) {
            // Gateway API gives the listeners of sets more reasons than those of Gateways.
            (_, Some(conflict)) if meta.key.kind == Kind::ListenerSet => conflict.clone(),
            (true, _) => Problem::warning(Reason::Pending, "the Gateway's Service does not have this port yet"),
            (false, _) => Problem::error(Reason::Invalid, "the listener or its Gateway is not valid"),
        });
        let mut conditions = vec![
            Condition::accepted(meta, &state.rejected),
            Condition::resolved_refs(meta, state.unresolved.iter().chain(&state.unresolved_authorities)),
            Condition::programmed(meta, &unprogrammed),
            Condition::conflicted(meta, conflict),
        ];
        conditions.extend(overlap(listener, state, meta, gateway));
        ListenerStatus {
            name: listener.name.to_string(),
            supported_kinds: listener
                .kinds
                .iter()
                .map(|kind| GroupKind { group: kind.group(), kind: kind.name() })
                .collect(),
            attached_routes: self.tables.listener(&listener.id).attached,
            conditions,
        }
    }
}

pub(super) fn listener_problems(listeners: &[ListenerState]) -> impl Iterator<Item = Problem> {
    listeners.iter().enumerate().flat_map(|(index, state)| {
        state.rejected.iter().chain(&state.unresolved).chain(&state.unresolved_authorities).map(move |problem| {
            let field = format!("spec.listeners[{index}].{}", problem.field);
            problem.clone().at(field.trim_end_matches('.'))
        })
    })
}

/// The condition of an HTTPS listener whose hostname overlaps that of another on its port.
fn overlap(listener: &GatewayListener, state: &ListenerState, meta: &Meta, gateway: &Resolved) -> Option<Condition> {
    if !has_tls(listener, state) {
        return None;
    }
    let (other, _) = gateway.all_listeners().find(|(other, state)| {
        has_tls(other, state)
            && other.port == listener.port
            && other.id != listener.id
            && (covers(other, listener) || covers(listener, other))
    })?;
    let message = format!("its hostname overlaps that of listener {}; a misdirected request gets 421", other.id);
    Some(Condition::new(ConditionType::OverlappingTLSConfig, true, Reason::OverlappingHostnames, message, meta))
}

fn has_tls(listener: &GatewayListener, state: &ListenerState) -> bool {
    listener.protocol == ListenerProtocol::Https && state.rejected.is_none()
}

fn covers(wide: &GatewayListener, narrow: &GatewayListener) -> bool {
    let Some(wide) = &wide.hostname else { return true };
    wide.strip_prefix('*').zip(narrow.hostname.as_deref()).is_some_and(|(suffix, name)| name.ends_with(suffix))
}
