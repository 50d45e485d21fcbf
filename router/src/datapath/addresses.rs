//! Lists the IP addresses of a network namespace.
//!
//! `getifaddrs` also lists the devices, for which it waits on the kernel's RTNL lock. While many pods start, their CNI
//! plugins hold that lock for seconds on end, and the pods would be enrolled late. From Linux 6.9, a request for the
//! addresses of one family takes no lock.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use rustix::net::{self, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The most that the kernel puts in one datagram of a dump.
const DATAGRAM_BYTES: usize = 32 << 10;

/// The addresses in this thread's namespace, except loopback and IPv6 link-local ones. Those of one family are in the
/// order of their devices.
pub fn current() -> io::Result<Vec<IpAddr>> {
    // The kernel replies within the call that sends or receives, so a read that would block is an error.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(net::AddressFamily::NETLINK, SocketType::DGRAM, flags, None)?;
    let mut addresses = list(&socket, AddressFamily::Inet)?;
    addresses.extend(list(&socket, AddressFamily::Inet6)?);
    addresses.retain(|ip| !ip.is_loopback() && !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()));
    Ok(addresses)
}

fn list(socket: &OwnedFd, family: AddressFamily) -> io::Result<Vec<IpAddr>> {
    net::send(socket, &request(family), SendFlags::empty())?;
    let mut addresses = Vec::new();
    let mut buffer = vec![0; DATAGRAM_BYTES];
    loop {
        let (length, _) = net::recv(socket, &mut *buffer, RecvFlags::empty())?;
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(rest).map_err(io::Error::other)?;
            rest = rest.get((reply.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
            match reply.payload {
                NetlinkPayload::Done(_) => return Ok(addresses),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                // A kernel that lacks the family answers with the addresses of all others.
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewAddress(it)) if it.header.family == family => {
                    addresses.extend(own_address(&it));
                }
                _ => {}
            }
        }
    }
}

fn request(family: AddressFamily) -> Vec<u8> {
    let mut wanted = AddressMessage::default();
    wanted.header.family = family;
    let mut message = NetlinkMessage::from(RouteNetlinkMessage::GetAddress(wanted));
    message.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// On a point-to-point device `Address` is the peer's, and `Local` is the namespace's own.
fn own_address(message: &AddressMessage) -> Option<IpAddr> {
    let mut address = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(ip) => return Some(*ip),
            AddressAttribute::Address(ip) => address = Some(*ip),
            _ => {}
        }
    }
    address
}
