//! `getpeername` and `getsockname` on a redirected socket return what they would on a direct connection.

use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::layout::*;

use crate::context::Call;
use crate::lookup::with_socket;
use crate::maps::*;

/// Makes `getpeername` return the Service's address.
#[inline(always)]
pub fn show_original_dst<const V6: bool>(call: &Call<V6>) {
    if let Some(redirect) = redirect_of(call) {
        call.set_address(&redirect.dialled);
    }
}

/// Makes `getsockname` return the pod's address in place of the loopback address that the kernel chose.
#[inline(always)]
pub fn show_pod_address<const V6: bool>(call: &Call<V6>) {
    let local = call.address();
    // A proxied socket's peer is loopback, so any other local address is one that the app bound.
    if local.ip != Ip::LOOPBACK_V4 && local.ip != Ip::LOOPBACK_V6 {
        return;
    }
    if redirect_of(call).is_none_or(|redirect| redirect.proxied == 0) {
        return;
    }
    let netns = call.netns();
    // Any router's entry will do, even with an expired lease: they all hold the same addresses.
    for slot in 0..SLOTS {
        let Some(pod) = found(PODS.get_ptr(PodKey { netns, slot: slot as u64 })) else { continue };
        let ip = if local.ip.is_v4() { pod.ipv4 } else { pod.ipv6 };
        if ip != Ip::NONE {
            call.set_address(&Address { ip, port: local.port });
            return;
        }
    }
}

/// How the connect hook redirected the socket's current connection, if it did.
#[inline(always)]
fn redirect_of<const V6: bool>(call: &Call<V6>) -> Option<Redirect> {
    let remote = call.remote();
    let redirect = if call.is_mptcp() {
        // The connect hook ran on the first subflow, which is a TCP socket with the same addresses.
        with_socket(call, &call.local(), &remote, |subflow| stored(&REDIRECTS, subflow).copied())?
    } else {
        *stored(&REDIRECTS, call.socket())?
    };
    // The socket may since have been connected to another address.
    (redirect.actual == remote).then_some(redirect)
}
