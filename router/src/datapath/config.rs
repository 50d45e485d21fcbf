//! The part of a snapshot that the datapath needs, and the changes to it that the proxy process sends to the agent.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::HashMap;
use serde::{Deserialize, Serialize};

use crate::routing::snapshot::{BypassPolicies, BypassPolicy, Callers, EndpointSet, LocalPod, Reconnect, Snapshot};

/// Each part keeps its `Arc` while it is unchanged, so it is cheap to compare.
#[derive(Clone, Default)]
pub(crate) struct Config {
    pub(super) pods: Arc<Vec<LocalPod>>,
    pub(super) routed: Arc<HashMap<SocketAddr, Callers>>,
    pub(super) policies: BypassPolicies,
    pub(super) affinity: HashMap<SocketAddr, Arc<AffinityPort>>,
}

/// A port of a Service with source-IP affinity.
#[derive(Serialize, Deserialize)]
pub(super) struct AffinityPort {
    /// `namespace/name`.
    pub name: String,
    pub service: u64,
    pub timeout: Option<Duration>,
    /// The endpoints that the hook may choose, each pod once.
    pub members: Vec<(u64, SocketAddr)>,
    #[serde(skip)]
    made_from: Weak<EndpointSet>,
}

/// Applying a change twice does no harm.
#[derive(Serialize, Deserialize)]
pub(crate) struct ConfigChange {
    pods: Option<Arc<Vec<LocalPod>>>,
    routed: MapChange<Callers>,
    policies: MapChange<BypassPolicy>,
    affinity: MapChange<Arc<AffinityPort>>,
}

/// `None` removes the address.
type MapChange<T> = Vec<(SocketAddr, Option<T>)>;

impl Config {
    /// Shares with `previous` what has not changed.
    pub(crate) fn of(snapshot: &Snapshot, previous: &Self) -> Self {
        let port = |(&address, &set)| {
            let set = snapshot.endpoint_set(set);
            let known = previous.affinity.get(&address).filter(|port| port.made_from.as_ptr() == Arc::as_ptr(set));
            (address, known.cloned().unwrap_or_else(|| Arc::new(AffinityPort::new(set, address))))
        };
        let plan = &snapshot.plan;
        Self {
            pods: plan.pods.clone(),
            routed: plan.routed.clone(),
            policies: plan.policies.clone(),
            affinity: plan.pinned.iter().map(port).collect(),
        }
    }

    /// `None` if the port has no route for callers in `namespace`.
    pub(super) fn reconnect(&self, address: &SocketAddr, namespace: &str) -> Option<Reconnect> {
        let mode = || self.policies.get(address).copied().unwrap_or_default().reconnect;
        self.routed.get(address)?.includes(namespace).then(mode)
    }

    pub(crate) fn change_since(&self, before: &Self) -> ConfigChange {
        let pods = (!Arc::ptr_eq(&self.pods, &before.pods)).then(|| self.pods.clone());
        let routed = match Arc::ptr_eq(&self.routed, &before.routed) {
            true => Vec::new(),
            false => difference(&before.routed, &self.routed, Callers::eq),
        };
        let policies = difference(&before.policies, &self.policies, BypassPolicy::eq);
        ConfigChange { pods, routed, policies, affinity: difference(&before.affinity, &self.affinity, Arc::ptr_eq) }
    }

    pub(crate) fn apply(&mut self, change: ConfigChange) {
        if let Some(pods) = change.pods {
            self.pods = pods;
        }
        if !change.routed.is_empty() {
            patch(Arc::make_mut(&mut self.routed), change.routed);
        }
        if !change.policies.is_empty() {
            patch(Arc::make_mut(&mut self.policies), change.policies);
        }
        patch(&mut self.affinity, change.affinity);
    }
}

impl ConfigChange {
    pub(crate) fn is_empty(&self) -> bool {
        self.pods.is_none() && self.routed.is_empty() && self.policies.is_empty() && self.affinity.is_empty()
    }
}

impl AffinityPort {
    fn new(set: &Arc<EndpointSet>, address: SocketAddr) -> Self {
        let usable = set.endpoints.iter().filter(|endpoint| {
            // The hook keeps a client only on a pod that it may also give new ones to.
            endpoint.keeps_clients()
                && !endpoint.distant
                && (endpoint.on_this_node || !set.local_only)
                && endpoint.address.is_ipv4() == address.is_ipv4()
        });
        let mut members: Vec<_> = usable.map(|endpoint| (endpoint.pod.0, endpoint.address)).collect();
        members.dedup_by_key(|(pod, _)| *pod);
        let name = format!("{}/{}", set.namespace, set.name);
        Self { name, service: set.service.0, timeout: set.client_ip, members, made_from: Arc::downgrade(set) }
    }
}

fn difference<T: Clone>(
    before: &HashMap<SocketAddr, T>,
    after: &HashMap<SocketAddr, T>,
    same: impl Fn(&T, &T) -> bool,
) -> MapChange<T> {
    changed_addresses(before, after, same).map(|address| (address, after.get(&address).cloned())).collect()
}

/// The addresses that were removed, added or changed.
pub(super) fn changed_addresses<'a, T>(
    before: &'a HashMap<SocketAddr, T>,
    after: &'a HashMap<SocketAddr, T>,
    same: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = SocketAddr> {
    let removed = before.keys().filter(|address| !after.contains_key(address));
    let changed = after.iter().filter(move |(address, new)| before.get(address).is_none_or(|old| !same(old, new)));
    removed.chain(changed.map(|(address, _)| address)).copied()
}

fn patch<T>(map: &mut HashMap<SocketAddr, T>, change: MapChange<T>) {
    for (address, entry) in change {
        match entry {
            Some(entry) => map.insert(address, entry),
            None => map.remove(&address),
        };
    }
}
