//! The routers' pods, divided into the groups that become EndpointSlices. All Gateways share the groups.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::rc::Rc;

use serde_json::{Value, json};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::source::cluster::json::{is_terminating, items, name, namespace, text};

/// The most nodes in an average slice. A router's change rewrites one slice of each Gateway, so this bounds the bytes.
const NODES_PER_SLICE: usize = 100;
const FAMILIES: [&str; 2] = ["IPv4", "IPv6"];

#[derive(Debug, PartialEq)]
pub struct RouterPod {
    namespace: String,
    name: String,
    uid: String,
    node: String,
    addresses: Vec<IpAddr>,
    serving: bool,
    terminating: bool,
}

impl RouterPod {
    /// `None` for a pod that has no address, or whose address may be another pod's by now.
    pub fn read(pod: Value) -> Option<Self> {
        let status = &pod["status"];
        let addresses: Vec<_> = items(&status["podIPs"]).iter().filter_map(|it| text(&it["ip"]).parse().ok()).collect();
        let finished = matches!(text(&status["phase"]), "Succeeded" | "Failed");
        (!finished && !addresses.is_empty()).then(|| Self {
            namespace: namespace(&pod).to_owned(),
            name: name(&pod).to_owned(),
            uid: text(&pod["metadata"]["uid"]).to_owned(),
            node: text(&pod["spec"]["nodeName"]).to_owned(),
            addresses,
            serving: items(&status["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True"),
            terminating: is_terminating(&pod),
        })
    }

    /// kube-proxy falls back on a terminating endpoint that still serves when its node has no other.
    fn endpoint(&self, family: &str) -> Option<Value> {
        let address = self.addresses.iter().find(|address| address.is_ipv6() == (family == "IPv6"))?;
        let ready = self.serving && !self.terminating;
        Some(json!({
            "addresses": [address],
            "conditions": {"ready": ready, "serving": self.serving, "terminating": self.terminating},
            "nodeName": self.node,
            "targetRef": {"kind": "Pod", "namespace": self.namespace, "name": self.name, "uid": self.uid},
        }))
    }
}

/// The endpoints of one slice.
pub struct Group {
    pub family: &'static str,
    pub index: usize,
    pub endpoints: Vec<Value>,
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
    let of_family = |family| {
        let mut members = vec![Vec::new(); count];
        // A node's old and new router share a slice, so that one write swaps them.
        for pod in routers {
            members[(xxh3_64(pod.node.as_bytes()) % count as u64) as usize].extend(pod.endpoint(family));
        }
        let group =
            move |(index, endpoints): (_, Vec<_>)| Group { family, index, digest: digest(&endpoints), endpoints };
        members.into_iter().enumerate().map(group)
    };
    FAMILIES.into_iter().flat_map(of_family).collect()
}

/// A hash of the fields that we write, whatever their order.
pub fn digest(endpoints: &[Value]) -> u64 {
    let mut hasher = Xxh3Default::new();
    for endpoint in endpoints {
        [&endpoint["addresses"], &endpoint["nodeName"], &endpoint["targetRef"]["uid"]].hash(&mut hasher);
        ["ready", "serving", "terminating"].map(|condition| &endpoint["conditions"][condition]).hash(&mut hasher);
    }
    hasher.finish()
}
