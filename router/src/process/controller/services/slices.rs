//! The EndpointSlices of a Gateway's Service. A selector cannot reach the routers, which are in another namespace.

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::{EndpointPort, EndpointSlice};
use kube::{Resource, ResourceExt};

use super::manifest::{inherit_metadata, short_hash};
use super::routers::{self, Group};
use crate::config::resources::Kind;
use crate::kubernetes::UNROUTED_LABEL;
use crate::kubernetes::api::{Collection, RawObject};
use crate::process::controller::metadata::{self, name, namespace};

const MANAGED_BY: &str = "endpointslice.kubernetes.io/managed-by";
const MANAGER: &str = "nodeway.dev";
const SERVICE_NAME: &str = "kubernetes.io/service-name";

pub fn our_slices() -> Collection {
    Collection::of(Kind::EndpointSlice).with_labels(&format!("{MANAGED_BY}={MANAGER}"))
}

/// A slice as it is in the cluster. Its endpoints are kept only as a digest.
#[derive(PartialEq)]
pub struct Slice {
    pub head: EndpointSlice,
    digest: u64,
}

impl Slice {
    pub fn read(raw: &RawObject) -> Option<Self> {
        let slice: EndpointSlice = raw.typed()?;
        Some(Self { digest: routers::digest(&slice.endpoints), head: EndpointSlice { endpoints: Vec::new(), ..slice } })
    }

    /// The namespace and name of its Service. The label finds it for a slice that has been orphaned.
    pub fn service(&self) -> (&str, &str) {
        let owner = metadata::controller(&self.head).map(|owner| &owner.name);
        (namespace(&self.head), owner.or(self.head.labels().get(SERVICE_NAME)).map_or("", String::as_str))
    }
}

/// A Gateway's Service, and what its slices should say of it.
pub struct Exposed<'a> {
    pub service: &'a Service,
    pub ports: Vec<EndpointPort>,
    /// Whether a route or session affinity uses the Service.
    pub routed: bool,
    pub block_owner_deletion: Option<bool>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Create(EndpointSlice),
    Update(EndpointSlice),
    Delete(EndpointSlice),
}

impl Exposed<'_> {
    /// The writes that reconcile the Service's `existing` slices, ordered so that no endpoint is ever missing.
    pub fn steps(&self, existing: &[&Slice], groups: &[Group]) -> Vec<Step> {
        let mut existing: ahash::HashMap<_, _> = existing.iter().map(|slice| (name(&slice.head), *slice)).collect();
        let mut created = Vec::new();
        let mut updated = Vec::new();
        let prefix = format!("{}-{}", name(self.service), short_hash(&self.service.uid().unwrap_or_default()));
        let families = self.service.spec.as_ref().and_then(|spec| spec.ip_families.as_deref()).unwrap_or_default();
        for group in groups.iter().filter(|group| families.iter().any(|family| family == group.family)) {
            let slice_name = format!("{prefix}-{}-{}", group.family.to_ascii_lowercase(), group.index);
            let before = existing.remove(&*slice_name);
            let blank = || EndpointSlice {
                metadata: metadata::named(namespace(self.service), &slice_name),
                address_type: group.family.into(),
                ..EndpointSlice::default()
            };
            let mut slice = self.head(before.map_or_else(blank, |before| before.head.clone()));
            if before.is_some_and(|before| before.digest == group.digest && before.head == slice) {
                continue;
            }
            slice.endpoints = group.endpoints.clone();
            match before {
                None => created.push(Step::Create(slice)),
                Some(_) => updated.push(Step::Update(slice)),
            }
        }
        let deleted = existing.into_values().map(|slice| Step::Delete(slice.head.clone()));
        created.into_iter().chain(updated).chain(deleted).collect()
    }

    /// Sets everything but the endpoints.
    fn head(&self, mut slice: EndpointSlice) -> EndpointSlice {
        if let Some(mut owner) = self.service.owner_ref(&())
            && metadata::controller(&slice).is_none_or(|known| known.uid != owner.uid)
        {
            owner.block_owner_deletion = self.block_owner_deletion;
            metadata::set_controller(&mut slice, owner);
        }
        inherit_metadata(&mut slice, self.service);
        let labels = slice.labels_mut();
        labels.insert(MANAGED_BY.into(), MANAGER.into());
        labels.insert(SERVICE_NAME.into(), self.service.name_any());
        if self.routed {
            labels.remove(UNROUTED_LABEL);
        } else {
            labels.insert(UNROUTED_LABEL.into(), "true".into());
        }
        // The API server gives an empty list back as null, which must not look like a difference.
        if slice.ports.as_deref().unwrap_or_default() != self.ports {
            slice.ports = Some(self.ports.clone());
        }
        slice
    }
}
