//! Hands a shared Gateway port to the other router before this one closes its socket.
//!
//! The kernel spreads new connections over the sockets that share a port, and resets those that are queued on one
//! when it closes. A one-instruction filter names, by its place in the group, the socket that gets them all. With no
//! socket in that place the kernel ignores the filter.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt::AttachReusePortCbpf};
use socket2::{Domain, Socket, Type};

use crate::proxy::ProxyListener;

const PROBE_WAIT: Duration = Duration::from_millis(100);

/// The older of two routers is first in the group, and is usually the one that leaves. A socket cannot ask for its
/// place, so we send everything to the second and see whether a connection of our own comes back to us.
pub fn prefer_the_other_router(socket: &TcpListener, listener: &ProxyListener) {
    let steered = send_all_to(socket, 1).and_then(|()| match comes_to_us(socket, listener)? {
        true => send_all_to(socket, 0),
        false => Ok(()),
    });
    if let Err(error) = steered {
        tracing::warn!("cannot steer new connections away from {listener}: {error}");
    }
}

fn send_all_to(socket: &TcpListener, place: u32) -> io::Result<()> {
    let mut filter = [libc::sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: place }];
    Ok(setsockopt(socket, AttachReusePortCbpf, &libc::sock_fprog { len: 1, filter: filter.as_mut_ptr() })?)
}

fn comes_to_us(socket: &TcpListener, listener: &ProxyListener) -> io::Result<bool> {
    let mut address = socket.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let probe = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    probe.bind(&SocketAddr::new(address.ip(), 0).into())?;
    listener.expect_probe(probe.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData)?);
    probe.connect_timeout(&address.into(), PROBE_WAIT)?;
    let give_up = Instant::now() + PROBE_WAIT;
    while !listener.probe_arrived() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(listener.probe_arrived())
}
