//! Applies pods' drain labels to their endpoints.

use ahash::HashSet;
use arcstr::ArcStr;

use super::store::Store;
use crate::config::resources::{Kind, ObjectKey};
use crate::routing::snapshot::{Drain, Endpoint, PodId};

/// Makes the labelled pods of one backend unready, unless that would leave it no ready pod.
pub fn apply(store: &Store, namespace: &ArcStr, endpoints: &mut [Endpoint]) {
    if store.drain_labels.is_empty() && store.labelled_pods.all().len() == 0 {
        return;
    }
    let labels: Vec<_> = endpoints.iter().map(|endpoint| label_of(store, namespace, endpoint)).collect();
    if !endpoints.iter().zip(&labels).any(|(endpoint, label)| endpoint.ready && label.is_none()) {
        return;
    }
    for (endpoint, label) in endpoints.iter_mut().zip(labels) {
        // A terminating pod keeps its sessions anyway.
        endpoint.drain = label.filter(|drain| endpoint.ready || *drain == Drain::Evict);
        endpoint.ready &= label.is_none();
    }
}

fn label_of(store: &Store, namespace: &ArcStr, endpoint: &Endpoint) -> Option<Drain> {
    let key = ObjectKey { kind: Kind::Pod, namespace: namespace.clone(), name: endpoint.name.clone()? };
    let label = store.drain_labels.get(&key).copied().or_else(|| store.labelled_pods.valid(&key)?.spec.drain)?;
    // A slice that is written by hand may name a pod without its uid.
    let ids = [label.pod.unwrap_or(endpoint.pod), PodId::named(&format!("{namespace}/{}", key.name))];
    let is_same = |id: &PodId| [*id, id.with_port(endpoint.address.port())].contains(&endpoint.pod);
    ids.iter().any(is_same).then_some(label.drain)
}

/// The Services that list any of these pods.
pub fn services_of<'a>(pods: &'a HashSet<ObjectKey>, store: &'a Store) -> Vec<&'a ObjectKey> {
    if pods.is_empty() {
        return Vec::new();
    }
    let names: HashSet<_> = pods.iter().map(|pod| (&pod.namespace, &pod.name)).collect();
    let listing = store.slices.all().filter(|slice| {
        let mut listed = slice.spec.endpoints.iter().filter_map(|endpoint| endpoint.name.as_ref());
        listed.any(|name| names.contains(&(&slice.meta.key.namespace, name)))
    });
    listing.filter_map(|slice| slice.spec.service.as_ref()).collect()
}
