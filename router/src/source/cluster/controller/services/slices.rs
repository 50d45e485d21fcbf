//! The EndpointSlices of a Gateway's Service. A selector cannot reach the routers, which are in another namespace.

use serde_json::{Value, json};

use super::manifest::{inherit_metadata, short_hash};
use super::routers::{self, Group};
use crate::resources::Kind;
use crate::source::cluster::api::Collection;
use crate::source::cluster::json::{self, items, name, set, text};
use crate::source::cluster::metadata;

const MANAGED_BY: &str = "endpointslice.kubernetes.io/managed-by";
const MANAGER: &str = "nodeway.dev";
const SERVICE_NAME: &str = "kubernetes.io/service-name";
/// On the slices of a Service that no route or affinity uses. The routers do not watch those: in a rollout each router
/// would get a slice of each Gateway for every other router.
const UNROUTED: &str = "nodeway.dev/unrouted";

pub fn our_slices() -> Collection {
    Collection::of(Kind::EndpointSlice).with_labels(&format!("{MANAGED_BY}={MANAGER}"))
}

/// The slices that routing needs.
pub fn routed_slices() -> Collection {
    Collection::of(Kind::EndpointSlice).with_labels(&format!("!{UNROUTED}"))
}

/// A slice as it is in the cluster. Its endpoints are kept only as a digest.
#[derive(PartialEq)]
pub struct Slice {
    pub head: Value,
    digest: u64,
}

impl Slice {
    pub fn read(slice: Value) -> Option<Self> {
        let digest = routers::digest(items(&slice["endpoints"]));
        let mut head = json::without_managed_fields(slice)?;
        set(&mut head, &["endpoints"], Value::Null);
        Some(Self { head, digest })
    }

    /// The namespace and name of its Service. The label finds it for a slice that has been orphaned.
    pub fn service(&self) -> (&str, &str) {
        let label = &self.head["metadata"]["labels"][SERVICE_NAME];
        (json::namespace(&self.head), text(metadata::controller(&self.head).map_or(label, |owner| &owner["name"])))
    }
}

/// A Gateway's Service, and what its slices should say of it.
pub struct Exposed<'a> {
    pub service: &'a Value,
    pub ports: Vec<&'a Value>,
    pub routed: bool,
    /// Whether foreground deletion of the Service waits for the slices.
    pub block_deletion: bool,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Create(Value),
    Replace(Value),
    Delete(Value),
}

impl Exposed<'_> {
    /// The writes that reconcile the Service's `existing` slices, ordered so that no endpoint is ever missing.
    pub fn steps(&self, existing: &[&Slice], groups: &[Group]) -> Vec<Step> {
        let mut existing: ahash::HashMap<_, _> = existing.iter().map(|slice| (name(&slice.head), *slice)).collect();
        let (mut created, mut replaced) = (Vec::new(), Vec::new());
        let prefix = format!("{}-{}", name(self.service), short_hash(text(&self.service["metadata"]["uid"])));
        let families = items(&self.service["spec"]["ipFamilies"]);
        for group in groups.iter().filter(|group| families.iter().any(|family| family == group.family)) {
            let called = format!("{prefix}-{}-{}", group.family.to_ascii_lowercase(), group.index);
            let before = existing.remove(&*called);
            let blank = || json!({"metadata": {"name": called}, "addressType": group.family});
            let mut slice = self.head(before.map_or_else(blank, |before| before.head.clone()));
            if before.is_some_and(|before| before.digest == group.digest && before.head == slice) {
                continue;
            }
            set(&mut slice, &["endpoints"], group.endpoints.clone());
            match before {
                None => created.push(Step::Create(slice)),
                Some(_) => replaced.push(Step::Replace(slice)),
            }
        }
        let deleted = existing.into_values().map(|slice| Step::Delete(slice.head.clone()));
        created.into_iter().chain(replaced).chain(deleted).collect()
    }

    fn head(&self, mut slice: Value) -> Value {
        let uid = &self.service["metadata"]["uid"];
        if metadata::controller(&slice).is_none_or(|owner| owner["uid"] != *uid) {
            let mut owner = json!({"apiVersion": "v1", "kind": "Service", "name": name(self.service), "uid": uid, "controller": true});
            set(&mut owner, &["blockOwnerDeletion"], self.block_deletion.then_some(true));
            metadata::set_controller(&mut slice, owner);
        }
        inherit_metadata(&mut slice, self.service);
        set(&mut slice, &["metadata", "labels", MANAGED_BY], MANAGER);
        set(&mut slice, &["metadata", "labels", SERVICE_NAME], name(self.service));
        set(&mut slice, &["metadata", "labels", UNROUTED], (!self.routed).then_some("true"));
        let port = |port: &&Value| json!({"name": port["name"], "protocol": "TCP", "port": port["targetPort"]});
        let ports: Vec<_> = self.ports.iter().map(port).collect();
        // The API server gives an empty list back as null, which must not look like a difference.
        if items(&slice["ports"]) != ports {
            set(&mut slice, &["ports"], ports);
        }
        slice
    }
}
