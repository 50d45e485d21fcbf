//! Lists this node's pods, for the datapath and by address.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;

use super::store::{Shared, Store};
use super::{Mode, Options};
use crate::config::resources::{Labels, NodeId, Pod, Resource};
use crate::routing::snapshot::{DeclaredPorts, Exclusion, LocalPod, PodAtAddress};

/// Sorted by namespace and name.
pub fn local(store: &Store, options: &Options) -> Vec<LocalPod> {
    let mut pods = running_here(store, options);
    pods.sort_unstable_by_key(|pod| &pod.meta.key);
    let targets = target_ports(store, pods.iter().map(|pod| &*pod.meta.key.namespace));
    let local = pods.iter().map(|pod| {
        let namespace = &pod.meta.key.namespace;
        let opted_out = store.namespace_labels(namespace).is_some_and(Labels::opts_out);
        let service_targets = targets.get(&**namespace).cloned().unwrap_or_default();
        LocalPod {
            namespace: namespace.clone(),
            name: pod.meta.key.name.clone(),
            uid: cgroup_uid(pod, store),
            addresses: pod.spec.addresses.to_vec(),
            excluded: pod.spec.excluded.or(opted_out.then_some(Exclusion::NamespaceOptedOut)),
            ports: DeclaredPorts { own: pod.spec.ports.clone(), service_targets },
        }
    });
    local.collect()
}

/// Of two pods with one address, the newer has it: the other is still listed, and has lost its network.
pub fn by_address(store: &Store, options: &Options) -> HashMap<IpAddr, PodAtAddress> {
    let mut pods = running_here(store, options);
    pods.retain(|pod| !pod.spec.host_network);
    pods.sort_unstable_by_key(|pod| pod.meta.created);
    let mut found = HashMap::default();
    for pod in pods {
        let created = Some(pod.meta.created).filter(|created| *created != i64::MAX);
        let entry = PodAtAddress { id: pod.spec.id(&pod.meta.key), created };
        found.extend(pod.spec.addresses.iter().map(|address| (*address, entry)));
    }
    found
}

fn running_here<'a>(store: &'a Store, options: &Options) -> Vec<&'a Shared<Pod>> {
    let here = |node| options.is_this_node(node) || (node == NodeId::NONE && options.mode == Mode::Files);
    store.pods.all_valid().filter(|pod| !pod.spec.finished && here(pod.spec.node)).collect()
}

/// The uid by which the datapath finds the pod's cgroup. A mirror pod's claim to a static pod's uid is ignored if that
/// is a pod's own uid, or if another namespace claims it too.
fn cgroup_uid(pod: &Resource<Pod>, store: &Store) -> Option<ArcStr> {
    let own = pod.spec.uid.as_ref();
    let claimed = pod.spec.cgroup_uid.as_ref();
    let contests = |other: &Resource<Pod>| {
        other.spec.uid.as_ref() == claimed
            || (other.spec.cgroup_uid.as_ref() == claimed && other.meta.key.namespace != pod.meta.key.namespace)
    };
    if claimed != own && store.pods.all().any(|other| contests(other)) { own.cloned() } else { claimed.cloned() }
}

/// The sorted numeric `targetPort`s of the Services in each of `namespaces`.
///
/// Selectors are ignored, since avoiding a few more ports costs nothing. A named `targetPort` is a container's port.
fn target_ports<'a>(store: &Store, namespaces: impl Iterator<Item = &'a str>) -> HashMap<&'a str, Arc<[u16]>> {
    let mut targets: HashMap<_, BTreeSet<u16>> = namespaces.map(|namespace| (namespace, BTreeSet::new())).collect();
    for service in store.services.all_valid() {
        if let Some(ports) = targets.get_mut(&*service.meta.key.namespace) {
            ports.extend(service.spec.ports.iter().filter_map(|port| port.target));
        }
    }
    targets.into_iter().map(|(namespace, ports)| (namespace, ports.into_iter().collect())).collect()
}
