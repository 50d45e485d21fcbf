//! What happens to a connection that cannot go to a router: it bypasses Nodeway, or is refused if its Service says so.

use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::layout::*;

use crate::context::Call;
use crate::maps::*;

/// Why a connection is not redirected.
pub struct Unserved {
    pub reason: Counter,
    /// Whether the same connection could be redirected later.
    pub is_temporary: bool,
    /// The caller's own address, if it cannot reach loopback.
    pub local: Option<Ip>,
}

impl Unserved {
    #[inline(always)]
    pub fn for_now(reason: Counter) -> Self {
        Self { reason, is_temporary: true, local: None }
    }

    /// Refuses the connection or notes that it bypasses the router, and returns what to count.
    #[inline(always)]
    pub fn settle<const V6: bool>(self, call: &Call<V6>, original_dst: &Address, service: &Service) -> Counter {
        let netns = call.netns();
        let namespace = found(CALLERS.get_ptr(netns)).copied();
        if namespace == Some(EXEMPT) || !is_routed(original_dst, service, namespace.unwrap_or(EXEMPT)) {
            return self.reason;
        }
        if REFUSALS.get_ptr(original_dst).is_some() {
            // Nothing can listen on port 0, so the result is `ECONNREFUSED`. Rejecting the call would give `EPERM`.
            let loopback = if original_dst.ip.is_v4() { Ip::LOOPBACK_V4 } else { Ip::LOOPBACK_V6 };
            call.set_address(&Address { ip: self.local.unwrap_or(loopback), port: 0 });
            return Counter::Refused;
        }
        // A namespace that is not known yet is scanned when it is enrolled.
        if self.is_temporary && namespace.is_some() {
            let _ = BYPASSED.insert(netns, 0, 0);
        }
        self.reason
    }
}

/// Whether the port has a route for callers in the Kubernetes namespace with this hash.
#[inline(always)]
pub fn is_routed(original_dst: &Address, service: &Service, namespace: u64) -> bool {
    match service.routed {
        ROUTED_FOR_ALL => true,
        ROUTED_FOR_CONSUMERS => CONSUMERS.get_ptr(Consumer { namespace, service: *original_dst, zero: 0 }).is_some(),
        _ => false,
    }
}
