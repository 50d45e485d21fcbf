//! The `sockops` hook, which records each proxied connection's original destination for the router.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB;
use aya_ebpf::helpers::{bpf_get_netns_cookie, bpf_ktime_get_ns};
use aya_ebpf::programs::SockOpsContext;
use aya_log_ebpf::warn;
use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::layout::*;

use crate::context::{field, ip6};
use crate::maps::*;

/// Records the original destination of a connection to a router's listener in `FLOWS`.
///
/// This runs before the handshake's last segment is sent, and so before `accept` can return. The router removes
/// the entry as it reads it: removal on close would lose a client that writes and closes before it is accepted.
#[inline(always)]
pub fn record_flow(context: &SockOpsContext) {
    let ops = context.ops;
    if field!(ops, op) != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB {
        return;
    }
    let socket = field!(ops, __bindgen_anon_2.sk);
    if socket.is_null() {
        return;
    }
    let Some(redirect) = stored(&REDIRECTS, socket).filter(|redirect| redirect.proxied != 0) else { return };
    let listener_port = u32::from_be(field!(ops, remote_port));
    if listener_port != redirect.actual.port {
        return;
    }
    // Read both families first. The compiler would merge two branches into one read at a variable offset, which the
    // verifier rejects.
    let ipv4 = Ip::v4(field!(ops, local_ip4));
    let ipv6 = ip6!(ops, local_ip6);
    let ip = if redirect.actual.ip.is_v4() { ipv4 } else { ipv6 };
    // SAFETY: the helpers take the program's context, and nothing.
    let (netns, opened) = unsafe { (bpf_get_netns_cookie(context.as_ptr()), bpf_ktime_get_ns()) };
    let key = FlowKey { netns, client: Address { ip, port: field!(ops, local_port) }, listener_port };
    let waiting = found(FLOWS.get_ptr(key)).map_or(0, |earlier| earlier.waiting) + 1;
    if let Err(error) = FLOWS.insert(key, Flow { opened, dialled: redirect.dialled, waiting }, 0) {
        count(Counter::FlowLost);
        warn!(context, "a connection will be closed: its destination could not be recorded (error {})", error);
    }
}
