//! Finds the terminating pods whose address another pod has taken.
//!
//! A pod's address is free once its sandbox is gone, which can be long before its EndpointSlice says so. Requests for
//! its sessions would then reach the new pod.

use std::net::IpAddr;

use ahash::{HashMap, HashSet};
use arcstr::ArcStr;

use super::store::{Shared, Store};
use crate::config::resources::{EndpointSlice, ObjectKey, SliceEndpoint};
use crate::routing::snapshot::PodId;

/// Those of `listed` whose address belongs to one of `others` now, whether or not that one is ready yet.
pub fn among<'a>(
    listed: impl Iterator<Item = &'a SliceEndpoint>,
    others: impl Iterator<Item = &'a SliceEndpoint>,
) -> HashSet<PodId> {
    let mut terminating: HashMap<IpAddr, Vec<PodId>> = HashMap::default();
    for endpoint in listed.filter(|endpoint| endpoint.terminating && names_a_pod(endpoint)) {
        terminating.entry(endpoint.address).or_default().push(endpoint.pod);
    }
    let mut replaced = HashSet::default();
    if terminating.is_empty() {
        return replaced;
    }
    for other in others.filter(|other| !other.terminating && names_a_pod(other)) {
        replaced.extend(terminating.get(&other.address).into_iter().flatten().filter(|pod| **pod != other.pod));
    }
    replaced
}

/// The replaced pods of a slice, for its port `port`.
///
/// The new pod may belong to any Service of the namespace, such as a canary's, but must have the same port: pods on a
/// node's own network share their address. Other namespaces do not count, so that no tenant can end another's sessions.
pub fn in_slice(slice: &Shared<EndpointSlice>, port: u16, store: &Store) -> HashSet<PodId> {
    let others = store.slices.all_valid().filter(|other| {
        other.meta.key.namespace == slice.meta.key.namespace && other.spec.ports.iter().any(|(_, own)| *own == port)
    });
    among(slice.spec.serving(), others.flat_map(|other| &other.spec.endpoints))
}

/// The Services whose terminating pods a change to these slices may replace, or bring back.
pub fn affected_by<'a>(changed: &'a [Shared<EndpointSlice>], store: &'a Store) -> impl Iterator<Item = &'a ObjectKey> {
    let addresses_of = |slice: &'a Shared<EndpointSlice>| {
        slice.spec.endpoints.iter().map(|endpoint| (&slice.meta.key.namespace, endpoint.address))
    };
    let mut addresses: HashSet<(&ArcStr, IpAddr)> = HashSet::default();
    if store.draining_slices.all().len() > 0 {
        addresses.extend(changed.iter().flat_map(addresses_of));
    }
    let affected =
        store.draining_slices.all().filter(move |slice| addresses_of(slice).any(|it| addresses.contains(&it)));
    affected.filter_map(|slice| slice.spec.service.as_ref())
}

/// An endpoint without a `targetRef` may be any pod, the terminating one too.
fn names_a_pod(endpoint: &SliceEndpoint) -> bool {
    endpoint.pod != PodId::at(endpoint.address)
}
