//! Lists this node's pods for the datapath.

use super::store::Store;
use super::{Mode, Options};
use crate::resources::Labels;
use crate::snapshot::{Exclusion, LocalPod};

/// Sorted by namespace and name.
pub fn local(store: &Store, options: &Options) -> Vec<LocalPod> {
    let here = |node: Option<&str>| options.is_this_node(node) || (node.is_none() && options.mode == Mode::Files);
    let mut pods: Vec<_> =
        store.pods.all_valid().filter(|pod| !pod.spec.finished && here(pod.spec.node.as_deref())).collect();
    pods.sort_unstable_by_key(|pod| &pod.meta.key);
    let local = pods.into_iter().map(|pod| {
        let opted_out = store.namespace_labels(&pod.meta.key.namespace).is_some_and(Labels::opts_out);
        LocalPod {
            namespace: pod.meta.key.namespace.clone(),
            name: pod.meta.key.name.clone(),
            uid: pod.spec.cgroup_uid.clone(),
            addresses: pod.spec.addresses.to_vec(),
            excluded: pod.spec.excluded.or(opted_out.then_some(Exclusion::NamespaceOptedOut)),
        }
    });
    local.collect()
}
