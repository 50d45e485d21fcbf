//! The routers' pods, divided into the groups that become EndpointSlices. All Gateways share the groups.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::rc::Rc;

use k8s_openapi::api::core::v1::{ObjectReference, Pod};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointConditions};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::config::resources::Kind;
use crate::kubernetes::Context;
use crate::kubernetes::api::{Collection, RawObject};
use crate::process::controller::options::Options;

/// The most nodes in an average slice. A router's change rewrites one slice of each Gateway, so this bounds the bytes.
const NODES_PER_SLICE: usize = 100;
/// The API server's limit. Old routers can reach it, since each upgrade may leave one draining on every node.
const MAX_ENDPOINTS: usize = 1000;
const FAMILIES: [&str; 2] = ["IPv4", "IPv6"];

#[derive(Debug, PartialEq)]
pub struct RouterPod {
    reference: ObjectReference,
    pub node: String,
    addresses: Vec<IpAddr>,
    serving: bool,
    terminating: bool,
}

impl RouterPod {
    pub fn collection(cx: &Context, options: &Options) -> Collection {
        Collection::of(Kind::Pod).within(&cx.namespace).with_labels(&options.routers)
    }

    /// `None` for a pod that has no address, or whose address may be another pod's by now.
    pub fn read(raw: &RawObject) -> Option<Self> {
        let Pod { metadata, spec, status } = raw.typed()?;
        let status = status.filter(|status| !matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")))?;
        let addresses: Vec<_> = status.pod_ips?.iter().filter_map(|address| address.ip.parse().ok()).collect();
        if addresses.is_empty() {
            return None;
        }
        Some(Self {
            reference: ObjectReference {
                kind: Some("Pod".into()),
                namespace: metadata.namespace,
                name: metadata.name,
                uid: metadata.uid,
                ..ObjectReference::default()
            },
            node: spec?.node_name?,
            addresses,
            serving: status.conditions.iter().flatten().any(|it| it.type_ == "Ready" && it.status == "True"),
            terminating: metadata.deletion_timestamp.is_some(),
        })
    }

    pub fn is_ready(&self) -> bool {
        self.serving && !self.terminating
    }

    /// kube-proxy falls back on a terminating endpoint that still serves when its node has no other.
    fn endpoint(&self, family: &str) -> Option<Endpoint> {
        let address = self.addresses.iter().find(|address| address.is_ipv6() == (family == "IPv6"))?;
        Some(Endpoint {
            addresses: vec![address.to_string()],
            conditions: Some(EndpointConditions {
                ready: Some(self.is_ready()),
                serving: Some(self.serving),
                terminating: Some(self.terminating),
            }),
            node_name: Some(self.node.clone()),
            target_ref: Some(self.reference.clone()),
            ..Endpoint::default()
        })
    }
}

/// The endpoints of one slice.
pub struct Group {
    pub family: &'static str,
    pub index: usize,
    pub endpoints: Vec<Endpoint>,
    pub digest: u64,
}

/// The groups of each address family. `before` is the last result.
///
/// Their number is a power of two, so that endpoints move only into new slices or out of deleted ones. It follows the
/// nodes, not the pods, and shrinks late, because each change of it rewrites every slice.
pub fn groups(routers: &[Rc<RouterPod>], before: &[Group]) -> Vec<Group> {
    let nodes = routers.iter().map(|pod| &pod.node).collect::<ahash::HashSet<_>>().len();
    let needed = nodes.div_ceil(NODES_PER_SLICE).next_power_of_two();
    let count = (before.len() / FAMILIES.len()).clamp(needed, needed * 2);
    let mut groups = Vec::new();
    for family in FAMILIES {
        let mut members = vec![Vec::<Endpoint>::new(); count];
        // A node's old and new router share a slice, so that one write swaps them.
        for pod in routers {
            members[(xxh3_64(pod.node.as_bytes()) % count as u64) as usize].extend(pod.endpoint(family));
        }
        for (index, mut endpoints) in members.into_iter().enumerate() {
            if endpoints.len() > MAX_ENDPOINTS {
                endpoints.sort_by_key(|endpoint| endpoint.conditions.as_ref().and_then(|it| it.terminating));
                endpoints.truncate(MAX_ENDPOINTS);
            }
            groups.push(Group { family, index, digest: digest(&endpoints), endpoints });
        }
    }
    groups
}

/// A hash of the fields that we write.
pub fn digest(endpoints: &[Endpoint]) -> u64 {
    let mut hasher = Xxh3Default::new();
    for endpoint in endpoints {
        let uid = endpoint.target_ref.as_ref().map(|pod| &pod.uid);
        let conditions = endpoint.conditions.as_ref().map(|it| (it.ready, it.serving, it.terminating));
        (&endpoint.addresses, &endpoint.node_name, uid, conditions).hash(&mut hasher);
    }
    hasher.finish()
}
