//! Stands in for the objects of a cluster that the user may not read, so that their own routes can still be explained.

use std::collections::BTreeSet;

use serde_json::json;

use super::assume;
use super::question::UrlAuthority;
use crate::config::compile::target_ports::RANGE;
use crate::config::compile::{CONTROLLER_NAME, Change, DEFAULT_CLASS};
use crate::config::resources::{GATEWAY_NAME_LABEL, Kind, MANAGED_BY, MANAGER, Object, ObjectKey};
use crate::kubernetes::Hidden;

/// The namespaces of the routes' parents and backends.
pub(super) fn namespaces_named_by(changes: &[Change]) -> BTreeSet<String> {
    let named = assume::routes(changes).flat_map(|route| route.spec.references());
    named.map(|key| key.namespace.to_string()).filter(|namespace| !namespace.is_empty()).collect()
}

/// The class, and the Gateways, Services and certificates that readable objects name.
pub(super) fn stand_ins(changes: &[Change], url: &UrlAuthority, hidden: &Hidden) -> Vec<Object> {
    let mut objects = assume::named_objects(changes, url, |key| hidden.covers(key));
    if hidden.0.contains_key(&Kind::Secret) {
        objects.extend(assume::certificates(changes));
    }
    if hidden.0.contains_key(&Kind::GatewayClass) {
        let class = json!({"metadata": {"name": DEFAULT_CLASS}, "spec": {"controllerName": CONTROLLER_NAME}});
        objects.extend(Object::from_json(Kind::GatewayClass, &class).ok());
    }
    objects
}

/// What a cluster would have for the stand-ins to work: a Service for each Gateway, and grants to use the others.
pub(super) fn companions(changes: &[Change], stand_ins: &[Object], hidden: &Hidden) -> Vec<Object> {
    let services =
        changes.iter().filter_map(|it| if let Change::Put(Object::Service(it)) = it { Some(it) } else { None });
    let taken: BTreeSet<_> = services.flat_map(|it| it.spec.ports.iter()).filter_map(|port| port.target).collect();
    let mut free_ports = RANGE.filter(|port| !taken.contains(port));
    let referrers = changes.iter().map(Change::key).filter(|key| !key.namespace.is_empty());
    let referrers: BTreeSet<_> = referrers.map(|key| (key.kind, &key.namespace)).collect();
    let mut objects = Vec::new();
    for (object, nth) in stand_ins.iter().zip(1..) {
        let key = object.key();
        if let Object::Gateway(gateway) = object {
            let ports = gateway.spec.listeners.iter().map(|listener| listener.port).zip(&mut free_ports);
            objects.extend(gateway_service(key, ports, nth));
        } else if !key.namespace.is_empty() && hidden.covers(&key.sibling(Kind::ReferenceGrant, "")) {
            objects.extend(referrers.iter().filter_map(|(kind, namespace)| grant(*kind, namespace, key)));
        }
    }
    objects
}

/// `ports` has each listener's port with its target port.
fn gateway_service(gateway: &ObjectKey, ports: impl Iterator<Item = (u16, u16)>, nth: u32) -> Option<Object> {
    let ports = ports.map(|(port, target)| json!({"name": format!("port-{port}"), "port": port, "targetPort": target}));
    let service = json!({
        "metadata": {
            "name": format!("assumed-{nth}"),
            "namespace": gateway.namespace,
            "labels": {MANAGED_BY: MANAGER, GATEWAY_NAME_LABEL: gateway.name},
            "ownerReferences": [{"apiVersion": format!("{}/v1", gateway.kind.group()), "kind": "Gateway", "name": gateway.name}],
        },
        // From a reserved range, which no cluster's Services have.
        "spec": {"clusterIP": std::net::Ipv4Addr::from_bits(0xfe00_0000 + nth), "ports": ports.collect::<Vec<_>>()},
    });
    Object::from_json(Kind::Service, &service).ok()
}

fn grant(from: Kind, namespace: &str, to: &ObjectKey) -> Option<Object> {
    let name = format!("assumed.{from}.{namespace}.{}.{}", to.kind, to.name).to_ascii_lowercase();
    let grant = json!({
        "metadata": {"name": name, "namespace": to.namespace},
        "spec": {
            "from": [{"group": from.group(), "kind": from.name(), "namespace": namespace}],
            "to": [{"group": to.kind.group(), "kind": to.kind.name(), "name": to.name}],
        },
    });
    Object::from_json(Kind::ReferenceGrant, &grant).ok()
}
