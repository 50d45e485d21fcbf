//! Invents the parents, backends and certificates of routes that come with no Gateway, Service or Secret at all.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::question::UrlAuthority;
use crate::config::compile::{Change, DEFAULT_CLASS};
use crate::config::resources::{Kind, Object, ObjectKey, Resource, Route};

/// The port numbers, and the names of ports or listeners, that routes give for one object.
type Sections<'r> = BTreeSet<(Option<u16>, Option<&'r str>)>;

/// Where some objects of a kind are given, a missing one is more likely a mistake, and is left to show as one.
pub(super) fn missing_objects(changes: &[Change], url: &UrlAuthority) -> Vec<Object> {
    let given: BTreeSet<_> = changes.iter().map(|change| change.key().kind).collect();
    let mut objects = named_objects(changes, url, |key| !given.contains(&key.kind));
    if url.tls && !given.contains(&Kind::Secret) {
        objects.extend(certificates(changes));
    }
    objects
}

pub(super) fn routes(changes: &[Change]) -> impl Iterator<Item = &Resource<Route>> {
    changes.iter().filter_map(|it| if let Change::Put(Object::Route(route)) = it { Some(&**route) } else { None })
}

/// The Gateways and Services that routes name, of those that `is_unknown` picks.
pub(super) fn named_objects(
    changes: &[Change],
    url: &UrlAuthority,
    is_unknown: impl Fn(&ObjectKey) -> bool,
) -> Vec<Object> {
    let mut wanted = BTreeMap::<&ObjectKey, Sections<'_>>::new();
    for (key, port, section) in routes(changes).flat_map(|route| references(&route.spec)) {
        if matches!(key.kind, Kind::Gateway | Kind::Service) && is_unknown(key) {
            wanted.entry(key).or_default().insert((port, section));
        }
    }
    let mut objects = Vec::new();
    for ((key, sections), nth) in wanted.iter().zip(1..) {
        let ports = ports(sections, url);
        let spec = if key.kind == Kind::Gateway { gateway(ports, nth, url) } else { service(ports) };
        let json = json!({"metadata": {"name": key.name, "namespace": key.namespace}, "spec": spec});
        objects.extend(Object::from_json(key.kind, &json).ok());
    }
    objects
}

/// A self-signed Secret for each one that a listener names.
pub(super) fn certificates(changes: &[Change]) -> Vec<Object> {
    let listeners = changes.iter().filter_map(|change| match change {
        Change::Put(Object::Gateway(gateway)) => Some(&gateway.spec.listeners),
        Change::Put(Object::ListenerSet(set)) => Some(&set.spec.listeners),
        _ => None,
    });
    let named = listeners.flat_map(|listeners| listeners.iter()).flat_map(|listener| &listener.certificates);
    let keys: BTreeSet<_> = named.filter_map(|it| it.key()).filter(|key| key.kind == Kind::Secret).collect();
    let Ok(made) = rcgen::generate_simple_self_signed(["assumed.invalid".to_owned()]) else { return Vec::new() };
    let data = json!({"tls.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()});
    let secret = |key: &ObjectKey| {
        let metadata = json!({"name": key.name, "namespace": key.namespace});
        let json = json!({"metadata": metadata, "type": "kubernetes.io/tls", "stringData": data});
        Object::from_json(Kind::Secret, &json).ok()
    };
    keys.into_iter().filter_map(secret).collect()
}

fn references(route: &Route) -> impl Iterator<Item = (&ObjectKey, Option<u16>, Option<&str>)> {
    let parents = route.parents.iter().filter_map(|it| Some((it.to.key()?, it.port, it.section.as_deref())));
    parents.chain(route.destinations().map(|(key, port)| (key, port, None)))
}

/// Each port with its name. A section with no number is taken to be the URL's port, or else to have a port of its own.
fn ports(sections: &Sections<'_>, url: &UrlAuthority) -> BTreeMap<u16, String> {
    let mut ports = BTreeMap::new();
    let own = url.port_or_default();
    let mut named: Vec<_> = sections.iter().filter_map(|(port, name)| Some((*port, (*name)?))).collect();
    named.sort_by_key(|(_, name)| name.contains("https") != url.tls);
    for (port, name) in named {
        let free = (own..=u16::MAX).find(|port| !ports.contains_key(port));
        ports.extend(port.or(free).map(|port| (port, name.to_owned())));
    }
    for port in sections.iter().filter(|(_, name)| name.is_none()).map(|(port, _)| port.unwrap_or(own)) {
        ports.entry(port).or_insert_with(|| format!("http-{port}"));
    }
    ports
}

fn service(ports: BTreeMap<u16, String>) -> Value {
    json!({"ports": Value::from_iter(ports.iter().map(|(port, name)| json!({"name": name, "port": port})))})
}

fn gateway(ports: BTreeMap<u16, String>, nth: u32, url: &UrlAuthority) -> Value {
    let allowed = json!({"namespaces": {"from": "All"}});
    let (protocol, tls) = match (url.is_stream, url.tls) {
        (true, true) => ("TLS", json!({"mode": "Passthrough"})),
        (true, false) => ("TCP", Value::Null),
        (false, _) => ("HTTP", Value::Null),
    };
    let listener =
        |(port, name)| json!({"name": name, "port": port, "protocol": protocol, "tls": tls, "allowedRoutes": allowed});
    json!({
        "gatewayClassName": DEFAULT_CLASS,
        "addresses": [{"value": std::net::Ipv4Addr::from_bits(0x7f00_0000 + nth)}],
        "listeners": Value::from_iter(ports.into_iter().map(listener)),
    })
}
