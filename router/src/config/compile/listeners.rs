//! Validates one listener of a Gateway or ListenerSet, and resolves its certificates.

use std::net::SocketAddr;
use std::sync::Arc;

use super::store::Store;
use super::{Problem, Reason, certificates};
use crate::config::resources::{Gateway, GatewayListener, ListenerProtocol, ObjectKey, Resource};
use crate::protocol::tls::{ClientValidation, Identity};
use crate::routing::snapshot::PortOptions;

#[derive(Default)]
pub struct ListenerState {
    pub rejected: Option<Problem>,
    pub unresolved: Vec<Problem>,
    pub certificates: Vec<Identity>,
    pub clients: Option<Arc<ClientValidation>>,
    /// The problems of the Gateway's references to authorities for this port.
    pub unresolved_authorities: Vec<Problem>,
    /// The listener is valid, and is served once it has a socket.
    pub usable: bool,
    /// The addresses to bind. Empty unless the listener is served.
    pub sockets: Vec<SocketAddr>,
}

impl ListenerState {
    /// `owner` is the Gateway or set that has the listener, and so needs the grants.
    pub fn new(
        listener: &GatewayListener,
        rejected: Option<Problem>,
        owner: &ObjectKey,
        gateway: &Resource<Gateway>,
        store: &Store,
    ) -> Self {
        let mut state = Self { rejected, ..Self::default() };
        state.resolve(listener, owner, store);
        state.resolve_clients(listener, gateway, store);
        let certified = listener.protocol != ListenerProtocol::Https || !state.certificates.is_empty();
        state.usable = state.rejected.is_none() && certified;
        state
    }

    pub fn port_options(&self, of_gateway: &PortOptions) -> PortOptions {
        PortOptions { clients: self.clients.clone(), ..of_gateway.clone() }
    }

    fn resolve_clients(&mut self, listener: &GatewayListener, gateway: &Resource<Gateway>, store: &Store) {
        let check = gateway.spec.edge.client_check(listener.port);
        let Some(check) = check.filter(|_| listener.protocol == ListenerProtocol::Https) else { return };
        let (authorities, problems) = certificates::authorities(&check.authorities, "", &gateway.meta.key, store);
        let in_listener = |problem: Problem| {
            // Gateway API gives listeners a reason of their own for this.
            let reason =
                if problem.reason == Reason::InvalidKind { Reason::InvalidCACertificateKind } else { problem.reason };
            Problem { reason, message: format!("for clients' certificates, {}", problem.message), ..problem }.at("")
        };
        self.unresolved_authorities = problems.into_iter().map(in_listener).collect();
        if authorities.is_empty() && self.rejected.is_none() {
            let message = "no authority for clients' certificates can be used, so the listener is not served";
            self.rejected = Some(Problem::warning(Reason::NoValidCACertificate, message));
        }
        self.clients = Some(Arc::new(ClientValidation::new(authorities, check.is_optional)));
    }

    fn resolve(&mut self, listener: &GatewayListener, gateway: &ObjectKey, store: &Store) {
        if !listener.invalid_kinds.is_empty() {
            let message = format!("the listener cannot serve {}", listener.invalid_kinds.join(" or "));
            self.unresolved.push(Problem::error(Reason::InvalidRouteKinds, message).at("allowedRoutes.kinds"));
        }
        if listener.protocol != ListenerProtocol::Https {
            return;
        }
        if listener.certificates.is_empty() {
            let problem = Problem::error(Reason::InvalidCertificateRef, "HTTPS needs a certificate; name a TLS Secret");
            self.unresolved.push(problem.at("tls.certificateRefs"));
        }
        for (index, secret) in listener.certificates.iter().enumerate() {
            match certificates::identity(secret, gateway, store, Reason::InvalidCertificateRef) {
                Ok(identity) => self.certificates.push(identity),
                Err(problem) => self.unresolved.push(problem.at(format!("tls.certificateRefs[{index}]"))),
            }
        }
    }
}

/// Why a listener is not accepted. If listeners of one Gateway or ListenerSet conflict, all of them are rejected.
pub fn rejection(listener: &GatewayListener, siblings: &[GatewayListener]) -> Option<Problem> {
    if let ListenerProtocol::Other(protocol) = &listener.protocol {
        let message = format!("protocol {protocol:?} is not supported; use HTTP or HTTPS");
        return Some(Problem::error(Reason::UnsupportedProtocol, message));
    }
    let mut others = siblings.iter().filter(|other| {
        other.port == listener.port
            && other.name != listener.name
            && !matches!(other.protocol, ListenerProtocol::Other(_))
    });
    let unsupported = listener.unsupported.map(|why| Problem::error(Reason::UnsupportedValue, why));
    unsupported.or_else(|| others.find_map(|other| conflict(listener, other)))
}

/// Why two listeners cannot share a socket.
pub fn conflict(listener: &GatewayListener, other: &GatewayListener) -> Option<Problem> {
    if listener.protocol != other.protocol {
        let message =
            format!("listener {} has the same port and another protocol; give one of them another port", other.id);
        return Some(Problem::error(Reason::ProtocolConflict, message));
    }
    (listener.hostname == other.hostname).then(|| hostname_conflict(&other.id))
}

pub fn hostname_conflict(other: &str) -> Problem {
    let message = format!("listener {other} has the same port and hostname; give one of them another hostname or port");
    Problem::error(Reason::HostnameConflict, message)
}
