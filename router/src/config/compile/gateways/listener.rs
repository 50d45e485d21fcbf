//! Validates the listeners of one Gateway or ListenerSet, and resolves their certificates.

use std::net::SocketAddr;
use std::sync::Arc;

use arcstr::ArcStr;

use super::changes::Changes;
use super::conflicts::Occupants;
use crate::config::compile::store::Store;
use crate::config::compile::{Problem, Reason, certificates};
use crate::config::resources::{ClientCheck, GatewayListener, Kind, Listeners, ObjectKey, PerPort};
use crate::protocol::tls::{ClientValidation, Identity};
use crate::routing::snapshot::ListenerProtocol;

pub struct ListenerState {
    pub spec: Arc<GatewayListener>,
    /// Why it is not accepted, whatever the listeners of other objects are.
    pub(super) invalid: Option<Problem>,
    /// The problems of its references, and then of the Gateway's references to authorities for its port.
    pub unresolved: Vec<Problem>,
    pub certificates: Vec<Identity>,
    pub clients: Option<Arc<ClientValidation>>,
    pub placement: Placement,
}

/// What becomes of a listener beside those of other objects.
#[derive(Default, PartialEq)]
pub struct Placement {
    /// Why it cannot have its port or its hostname.
    pub conflict: Option<Problem>,
    /// The listener is valid, and is served once it has a socket.
    pub usable: bool,
    /// The addresses to bind. Empty unless the listener is served.
    pub sockets: Arc<[SocketAddr]>,
    /// The id of the first other HTTPS listener on its port whose hostname overlaps its own.
    pub overlaps: Option<ArcStr>,
}

/// A Gateway's check of clients' certificates, which all listeners on a port share.
#[derive(PartialEq)]
pub struct Clients {
    validation: Arc<ClientValidation>,
    has_authority: bool,
    unresolved: Vec<Problem>,
}

impl Clients {
    pub fn new(check: &ClientCheck, gateway: &ObjectKey, store: &Store) -> Self {
        let (authorities, problems) = certificates::authorities(&check.authorities, "", gateway, store);
        let in_listener = |problem: Problem| {
            // Gateway API gives listeners a reason of their own for this.
            let reason =
                if problem.reason == Reason::InvalidKind { Reason::InvalidCACertificateKind } else { problem.reason };
            Problem { reason, message: format!("for clients' certificates, {}", problem.message), ..problem }.at("")
        };
        Self {
            has_authority: !authorities.is_empty(),
            validation: Arc::new(ClientValidation::new(authorities, check.is_optional)),
            unresolved: problems.into_iter().map(in_listener).collect(),
        }
    }
}

/// The state of each listener of one Gateway or set, with no placement yet.
pub fn resolve(listeners: &Listeners, clients: &PerPort<Clients>, store: &Store) -> Vec<ListenerState> {
    let mut siblings = Occupants::new();
    for listener in listeners.iter() {
        siblings.add(listener.port, listener);
    }
    let states = listeners.iter().map(|listener| {
        // If listeners of one object conflict, all of them are rejected. But a set's port may have its protocol from the
        // Gateway or an older set, so there the placement decides between protocols.
        let conflict = siblings
            .conflict_with_sibling(listener.port, listener)
            .filter(|conflict| listener.owner.kind == Kind::Gateway || conflict.reason != Reason::ProtocolConflict);
        let mut state = ListenerState {
            spec: listener.clone(),
            invalid: unsupported(listener).or(conflict),
            unresolved: Vec::new(),
            certificates: Vec::new(),
            clients: None,
            placement: Placement::default(),
        };
        if !listener.invalid_kinds.is_empty() {
            let message = format!("the listener cannot serve {}", listener.invalid_kinds.join(" or "));
            state.unresolved.push(Problem::error(Reason::InvalidRouteKinds, message).at("allowedRoutes.kinds"));
        }
        if listener.protocol.needs_certificate() {
            state.resolve_certificates(store);
            state.check_clients(clients.get(listener.port));
        } else if listener.protocol == ListenerProtocol::Passthrough {
            // It checks nobody, but the port takes its settings from any one of its listeners.
            state.clients = clients.get(listener.port).map(|it| it.validation.clone());
        }
        state
    });
    states.collect()
}

/// Gives the `new` states of an unchanged object's listeners the placement of the `old` ones, and records what differs.
pub fn carry_over(old: Vec<ListenerState>, new: &mut [ListenerState], changes: &mut Changes) {
    for (old, new) in old.into_iter().zip(new) {
        let keeps_place =
            old.invalid == new.invalid && old.clients == new.clients && old.can_serve() == new.can_serve();
        changes.placement |= !keeps_place;
        if !keeps_place || old.unresolved != new.unresolved {
            changes.statuses.insert(new.spec.owner.clone());
        }
        if old.certificates != new.certificates {
            changes.listeners.insert(new.spec.id.clone());
        }
        new.placement = old.placement;
    }
}

impl ListenerState {
    /// Why it is not accepted.
    pub fn rejected(&self) -> Option<&Problem> {
        self.placement.conflict.as_ref().or(self.invalid.as_ref())
    }

    /// Whether it has all that it needs but a place.
    pub(super) fn can_serve(&self) -> bool {
        self.invalid.is_none() && (!self.spec.protocol.needs_certificate() || !self.certificates.is_empty())
    }

    fn resolve_certificates(&mut self, store: &Store) {
        if self.spec.certificates.is_empty() {
            let message = match self.spec.protocol {
                ListenerProtocol::Tls => "TLS needs a certificate; name a TLS Secret, or use `mode: Passthrough`",
                _ => "HTTPS needs a certificate; name a TLS Secret",
            };
            let problem = Problem::error(Reason::InvalidCertificateRef, message);
            self.unresolved.push(problem.at("tls.certificateRefs"));
        }
        for (index, secret) in self.spec.certificates.iter().enumerate() {
            match certificates::identity(secret, &self.spec.owner, store, Reason::InvalidCertificateRef) {
                Ok(identity) => self.certificates.push(identity),
                Err(problem) => self.unresolved.push(problem.at(format!("tls.certificateRefs[{index}]"))),
            }
        }
    }

    fn check_clients(&mut self, clients: Option<&Clients>) {
        let Some(clients) = clients else { return };
        self.clients = Some(clients.validation.clone());
        self.unresolved.extend_from_slice(&clients.unresolved);
        if !clients.has_authority && self.invalid.is_none() {
            let message = "no authority for clients' certificates can be used, so the listener is not served";
            self.invalid = Some(Problem::warning(Reason::NoValidCACertificate, message));
        }
    }
}

fn unsupported(listener: &GatewayListener) -> Option<Problem> {
    if let ListenerProtocol::Other(protocol) = &listener.protocol {
        let message = format!("protocol {protocol:?} is not supported; use HTTP, HTTPS, TLS or TCP");
        return Some(Problem::error(Reason::UnsupportedProtocol, message));
    }
    listener.unsupported.map(|why| Problem::error(Reason::UnsupportedValue, why))
}
