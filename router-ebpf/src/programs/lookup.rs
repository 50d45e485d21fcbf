//! Finds a TCP socket in the caller's network namespace by its addresses.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, bpf_sock};
use aya_ebpf::helpers::{bpf_sk_lookup_tcp, bpf_sk_release};
use nodeway_ebpf::address::Address;

use crate::context::Call;

/// Reads the socket that would receive a segment from `remote` to `local`: a connected one, or else a listener.
///
/// `local` decides the address family.
#[inline(always)]
pub fn with_socket<const V6: bool, T>(
    call: &Call<V6>,
    local: &Address,
    remote: &Address,
    read: impl FnOnce(*mut bpf_sock) -> Option<T>,
) -> Option<T> {
    // A `bpf_sock_tuple` is the source address, the destination address, and a word with both ports.
    let ports = u32::from((remote.port as u16).to_be()) | u32::from((local.port as u16).to_be()) << 16;
    let (words, size) = match (remote.ip.0, local.ip.0) {
        ([.., from], [.., to]) if local.ip.is_v4() => ([from, to, ports, 0, 0, 0, 0, 0, 0], 12),
        ([a, b, c, d], [e, f, g, h]) => ([a, b, c, d, e, f, g, h, ports], 36),
    };
    let mut tuple = MaybeUninit::<[u32; 9]>::uninit();
    // SAFETY: the helper reads `size` bytes of the tuple, which is written first.
    let socket = unsafe {
        // Written word by word, because the compiler would otherwise call `memset`, which is a byte loop here.
        for (at, word) in words.into_iter().enumerate() {
            tuple.as_mut_ptr().cast::<u32>().add(at).write_volatile(word);
        }
        bpf_sk_lookup_tcp(call.as_ptr(), tuple.as_mut_ptr().cast(), size, BPF_F_CURRENT_NETNS as u64, 0)
    };
    if socket.is_null() {
        return None;
    }
    let result = read(socket);
    // SAFETY: the lookup took a reference to the socket, which is released once.
    unsafe { bpf_sk_release(socket.cast()) };
    result
}
