//! Builds the manifest of the Service for a Gateway or an XBackend.

use std::collections::BTreeMap;

use clap::ValueEnum;
use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::{Resource, ResourceExt};
use xxhash_rust::xxh3::xxh3_64;

use super::ports::Ports;
use super::traffic_policy;
use crate::config::compile::target_ports::MAX_PER_NAMESPACE;
use crate::config::compile::{Purpose, WantedService};
use crate::config::resources::{GATEWAY_NAME_LABEL, Kind, Labels};
use crate::process::controller::metadata;
use crate::process::controller::options::{Options, ServiceType};

/// Read from a Gateway's `spec.infrastructure.annotations`.
const TYPE_ANNOTATION: &str = "nodeway.dev/service-type";
const CLASS_ANNOTATION: &str = "nodeway.dev/load-balancer-class";
const GATEWAY_CLASS_LABEL: &str = "gateway.networking.k8s.io/gateway-class-name";
/// These list what was copied from the Gateway, so that it can be removed without touching what others have added.
const COPIED_LABELS: &str = "nodeway.dev/copied-labels";
const COPIED_ANNOTATIONS: &str = "nodeway.dev/copied-annotations";
/// The maximum length of a Service's name, and of a label's value.
const MAX_LENGTH: usize = 63;
const HASH_LENGTH: usize = 6;

type Map = BTreeMap<String, String>;

/// The names to try: a plain one if the owner's name allows it, and one that nothing else is likely to have.
pub fn names(wanted: &WantedService) -> Vec<String> {
    let owner = &*wanted.owner.name;
    let suffix = if wanted.owner.kind == Kind::Gateway { "nodeway" } else { "xbackend" };
    let plain = format!("{owner}-{suffix}");
    let ending = format!("-{suffix}-{}", short_hash(wanted.owner_uid.as_deref().unwrap_or(owner)));
    let initial = (!owner.starts_with(|first: char| first.is_ascii_lowercase())).then_some('x');
    let stem = initial.into_iter().chain(owner.chars().map(|each| if each == '.' { '-' } else { each }));
    let unique = stem.take(MAX_LENGTH - ending.len()).collect::<String>() + &ending;
    let fits = initial.is_none() && !owner.contains('.') && plain.len() <= MAX_LENGTH;
    if fits { vec![plain, unique] } else { vec![unique] }
}

/// Whether `name` is one of [`names`] for this owner, or for an earlier one of the same name.
pub fn was_named_for(name: &str, wanted: &WantedService) -> bool {
    let stem = |name| str::rsplit_once(name, '-').filter(|(_, hash)| hash.len() == HASH_LENGTH).map(|(stem, _)| stem);
    let names = names(wanted);
    names.iter().any(|own| own == name) || names.last().is_some_and(|unique| stem(unique) == stem(name))
}

pub fn short_hash(text: &str) -> String {
    format!("{:0HASH_LENGTH$x}", xxh3_64(text.as_bytes()) >> 40)
}

/// Builds Services during one pass.
pub struct Builder<'a> {
    pub options: &'a Options,
    pub ports: Ports,
    /// What the Services built so far lack of what their owners asked for.
    pub warnings: Vec<String>,
}

impl Builder<'_> {
    /// The desired Service: `existing` with our fields updated, or else a new one without a name.
    pub fn service(
        &mut self,
        wanted: &WantedService,
        class: &str,
        existing: Option<&Service>,
    ) -> Result<Service, String> {
        let mut service = existing.cloned().unwrap_or_default();
        service.metadata.namespace = Some(wanted.owner.namespace.to_string());
        self.set_owner(&mut service, wanted);
        let spec = service.spec.get_or_insert_default();
        if existing.is_none() {
            spec.ip_family_policy = Some("PreferDualStack".into());
        }
        match &wanted.purpose {
            Purpose::Gateway { ports, addresses, labels, annotations } => {
                let r#type = match annotations.get(TYPE_ANNOTATION) {
                    None => self.options.service_type,
                    Some(name) => ServiceType::from_str(name, true).map_err(|_| {
                        format!("{TYPE_ANNOTATION} is {name:?}; use LoadBalancer, NodePort or ClusterIP")
                    })?,
                };
                set_ports(spec, &self.targets(wanted, ports)?, r#type);
                self.set_type(spec, wanted, r#type, annotations.get(CLASS_ANNOTATION));
                spec.selector = None;
                // `externalIPs` is not used, because it would let anyone who can write a Gateway capture traffic to
                // any address.
                let address = addresses.first().filter(|_| r#type == ServiceType::LoadBalancer);
                spec.load_balancer_ip = address.map(ToString::to_string);
                copy_metadata(&mut service, to_map(labels), to_map(annotations));
                for (label, name) in [(GATEWAY_NAME_LABEL, &*wanted.owner.name), (GATEWAY_CLASS_LABEL, class)] {
                    let name: String = name.chars().take(MAX_LENGTH).collect();
                    service.labels_mut().insert(label.into(), name.trim_end_matches(['-', '.']).into());
                }
                metadata::mark(&mut service, "gateway");
                let policy = traffic_policy::choose(&service)?;
                service.spec.get_or_insert_default().external_traffic_policy =
                    (r#type != ServiceType::ClusterIP).then(|| policy.into());
            }
            Purpose::XBackend { selector, port } => {
                set_ports(spec, &[(*port, *port)], ServiceType::ClusterIP);
                spec.cluster_ip = Some("None".into());
                spec.selector = Some(to_map(selector)).filter(|selector| !selector.is_empty());
                metadata::mark(&mut service, "backend");
            }
        }
        Ok(service)
    }

    fn set_owner(&self, service: &mut Service, wanted: &WantedService) {
        let block_owner_deletion = self.options.block_owner_deletion();
        let is_set = metadata::controller(service)
            .is_some_and(|known| block_owner_deletion.is_none() || known.block_owner_deletion == block_owner_deletion);
        if is_set {
            return;
        }
        let kind = wanted.owner.kind;
        let reference = OwnerReference {
            api_version: format!("{}/{}", kind.group(), kind.versions()[0]),
            kind: kind.name().into(),
            name: wanted.owner.name.to_string(),
            uid: wanted.owner_uid.as_deref().unwrap_or_default().into(),
            block_owner_deletion,
            controller: Some(true),
        };
        metadata::set_controller(service, reference);
    }

    /// Each port with its target port. One that cannot get any is left out, so that the others still work.
    fn targets(&mut self, wanted: &WantedService, ports: &[u16]) -> Result<Vec<(u16, u16)>, String> {
        let uid = wanted.owner_uid.as_deref().unwrap_or_default();
        let mut targets = Vec::new();
        for &port in ports {
            if let Some(target) = self.ports.target(&wanted.owner.namespace, uid, port) {
                targets.push((port, target));
            }
        }
        let why = || format!("no router port is free, or the namespace has its limit of {MAX_PER_NAMESPACE}");
        if targets.is_empty() {
            return Err(why());
        }
        if targets.len() < ports.len() {
            self.warnings.push(format!("{} lacks some ports: {}", wanted.owner, why()));
        }
        Ok(targets)
    }

    fn set_type(&mut self, spec: &mut ServiceSpec, wanted: &WantedService, r#type: ServiceType, class: Option<&str>) {
        if r#type != ServiceType::LoadBalancer {
            spec.load_balancer_class = None;
        } else if spec.type_.as_deref() != Some("LoadBalancer") {
            let class = class.or(self.options.load_balancer_class.as_deref());
            spec.load_balancer_class = class.filter(|class| !class.is_empty()).map(String::from);
        } else if class.is_some_and(|class| class != spec.load_balancer_class.as_deref().unwrap_or_default()) {
            // Kubernetes refuses the change, and a new Service would have another address.
            let owner = &wanted.owner;
            self.warnings.push(format!("the Service of {owner} keeps its loadBalancerClass; delete it to change that"));
        }
        spec.type_ = Some(format!("{type:?}"));
    }
}

/// A port that stays keeps the node port that it was given.
fn set_ports(spec: &mut ServiceSpec, targets: &[(u16, u16)], r#type: ServiceType) {
    let port = |&(number, target): &(u16, u16)| {
        let before = spec.ports.iter().flatten().find(|port| port.port == i32::from(number));
        let before = before.cloned().unwrap_or_default();
        ServicePort {
            name: Some(format!("port-{number}")),
            protocol: Some("TCP".into()),
            port: number.into(),
            target_port: Some(IntOrString::Int(target.into())),
            node_port: before.node_port.filter(|_| r#type != ServiceType::ClusterIP),
            ..before
        }
    };
    spec.ports = Some(targets.iter().map(port).collect());
}

fn to_map(labels: &Labels) -> Map {
    labels.iter().map(|(key, value)| (key.into(), value.into())).collect()
}

/// Gives a slice the labels and annotations that its Service has for the Gateway.
pub fn inherit_metadata(slice: &mut EndpointSlice, service: &Service) {
    let copied = |record, all: &Map| {
        let keys = copied_keys(service, record);
        all.clone().into_iter().filter(|(key, _)| keys.contains(key)).collect()
    };
    copy_metadata(slice, copied(COPIED_LABELS, service.labels()), copied(COPIED_ANNOTATIONS, service.annotations()));
    for label in [GATEWAY_NAME_LABEL, GATEWAY_CLASS_LABEL] {
        match service.labels().get(label) {
            Some(value) => slice.labels_mut().insert(label.into(), value.clone()),
            None => slice.labels_mut().remove(label),
        };
    }
    metadata::mark(slice, "gateway");
}

/// Replaces the labels and annotations that were copied from the Gateway.
fn copy_metadata<K: Resource>(object: &mut K, labels: Map, annotations: Map) {
    let mut copy = |record, mut source: Map, field: fn(&mut K) -> &mut Map| {
        source.retain(|key, _| key != COPIED_LABELS && key != COPIED_ANNOTATIONS);
        for key in copied_keys(object, record) {
            field(object).remove(&key);
        }
        if source.is_empty() {
            object.annotations_mut().remove(record);
        } else {
            object.annotations_mut().insert(record.into(), Vec::from_iter(source.keys().cloned()).join(","));
        }
        field(object).extend(source);
    };
    copy(COPIED_LABELS, labels, K::labels_mut);
    copy(COPIED_ANNOTATIONS, annotations, K::annotations_mut);
}

fn copied_keys(object: &impl Resource, record: &str) -> Vec<String> {
    object.annotations().get(record).into_iter().flat_map(|keys| keys.split(',')).map(String::from).collect()
}
