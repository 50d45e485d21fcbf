//! The context of a socket call, for either family.
//!
//! The verifier allows only whole fields at fixed offsets. Volatile access keeps the compiler from merging them.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_sock;
use aya_ebpf::helpers::bpf_get_netns_cookie;
use aya_ebpf::programs::SockAddrContext;
use nodeway_ebpf::address::{Address, Ip};

/// Reads a field through a pointer that the kernel gave.
macro_rules! field {
    ($pointer:expr, $($field:tt)+) => {{
        let pointer = $pointer;
        // SAFETY: the verifier checks each access through such a pointer.
        unsafe { (&raw const (*pointer).$($field)+).read_volatile() }
    }};
}
pub(crate) use field;

/// Reads an IPv6 address, word by word.
macro_rules! ip6 {
    ($pointer:expr, $field:ident) => {
        Ip([
            field!($pointer, $field[0]),
            field!($pointer, $field[1]),
            field!($pointer, $field[2]),
            field!($pointer, $field[3]),
        ])
    };
}
pub(crate) use ip6;

/// `V6` is the family of the socket, whose address may still be IPv4-mapped.
pub struct Call<const V6: bool>(pub SockAddrContext);

impl<const V6: bool> Call<V6> {
    #[inline(always)]
    pub fn as_ptr(&self) -> *mut c_void {
        self.0.sock_addr.cast()
    }

    #[inline(always)]
    pub fn is_tcp(&self) -> bool {
        const IPPROTO_TCP: u32 = 6;
        field!(self.0.sock_addr, protocol) == IPPROTO_TCP
    }

    #[inline(always)]
    pub fn is_mptcp(&self) -> bool {
        const IPPROTO_MPTCP: u32 = 262;
        field!(self.0.sock_addr, protocol) == IPPROTO_MPTCP
    }

    /// The socket's own address. Its IP and its port are each zero until they are bound.
    #[inline(always)]
    pub fn local(&self) -> Address {
        let socket = self.socket();
        let ip = if V6 { ip6!(socket, src_ip6) } else { Ip::v4(field!(socket, src_ip4)) };
        Address { ip, port: field!(socket, src_port) }
    }

    /// The address that the socket is really connected to.
    #[inline(always)]
    pub fn remote(&self) -> Address {
        let socket = self.socket();
        let ip = if V6 { ip6!(socket, dst_ip6) } else { Ip::v4(field!(socket, dst_ip4)) };
        Address { ip, port: u16::from_be(field!(socket, dst_port)).into() }
    }

    #[inline(always)]
    pub fn socket(&self) -> *mut bpf_sock {
        field!(self.0.sock_addr, __bindgen_anon_1.sk)
    }

    #[inline(always)]
    pub fn netns(&self) -> u64 {
        // SAFETY: the helper takes the program's context.
        unsafe { bpf_get_netns_cookie(self.as_ptr()) }
    }

    /// The address that the app passed to `connect`, or that `getpeername` or `getsockname` is about to return.
    #[inline(always)]
    pub fn address(&self) -> Address {
        let call = self.0.sock_addr;
        let ip = if V6 { ip6!(call, user_ip6) } else { Ip::v4(field!(call, user_ip4)) };
        Address { ip, port: u16::from_be(field!(call, user_port) as u16).into() }
    }

    #[inline(always)]
    pub fn set_address(&self, Address { ip: Ip(words), port }: &Address) {
        let call = self.0.sock_addr;
        // SAFETY: these are the fields that the kernel lets a hook of this family write.
        unsafe {
            if V6 {
                (&raw mut (*call).user_ip6[0]).write_volatile(words[0]);
                (&raw mut (*call).user_ip6[1]).write_volatile(words[1]);
                (&raw mut (*call).user_ip6[2]).write_volatile(words[2]);
                (&raw mut (*call).user_ip6[3]).write_volatile(words[3]);
            } else {
                (&raw mut (*call).user_ip4).write_volatile(words[3]);
            }
            (&raw mut (*call).user_port).write_volatile((*port as u16).to_be().into());
        }
    }
}
