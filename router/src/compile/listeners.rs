//! Validates one listener of a Gateway or ListenerSet, and resolves its certificates.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::sign::CertifiedKey;

use super::store::Store;
use super::{Problem, Reason};
use crate::resources::{GatewayListener, Kind, ListenerProtocol, ObjectKey, Referent};

#[derive(Default)]
pub struct ListenerState {
    pub rejected: Option<Problem>,
    pub unresolved: Vec<Problem>,
    pub certificates: Vec<Arc<CertifiedKey>>,
    /// The listener is valid, and is served once it has a socket.
    pub usable: bool,
    /// The addresses to bind. Empty unless the listener is served.
    pub sockets: Vec<SocketAddr>,
}

impl ListenerState {
    /// `owner` is the Gateway or set that has the listener, and so needs the grants.
    pub fn new(listener: &GatewayListener, rejected: Option<Problem>, owner: &ObjectKey, store: &Store) -> Self {
        let mut state = Self { rejected, ..Self::default() };
        state.resolve(listener, owner, store);
        let certified = listener.protocol != ListenerProtocol::Https || !state.certificates.is_empty();
        state.usable = state.rejected.is_none() && certified;
        state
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
            match certificate(secret, gateway, store) {
                Ok(certificate) => self.certificates.push(certificate),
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
    let (reason, what, fix) = if listener.protocol != other.protocol {
        (Reason::ProtocolConflict, "port and another protocol", "port")
    } else if listener.hostname == other.hostname {
        (Reason::HostnameConflict, "port and hostname", "hostname or port")
    } else {
        return None;
    };
    Some(Problem::error(reason, format!("listener {} has the same {what}; give one of them another {fix}", other.id)))
}

fn certificate(secret: &Referent, gateway: &ObjectKey, store: &Store) -> Result<Arc<CertifiedKey>, Problem> {
    let invalid = |message| Problem::error(Reason::InvalidCertificateRef, message);
    let key =
        secret.key().filter(|key| key.kind == Kind::Secret).ok_or_else(|| invalid(secret.mismatch(&[Kind::Secret])))?;
    if !store.permits(gateway, key) {
        return Err(Problem::missing_grant(gateway, key));
    }
    let secret = store.secrets.require(key, Reason::InvalidCertificateRef)?;
    secret.spec.certificate().map_err(|why| invalid(format!("{key} is not a TLS Secret: {why}")))
}
