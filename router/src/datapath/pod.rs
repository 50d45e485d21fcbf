//! An enrolled pod: sockets inside its namespace, and its connections' original destinations.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use arcstr::ArcStr;
use derive_more::Display;
use nodeway_ebpf::layout::Redirect;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket};

use super::bpf_map::BpfMap;
use super::error::Error;
use super::flows::{Flows, Redirected};
use super::listener_ports::AppPorts;
use super::netns::{self, Netns};
use super::pins::Pins;

const BACKLOG: i32 = 4096;

#[derive(Clone, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
#[display("{namespace}/{name}")]
pub struct PodIdentity {
    pub namespace: ArcStr,
    pub name: ArcStr,
    pub addresses: Vec<IpAddr>,
}

impl PodIdentity {
    /// The pod's address in the family of `destination`. The hook keys source-IP affinity by it.
    pub fn address_towards(&self, destination: IpAddr) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == destination.is_ipv4())
    }
}

/// A change in a pod's enrolment, for the proxy.
pub enum PodEvent {
    /// The hook now sends the pod's routed connections to these listeners, which are non-blocking.
    Enrolled { pod: Arc<Pod>, listeners: Vec<TcpListener> },
    /// The hook redirects nothing new to this [`Pod::id`]: accept what is queued, close the listeners, and drain.
    Released(u64),
    /// The pod's last process has ended, whether or not it was released: drop its listeners, pools and connections.
    Gone(u64),
    /// A pod's identity, or the datapath's readiness, may have changed.
    Changed,
}

/// The maps and the namespace that all of one router's pods share.
pub(super) struct Sockets {
    pub home: Netns,
    router: u64,
    own: BpfMap<RawFd, u64>,
    redirects: BpfMap<RawFd, Redirect>,
    pub flows: Flows,
}

impl Sockets {
    pub fn open(pins: &Pins, router: u64) -> Result<Self, Error> {
        let home =
            Netns::open("/proc/thread-self/ns/net").map_err(Error::doing("open the router's network namespace"))?;
        let own = pins.open_map("OWN_SOCKETS")?;
        let redirects = pins.open_map("REDIRECTS")?;
        Ok(Self { home, router, own, redirects, flows: Flows(pins.open_map("FLOWS")?) })
    }

    /// The maps that store a value with a socket.
    pub fn storage_maps(&self) -> [RawFd; 2] {
        [self.own.as_fd().as_raw_fd(), self.redirects.as_fd().as_raw_fd()]
    }
}

/// An enrolled pod. It and its sockets keep the pod's network namespace alive, so drop them all on [`PodEvent::Gone`].
pub struct Pod {
    /// Identifies this enrolment. A pod that is enrolled again, or whose listeners move, gets a new id.
    pub id: u64,
    pub identity: ArcSwap<PodIdentity>,
    pub netns_cookie: u64,
    netns: Arc<Netns>,
    sockets: Arc<Sockets>,
}

impl Pod {
    pub(super) fn new(identity: PodIdentity, netns: Arc<Netns>, netns_cookie: u64, sockets: Arc<Sockets>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self { id, identity: ArcSwap::from_pointee(identity), netns_cookie, netns, sockets }
    }

    /// Non-blocking TCP sockets in the pod's namespace. The hooks never redirect them.
    pub(crate) fn sockets(&self, domain: Domain, count: usize) -> io::Result<Vec<Socket>> {
        self.netns.enter(&self.sockets.home, || (0..count).map(|_| self.own_socket(domain)).collect())
    }

    fn own_socket(&self, domain: Domain) -> io::Result<Socket> {
        let socket = netns::tcp_socket(domain)?;
        self.sockets.own.put(&socket.as_raw_fd(), self.sockets.router)?;
        Ok(socket)
    }

    /// The original destination of a connection that was just accepted. It can be read only once.
    ///
    /// `peer` is the address that `accept` gave. `None` means that the app connected to the listener itself.
    pub(crate) fn take_flow(&self, peer: SocketAddr, local: SocketAddr) -> Option<Redirected> {
        self.sockets.flows.take(self.netns_cookie, peer, local)
    }

    /// A listener on 127.0.0.1, and one on ::1 unless IPv6 is off in the pod.
    pub(super) fn listen(&self, avoid: &AppPorts) -> io::Result<Vec<TcpListener>> {
        const ATTEMPTS: usize = 10;
        let mut listeners = vec![self.listen_on(Ipv4Addr::LOCALHOST.into(), avoid)?];
        let needs_ipv6 = self.identity.load().addresses.iter().any(IpAddr::is_ipv6);
        for _ in 0..ATTEMPTS {
            match self.listen_on(Ipv6Addr::LOCALHOST.into(), avoid) {
                Ok(listener) => {
                    listeners.push(listener);
                    break;
                }
                // For a moment after loopback comes up, ::1 is still tentative.
                Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) && needs_ipv6 => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                Err(error) if matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(listeners)
    }

    fn listen_on(&self, ip: IpAddr, avoid: &AppPorts) -> io::Result<TcpListener> {
        let socket = self.netns.enter(&self.sockets.home, || self.own_socket(Domain::for_address((ip, 0).into())))?;
        for port in avoid.listener_candidates() {
            match socket.bind(&SocketAddr::new(ip, port).into()) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => continue,
                bound => bound?,
            }
            socket.listen(BACKLOG)?;
            // Accepted sockets inherit this. The app can then bind the port after the listener closes, while they remain.
            socket.set_reuse_address(true)?;
            return Ok(socket.into());
        }
        Err(io::Error::other("no port is free for a listener: all are declared, reserved or in use"))
    }
}
