//! Gives sockets to listeners, and keeps the hostnames of listeners that are not served from all others.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;

use super::listeners::{conflict, hostname_conflict};
use super::{Problem, Reason};
use crate::config::resources::{GatewayListener, ListenerProtocol};
use crate::routing::snapshot::PortOptions;

/// What a listener that is not served keeps.
#[derive(Clone)]
pub struct Reservation {
    pub listener: Arc<str>,
    pub hostname: Option<Arc<str>>,
    pub port: u16,
    protocol: ListenerProtocol,
}

impl Reservation {
    pub fn of(listener: &GatewayListener) -> Self {
        let GatewayListener { id, hostname, port, protocol, .. } = listener;
        Self { listener: id.clone(), hostname: hostname.clone(), port: *port, protocol: protocol.clone() }
    }

    /// The problem of a later listener that would get the very requests of this one.
    pub fn conflict(&self, later: &GatewayListener) -> Option<Problem> {
        let is_same = (self.port, &self.protocol, &self.hostname) == (later.port, &later.protocol, &later.hostname);
        is_same.then(|| hostname_conflict(&self.listener))
    }
}

/// Only in files can two Gateways ask for one socket.
#[derive(Default)]
pub struct Claims<'a> {
    served: HashMap<SocketAddr, Vec<(&'a GatewayListener, PortOptions)>>,
    reserved: HashMap<SocketAddr, Vec<Reservation>>,
}

impl<'a> Claims<'a> {
    pub fn claim(
        &mut self,
        sockets: Vec<SocketAddr>,
        listener: &'a GatewayListener,
        options: PortOptions,
    ) -> Result<Vec<SocketAddr>, Problem> {
        if let Some(problem) = sockets.iter().find_map(|socket| self.conflict(socket, listener, &options)) {
            // Only a warning, because the same manifests are valid in a cluster.
            let message = format!("when served from files, {}, or another address", problem.message);
            return Err(Problem::warning(problem.reason, message));
        }
        for socket in &sockets {
            self.served.entry(*socket).or_default().push((listener, options.clone()));
        }
        Ok(sockets)
    }

    pub fn reserve(&mut self, socket: SocketAddr, reservation: Reservation) {
        self.reserved.entry(socket).or_default().push(reservation);
    }

    fn conflict(&self, socket: &SocketAddr, listener: &GatewayListener, options: &PortOptions) -> Option<Problem> {
        for (other, its_options) in self.served.get(socket).into_iter().flatten() {
            if let Some(problem) = conflict(listener, other) {
                return Some(problem);
            }
            if its_options != options {
                let what = "the same port, and another `spec.tls` or other trusted proxies";
                let message = format!("listener {} has {what}; give one of them another port", other.id);
                return Some(Problem::error(Reason::ProtocolConflict, message));
            }
        }
        self.reserved.get(socket)?.iter().find_map(|reservation| reservation.conflict(listener))
    }
}
