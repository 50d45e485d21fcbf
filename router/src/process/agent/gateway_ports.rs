//! The Gateways' listeners. The agent keeps them open, so that the kernel queues connections while no proxy runs.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use ahash::{HashMap, HashSet};
use socket2::{Domain, Socket, Type};

/// The proxy closes its copy of a listener within this time after the agent's.
const CLOSING_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct GatewayPorts {
    open: HashMap<SocketAddr, TcpListener>,
    last_closed: Option<Instant>,
}

impl GatewayPorts {
    /// The listener on `address`, which is opened unless it is open.
    pub fn listener(&mut self, address: SocketAddr) -> io::Result<OwnedFd> {
        let listener = match self.open.entry(address) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(listen(address)?),
        };
        listener.try_clone().map(OwnedFd::from)
    }

    pub fn keep_only(&mut self, addresses: Vec<SocketAddr>) {
        let addresses: HashSet<_> = addresses.into_iter().collect();
        self.open.retain(|address, _| addresses.contains(address));
        self.last_closed = Some(Instant::now());
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.open.keys().copied().collect()
    }

    /// Whether this router has closed its listener on `address`, and another process listens there.
    pub fn is_taken_over(&self, address: SocketAddr) -> bool {
        let is_closed =
            !self.open.contains_key(&address) && self.last_closed.is_some_and(|at| at.elapsed() > CLOSING_TIME);
        // Without `SO_REUSEPORT`, a listener is in the way and an open connection is not.
        is_closed && bind(address, false).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    }
}

/// Shares the port with another router, as an upgrade needs.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = bind(address, true)?;
    // The kernel cuts this down to `net.core.somaxconn`.
    socket.listen(i32::MAX)?;
    Ok(socket.into())
}

fn bind(address: SocketAddr, reuse_port: bool) -> io::Result<Socket> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None) {
        Err(error)
            if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                && address.ip().is_unspecified()
                && address.is_ipv6() =>
        {
            return bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), reuse_port);
        }
        made => made?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(reuse_port)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
