//! Builds the manifest of the Service for a Gateway or an XBackend.

use clap::ValueEnum;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::ports::Ports;
use crate::compile::target_ports::MAX_PER_NAMESPACE;
use crate::compile::{Purpose, WantedService};
use crate::resources::{GATEWAY_NAME_LABEL, Kind};
use crate::source::cluster::json::{items, set, text};
use crate::source::cluster::metadata;

/// Read from a Gateway's `spec.infrastructure.annotations`.
const TYPE_ANNOTATION: &str = "nodeway.dev/service-type";
const CLASS_ANNOTATION: &str = "nodeway.dev/load-balancer-class";
const GATEWAY_CLASS_LABEL: &str = "gateway.networking.k8s.io/gateway-class-name";
/// These list what was copied from the Gateway, so that it can be removed without touching what others have added.
const COPIED: [(&str, &str); 2] =
    [("labels", "nodeway.dev/copied-labels"), ("annotations", "nodeway.dev/copied-annotations")];
/// The maximum length of a Service's name, and of a label's value.
const MAX_LENGTH: usize = 63;
const HASH_LENGTH: usize = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum ServiceType {
    #[default]
    LoadBalancer,
    NodePort,
    ClusterIP,
}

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
    fits.then_some(plain).into_iter().chain([unique]).collect()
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
#[derive(Default)]
pub struct Builder<'a> {
    pub ports: Ports,
    pub default_type: ServiceType,
    pub default_class: Option<&'a str>,
    /// Whether foreground deletion of an owner waits for its Service. Some clusters want a right for that.
    pub block_deletion: bool,
    /// What the Services built so far lack of what their owners asked for.
    pub warnings: Vec<String>,
}

impl Builder<'_> {
    /// The desired Service: `existing` with our fields updated, or else a new one without a name.
    pub fn service(&mut self, wanted: &WantedService, class: &str, existing: Option<&Value>) -> Result<Value, String> {
        let (owner, uid) = (&wanted.owner, wanted.owner_uid.as_deref().unwrap_or_default());
        let mut service = existing.cloned().unwrap_or_else(|| json!({"spec": {"ipFamilyPolicy": "PreferDualStack"}}));
        if metadata::controller(&service).is_none_or(|it| self.block_deletion && it["blockOwnerDeletion"] != true) {
            let version = format!("{}/{}", owner.kind.group(), owner.kind.versions().first().unwrap_or(&"v1"));
            let mut reference =
                json!({"apiVersion": version, "kind": owner.kind.name(), "name": owner.name, "uid": uid});
            set(&mut reference, &["controller"], true);
            set(&mut reference, &["blockOwnerDeletion"], self.block_deletion.then_some(true));
            metadata::set_controller(&mut service, reference);
        }
        match &wanted.purpose {
            Purpose::Gateway { ports, addresses, labels, annotations } => {
                let chosen = annotations.get(TYPE_ANNOTATION).map(|name| {
                    ServiceType::from_str(name, true)
                        .map_err(|_| format!("{TYPE_ANNOTATION} is {name:?}; use LoadBalancer, NodePort or ClusterIP"))
                });
                let r#type = chosen.transpose()?.unwrap_or(self.default_type);
                set_ports(&mut service, &self.targets(wanted, ports)?, r#type);
                self.set_type(&mut service, wanted, r#type, annotations.get(CLASS_ANNOTATION));
                copy_metadata(&mut service, [labels.iter().collect(), annotations.iter().collect()]);
                for (label, name) in [(GATEWAY_NAME_LABEL, &*owner.name), (GATEWAY_CLASS_LABEL, class)] {
                    let name: String = name.chars().take(MAX_LENGTH).collect();
                    set(&mut service, &["metadata", "labels", label], name.trim_end_matches(['-', '.']));
                }
                metadata::mark(&mut service, "gateway");
                set(&mut service, &["spec", "selector"], Value::Null);
                // `externalIPs` is not used, because it would let anyone who can write a Gateway capture traffic to
                // any address.
                let address = addresses.first().filter(|_| r#type == ServiceType::LoadBalancer);
                set(&mut service, &["spec", "loadBalancerIP"], address.map(ToString::to_string));
            }
            Purpose::XBackend { selector, port } => {
                set_ports(&mut service, &[(*port, *port)], ServiceType::ClusterIP);
                set(&mut service, &["spec", "clusterIP"], "None");
                set(&mut service, &["spec", "selector"], Value::from_iter(selector.iter()));
                metadata::mark(&mut service, "backend");
            }
        }
        Ok(service)
    }

    /// Each port with its target port. One that cannot get any is left out, so that the others still work.
    fn targets(&mut self, wanted: &WantedService, ports: &[u16]) -> Result<Vec<(u16, u16)>, String> {
        let (owner, uid) = (&wanted.owner, wanted.owner_uid.as_deref().unwrap_or_default());
        let target = |port: &u16| Some((*port, self.ports.target(&owner.namespace, uid, *port)?));
        let targets: Vec<_> = ports.iter().filter_map(target).collect();
        let why = || format!("no router port is free, or the namespace has its limit of {MAX_PER_NAMESPACE}");
        if targets.is_empty() {
            return Err(why());
        }
        self.warnings.extend((targets.len() < ports.len()).then(|| format!("{owner} lacks some ports: {}", why())));
        Ok(targets)
    }

    fn set_type(&mut self, service: &mut Value, wanted: &WantedService, r#type: ServiceType, class: Option<&str>) {
        let class_now = text(&service["spec"]["loadBalancerClass"]);
        if r#type != ServiceType::LoadBalancer {
            set(service, &["spec", "loadBalancerClass"], Value::Null);
        } else if service["spec"]["type"] != "LoadBalancer" {
            let class = class.or(self.default_class).filter(|class| !class.is_empty());
            set(service, &["spec", "loadBalancerClass"], class);
        } else if class.is_some_and(|class| class != class_now) {
            // Kubernetes refuses the change, and a new Service would have another address.
            let owner = &wanted.owner;
            self.warnings.push(format!("the Service of {owner} keeps its loadBalancerClass; delete it to change that"));
        }
        set(service, &["spec", "type"], format!("{type:?}"));
        // Every node has a router, so a second hop would gain nothing and lose the client's address.
        set(service, &["spec", "externalTrafficPolicy"], (r#type != ServiceType::ClusterIP).then_some("Local"));
    }
}

/// A port that stays keeps the node port that it was given.
fn set_ports(service: &mut Value, targets: &[(u16, u16)], r#type: ServiceType) {
    let ports = targets.iter().map(|&(number, target)| {
        let before = items(&service["spec"]["ports"]).iter().find(|port| port["port"] == number);
        let mut port = before.cloned().unwrap_or_else(|| json!({"port": number}));
        set(&mut port, &["name"], format!("port-{number}"));
        set(&mut port, &["protocol"], "TCP");
        set(&mut port, &["targetPort"], target);
        if r#type == ServiceType::ClusterIP {
            set(&mut port, &["nodePort"], Value::Null);
        }
        port
    });
    let ports = Value::from_iter(ports);
    set(service, &["spec", "ports"], ports);
}

/// Gives a slice the labels and annotations that its Service has for the Gateway.
pub fn inherit_metadata(slice: &mut Value, service: &Value) {
    let all = &service["metadata"];
    let copied = COPIED.map(|(field, record)| {
        let keys = text(&all["annotations"][record]).split(',');
        keys.filter_map(|key| Some((key, all[field][key].as_str()?))).collect()
    });
    copy_metadata(slice, copied);
    for label in [GATEWAY_NAME_LABEL, GATEWAY_CLASS_LABEL] {
        set(slice, &["metadata", "labels", label], all["labels"][label].clone());
    }
    metadata::mark(slice, "gateway");
}

fn copy_metadata(object: &mut Value, sources: [Vec<(&str, &str)>; 2]) {
    for ((field, record), mut source) in COPIED.into_iter().zip(sources) {
        let before = text(&object["metadata"]["annotations"][record]).to_owned();
        before.split(',').for_each(|key| set(object, &["metadata", field, key], Value::Null));
        source.retain(|(key, _)| COPIED.iter().all(|(_, record)| record != key));
        source.iter().for_each(|(key, value)| set(object, &["metadata", field, key], *value));
        let keys = source.iter().map(|(key, _)| *key).collect::<Vec<_>>().join(",");
        set(object, &["metadata", "annotations", record], Some(keys).filter(|keys| !keys.is_empty()));
    }
}
