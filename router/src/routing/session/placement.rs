//! Places a Learn session at a Gateway by the client's address, so that routers which share nothing agree on its pod.

use std::net::IpAddr;

use nodeway_ebpf::hash::score;

use crate::routing::RequestView;
use crate::routing::balance::caller::{Caller, EligibleEndpoints, Entrance};
use crate::routing::snapshot::Endpoint;

#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub address: IpAddr,
    /// The request has a value that this router does not know, and that another may have learned.
    has_value: bool,
}

impl Placement {
    /// `None` for a pod's request: all of those pass one router, and may be for many users.
    pub fn of(request: &RequestView, caller: &Caller, has_value: bool) -> Option<Self> {
        (caller.entrance != Entrance::Service).then(|| Self { address: request.source(), has_value })
    }

    /// A new session avoids a pod that is set aside. A value stays with the pod that probably gave it out, for as long as
    /// a known session would.
    pub fn endpoint<'s>(self, eligible: EligibleEndpoints<'s, '_>, key: u64) -> Option<&'s Endpoint> {
        let caller = eligible.caller;
        let is_avoided = |Endpoint { load, .. }: &Endpoint| match self.has_value {
            true => load.streak.is_too_long(caller.now_ms) || load.has_been_unreachable_for_long(caller),
            false => load.is_set_aside_for(caller),
        };
        let pods = eligible.pods_in(eligible.range_to_search(key));
        pods.max_by_key(|endpoint| (endpoint.ready, !is_avoided(endpoint), score(key, endpoint.pod.0)))
    }
}
