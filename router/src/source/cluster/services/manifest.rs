//! Builds the manifest of the Service for a Gateway or an XBackend.

use clap::ValueEnum;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::ports::Ports;
use super::{MANAGED_BY, MANAGER};
use crate::compile::{Purpose, WantedService};
use crate::resources::{GATEWAY_NAME_LABEL, Kind, Labels};
use crate::source::cluster::json::{items, set, text};

/// Read from a Gateway's `spec.infrastructure.annotations`.
const TYPE_ANNOTATION: &str = "nodeway.dev/service-type";
/// These list what was copied from the Gateway, so that it can be removed without touching what others have added.
const COPIED: [(&str, &str); 2] =
    [("labels", "nodeway.dev/copied-labels"), ("annotations", "nodeway.dev/copied-annotations")];
/// The maximum length of a Service's name, and of a label's value.
const MAX_LENGTH: usize = 63;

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

pub fn short_hash(text: &str) -> String {
    format!("{:06x}", xxh3_64(text.as_bytes()) >> 40)
}

/// The desired Service: `existing` with our fields updated, or else a new one without a name.
pub fn service(
    wanted: &WantedService,
    existing: Option<&Value>,
    allocator: &mut Ports,
    default_type: ServiceType,
) -> Result<Value, String> {
    let (owner, uid) = (&wanted.owner, wanted.owner_uid.as_deref().unwrap_or_default());
    let mut service = existing.cloned().unwrap_or_else(|| {
        let version = format!("{}/{}", owner.kind.group(), owner.kind.versions().first().unwrap_or(&"v1"));
        let reference =
            json!({"apiVersion": version, "kind": owner.kind.name(), "name": owner.name, "uid": uid, "controller": true});
        json!({"metadata": {"ownerReferences": [reference]}, "spec": {"ipFamilyPolicy": "PreferDualStack"}})
    });
    match &wanted.purpose {
        Purpose::Gateway { ports, addresses, labels, annotations } => {
            let chosen = annotations.get(TYPE_ANNOTATION).map(|name| {
                ServiceType::from_str(name, true)
                    .map_err(|_| format!("{TYPE_ANNOTATION} is {name:?}; use LoadBalancer, NodePort or ClusterIP"))
            });
            let r#type = chosen.transpose()?.unwrap_or(default_type);
            let targets = ports.iter().map(|port| Some((*port, allocator.target(uid, *port)?)));
            let targets: Vec<_> =
                targets.collect::<Option<_>>().ok_or("all router ports for Gateways are allocated")?;
            set_ports(&mut service, &targets, r#type);
            copy_metadata(&mut service, [labels, annotations]);
            let label: String = owner.name.chars().take(MAX_LENGTH).collect();
            set(&mut service, &["metadata", "labels", GATEWAY_NAME_LABEL], label.trim_end_matches(['-', '.']));
            set(&mut service, &["spec", "type"], format!("{type:?}"));
            set(&mut service, &["spec", "selector"], Value::Null);
            // Every node has a router, so a second hop would gain nothing and lose the client's address.
            let policy = (r#type != ServiceType::ClusterIP).then_some("Local");
            set(&mut service, &["spec", "externalTrafficPolicy"], policy);
            // `externalIPs` is not used, because it would let anyone who can write a Gateway capture traffic to any
            // address.
            let address = addresses.first().filter(|_| r#type == ServiceType::LoadBalancer);
            set(&mut service, &["spec", "loadBalancerIP"], address.map(ToString::to_string));
        }
        Purpose::XBackend { selector, port } => {
            set_ports(&mut service, &[(*port, *port)], ServiceType::ClusterIP);
            set(&mut service, &["spec", "clusterIP"], "None");
            set(&mut service, &["spec", "selector"], Value::from_iter(selector.iter()));
        }
    }
    set(&mut service, &["metadata", "labels", MANAGED_BY], MANAGER);
    Ok(service)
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

fn copy_metadata(service: &mut Value, sources: [&Labels; 2]) {
    for ((field, record), source) in COPIED.into_iter().zip(sources) {
        let before = text(&service["metadata"]["annotations"][record]).to_owned();
        before.split(',').for_each(|key| set(service, &["metadata", field, key], Value::Null));
        let copied = || source.iter().filter(|(key, _)| COPIED.iter().all(|(_, record)| record != key));
        copied().for_each(|(key, value)| set(service, &["metadata", field, key], value));
        let keys = copied().map(|(key, _)| key).collect::<Vec<_>>().join(",");
        set(service, &["metadata", "annotations", record], Some(keys).filter(|keys| !keys.is_empty()));
    }
}
