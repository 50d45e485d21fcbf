//! Bounded load: sends a hashed key on to its next pod while its own has too many requests in flight.

use std::sync::atomic::Ordering::Relaxed;

use nodeway_ebpf::hash::score;

use crate::routing::balance::caller::EligibleEndpoints;
use crate::routing::session_config::MaxLoad;
use crate::routing::snapshot::Endpoint;

impl MaxLoad {
    /// `own` if it is within the bound, and else the pod within it that has the highest score for `key`. That is the
    /// order of rendezvous hashing, so the overflow of one key keeps to few pods.
    pub(super) fn endpoint<'s>(
        self,
        own: &'s Endpoint,
        eligible: EligibleEndpoints<'s, '_>,
        key: u64,
        follows_hints: bool,
    ) -> &'s Endpoint {
        let in_flight = |endpoint: &Endpoint| u64::from(endpoint.load.in_flight.load(Relaxed));
        if in_flight(own) == 0 {
            return own;
        }
        // A pod that fails at once looks idle. It must neither lower the mean nor get the overflow.
        let can_take_over = |other: &&Endpoint| {
            other.pod != own.pod
                && other.ready
                && !(follows_hints && other.distant && !own.distant)
                && !other.load.is_set_aside_for(eligible.caller)
        };
        let others = || eligible.pods().filter(can_take_over);
        let (pods, total) = others().fold((1, in_flight(own)), |(pods, total), it| (pods + 1, total + in_flight(it)));
        let has_room = |endpoint: &&Endpoint| self.allows(in_flight(endpoint), total, pods);
        if has_room(&own) {
            return own;
        }
        others().filter(has_room).max_by_key(|other| score(key, other.pod.0)).unwrap_or(own)
    }
}
