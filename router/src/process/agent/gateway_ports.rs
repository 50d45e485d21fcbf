//! The Gateways' listeners. The agent keeps them open, so that the kernel queues connections while no proxy runs.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;

use ahash::{HashMap, HashSet};
use socket2::{Domain, Socket, Type};

#[derive(Default)]
pub struct GatewayPorts(HashMap<SocketAddr, TcpListener>);

impl GatewayPorts {
    /// The listener on `address`, which is opened unless it is open.
    pub fn listener(&mut self, address: SocketAddr) -> io::Result<OwnedFd> {
        let listener = match self.0.entry(address) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(listen(address)?),
        };
        listener.try_clone().map(OwnedFd::from)
    }

    pub fn keep_only(&mut self, addresses: Vec<SocketAddr>) {
        let addresses: HashSet<_> = addresses.into_iter().collect();
        self.0.retain(|address, _| addresses.contains(address));
    }
}

/// Shares the port with another router, as an upgrade needs.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None) {
        Err(error)
            if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                && address.ip().is_unspecified()
                && address.is_ipv6() =>
        {
            return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        made => made?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    // The kernel cuts this down to `net.core.somaxconn`.
    socket.listen(i32::MAX)?;
    Ok(socket.into())
}
