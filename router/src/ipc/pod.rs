//! An enrolled pod, as the proxy process uses it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use derive_more::Display;
use socket2::Socket;

use super::datapath::{LOOKUP_TIMEOUT, RemoteDatapath};
use super::protocol::{PodState, Request};
use super::spare_sockets::SpareSockets;
use crate::datapath::{PodIdentity, Redirected};

#[derive(Display)]
#[display("{}", self.identity())]
pub struct CallingPod {
    id: u64,
    /// Never 0, and never another namespace's.
    pub netns_cookie: u64,
    identity: ArcSwap<PodIdentity>,
    /// For IPv4 and for IPv6.
    spare: [Arc<SpareSockets>; 2],
    datapath: Arc<RemoteDatapath>,
}

impl CallingPod {
    pub fn new(state: &PodState, datapath: Arc<RemoteDatapath>) -> Self {
        Self {
            id: state.id,
            netns_cookie: state.netns_cookie,
            identity: ArcSwap::new(state.identity.clone()),
            spare: [false, true].map(|ipv6| SpareSockets::new(state.id, ipv6)),
            datapath,
        }
    }

    pub fn identity(&self) -> Arc<PodIdentity> {
        self.identity.load_full()
    }

    pub fn update(&self, state: &PodState) {
        self.identity.store(state.identity.clone());
    }

    /// The original destination of a connection that was just accepted. It can be read only once.
    ///
    /// `peer` is the address that `accept` gave. `None` means that the app connected to the listener itself.
    pub fn take_flow(&self, peer: SocketAddr, local: SocketAddr) -> Option<Redirected> {
        match &self.datapath.maps {
            Some(maps) => maps.flows.take(self.netns_cookie, peer, local),
            None => self.datapath.agent.call(&Request::TakeFlow { pod: self.id, peer, local }, LOOKUP_TIMEOUT).ok()?.0,
        }
    }

    /// A non-blocking TCP socket in the pod's namespace, for a connection to `address`. The hooks never redirect it.
    pub async fn socket_for(&self, address: SocketAddr) -> io::Result<Socket> {
        self.spare[usize::from(address.is_ipv6())].take(&self.datapath.sockets).await
    }

    /// Whether the agent has yet to supply a socket that was asked for, even by a caller that has since given up.
    pub fn waits_for_sockets(&self) -> bool {
        self.spare.iter().any(|spare| spare.has_waiters())
    }

    /// Closes the spare sockets if none was needed since the last call.
    pub fn sweep(&self) {
        for spare in &self.spare {
            spare.sweep();
        }
    }
}
