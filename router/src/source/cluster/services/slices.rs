//! The EndpointSlices of a Gateway's Service. A selector cannot reach the routers, which are in another namespace.

use std::net::IpAddr;
use std::rc::Rc;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::manifest::short_hash;
use crate::source::cluster::json::{is_terminating, items, name, namespace, set, text};

const MANAGED_BY: &str = "endpointslice.kubernetes.io/managed-by";
const MANAGER: &str = "nodeway.dev";
/// The target average. Kubernetes allows 1,000 endpoints in a slice.
const ENDPOINTS_PER_SLICE: usize = 400;

pub fn selector() -> String {
    format!("{MANAGED_BY}={MANAGER}")
}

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

#[derive(Debug, PartialEq)]
pub enum Step {
    Create(Value),
    Replace(Value),
    Delete(Value),
}

/// The writes that reconcile the slices of `service`, ordered so that no endpoint is ever missing.
pub fn steps(service: &Value, all: &[Rc<Value>], routers: &[Rc<RouterPod>]) -> Vec<Step> {
    let uid = &service["metadata"]["uid"];
    let is_its = |slice: &&Value| items(&slice["metadata"]["ownerReferences"]).iter().any(|owner| owner["uid"] == *uid);
    let mut existing: Vec<_> = all.iter().map(Rc::as_ref).filter(is_its).collect();
    let (mut steps, mut replaced) = (Vec::new(), Vec::new());
    // With a power of two, endpoints move only into new slices or out of deleted ones.
    let count = routers.len().div_ceil(ENDPOINTS_PER_SLICE).next_power_of_two() as u64;
    for family in items(&service["spec"]["ipFamilies"]).iter().map(text) {
        for index in 0..count {
            let called = format!("{}-{}-{}-{index}", name(service), short_hash(text(uid)), family.to_ascii_lowercase());
            // A node's old and new router share a slice, so that one write swaps them.
            let members = routers.iter().filter(|pod| xxh3_64(pod.node.as_bytes()) % count == index);
            let endpoints = members.filter_map(|pod| pod.endpoint(family)).collect();
            match existing.extract_if(.., |slice| name(slice) == called).next() {
                None => steps.push(Step::Create(filled(blank(service, &called, family), service, endpoints))),
                Some(before) => {
                    let slice = filled(before.clone(), service, endpoints);
                    replaced.extend((slice != *before).then_some(Step::Replace(slice)));
                }
            }
        }
    }
    steps.into_iter().chain(replaced).chain(existing.into_iter().cloned().map(Step::Delete)).collect()
}

fn blank(service: &Value, called: &str, family: &str) -> Value {
    let uid = &service["metadata"]["uid"];
    let owner = json!({"apiVersion": "v1", "kind": "Service", "name": name(service), "uid": uid, "controller": true});
    json!({
        "metadata": {"name": called, "labels": {MANAGED_BY: MANAGER}, "ownerReferences": [owner]},
        "addressType": family,
    })
}

fn filled(mut slice: Value, service: &Value, endpoints: Vec<Value>) -> Value {
    let port = |port: &Value| json!({"name": port["name"], "protocol": "TCP", "port": port["targetPort"]});
    let ports = items(&service["spec"]["ports"]).iter().filter(|port| port["targetPort"].is_u64()).map(port).collect();
    set(&mut slice, &["metadata", "labels", "kubernetes.io/service-name"], name(service));
    // The API server gives an empty list back as null, which must not look like a difference.
    for (field, list) in [("ports", ports), ("endpoints", endpoints)] {
        if items(&slice[field]) != list {
            set(&mut slice, &[field], list);
        }
    }
    slice
}
