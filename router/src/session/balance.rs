//! Load balancing for requests without a session or affinity: picks the less busy of two random endpoints, and avoids
//! endpoints that failed recently.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use super::caller::{Caller, EligibleEndpoints};
use crate::snapshot::{Endpoint, EndpointSet, Load};

const INITIAL_BACKOFF_MS: u64 = 1_000;
const MAX_BACKOFF_MS: u64 = 30_000;
/// The number of random draws before falling back to a scan of all endpoints.
const DRAWS: usize = 8;

impl Load {
    /// Records a response from the endpoint, which ends any backoff.
    pub fn succeeded(&self) {
        // Read before writing, so that the common case does not write to a cache line that all workers read.
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
            self.avoid_until.store(0, Relaxed);
        }
    }

    /// Records a refused or broken connection. New traffic avoids the endpoint for a backoff that doubles each time.
    pub fn failed(&self, now_ms: u64) {
        // Failures during a backoff do not extend it, so concurrent failures count once.
        if self.avoided(now_ms) {
            return;
        }
        let earlier = self.failures.fetch_add(1, Relaxed);
        let backoff = (INITIAL_BACKOFF_MS << earlier.min(16)).min(MAX_BACKOFF_MS);
        self.avoid_until.store(now_ms.saturating_add(backoff), Relaxed);
    }

    fn avoided(&self, now_ms: u64) -> bool {
        // The upper bound ends a backoff that began before the clock was set back.
        (1..=2 * MAX_BACKOFF_MS).contains(&self.avoid_until.load(Relaxed).saturating_sub(now_ms))
    }
}

/// In order of preference. An endpoint is used only if no other has better health.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    Healthy,
    Failing,
    /// As with kube-proxy, a terminating pod that still serves is better than an error.
    Terminating,
}

/// An endpoint of `pool` that the caller can reach and that is not in `tried`.
pub fn pick<'s>(pool: &'s EndpointSet, caller: &Caller, tried: &[SocketAddr]) -> Option<&'s Endpoint> {
    let eligible = EligibleEndpoints { pool, caller, tried };
    if pool.endpoints.len() <= 1 {
        return eligible.at(0);
    }
    let (first, second) = draw_two(eligible).or_else(|| scan_for_two(eligible))?;
    let in_flight = |endpoint: &Endpoint| endpoint.load.in_flight.load(Relaxed);
    Some(if in_flight(second) < in_flight(first) { second } else { first })
}

fn health(endpoint: &Endpoint, caller: &Caller) -> Health {
    if !endpoint.ready {
        Health::Terminating
    } else if endpoint.load.avoided(caller.now_ms) {
        Health::Failing
    } else {
        Health::Healthy
    }
}

/// Draws two different healthy pods in constant time.
fn draw_two<'s>(eligible: EligibleEndpoints<'s, '_>) -> Option<(&'s Endpoint, &'s Endpoint)> {
    let mut draws = (0..DRAWS)
        .filter_map(|_| eligible.at(fastrand::usize(..eligible.pool.endpoints.len())))
        .filter(|endpoint| health(endpoint, eligible.caller) == Health::Healthy);
    let first = draws.next()?;
    Some((first, draws.find(|second| second.pod != first.pod)?))
}

/// Scans for two random pods with the best available health. Returns the same pod twice if there is only one.
fn scan_for_two<'s>(eligible: EligibleEndpoints<'s, '_>) -> Option<(&'s Endpoint, &'s Endpoint)> {
    let mut ranked = eligible.pods().map(|endpoint| ((health(endpoint, eligible.caller), fastrand::u32(..)), endpoint));
    let mut first = ranked.next()?;
    let mut second = None;
    for mut next in ranked {
        if next.0 < first.0 {
            std::mem::swap(&mut first, &mut next);
        }
        if second.is_none_or(|(rank, _)| next.0 < rank) {
            second = Some(next);
        }
    }
    let ((best, _), first) = first;
    Some((first, second.filter(|((health, _), _)| *health == best).map_or(first, |(_, second)| second)))
}
