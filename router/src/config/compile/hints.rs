//! Reads the hints of `trafficDistribution` as kube-proxy does, for each IP family of a port on its own.

use std::net::IpAddr;

use ahash::HashSet;

use super::store::Shared;
use crate::config::resources::{EndpointSlice, Hints};

/// The addresses of the ready endpoints that callers on `node` should use only if no other will do.
pub fn distant(slices: &[&Shared<EndpointSlice>], node: &str, zone: Option<&str>) -> HashSet<IpAddr> {
    if !slices.iter().any(|slice| slice.spec.has_hints()) {
        return HashSet::default();
    }
    let none = Hints::default();
    let ready = slices.iter().flat_map(|slice| &slice.spec.endpoints).filter(|endpoint| endpoint.ready);
    let ready = ready.map(|endpoint| (endpoint.address, endpoint.hints.as_deref().unwrap_or(&none)));
    let (v4, v6) = ready.partition(|(address, _)| address.is_ipv4());
    let of_family = |family: Vec<_>| {
        not_hinted_for(node, &family, |hints| &hints.nodes)
            .or_else(|| not_hinted_for(zone?, &family, |hints| &hints.zones))
    };
    [v4, v6].into_iter().filter_map(of_family).flatten().collect()
}

/// `None` if these hints do not count: an endpoint lacks them, as during a change, or none is for `place`.
fn not_hinted_for(place: &str, ready: &[(IpAddr, &Hints)], names: fn(&Hints) -> &[Box<str>]) -> Option<Vec<IpAddr>> {
    let others = ready.iter().filter(|(_, hints)| names(hints).iter().all(|name| **name != *place));
    let others: Vec<_> = others.map(|(address, _)| *address).collect();
    (others.len() < ready.len() && ready.iter().all(|(_, hints)| !names(hints).is_empty())).then_some(others)
}
