//! Invents the parents and backends of routes that come with no Gateway or no Service at all.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::question::UrlAuthority;
use crate::config::compile::{Change, DEFAULT_CLASS};
use crate::config::resources::{Kind, Object, ObjectKey, Route, RouteRule};

/// The port numbers, and the names of ports or listeners, that routes give for one object.
type Sections<'r> = BTreeSet<(Option<u16>, Option<&'r str>)>;

/// Where some objects of a kind are given, a missing one is more likely a mistake, and is left to show as one.
pub(super) fn missing_objects(changes: &[Change], url: &UrlAuthority) -> Vec<Object> {
    let mut wanted = BTreeMap::<&ObjectKey, Sections<'_>>::new();
    let routes =
        changes.iter().filter_map(|it| if let Change::Put(Object::Route(route)) = it { Some(route) } else { None });
    for (key, port, section) in routes.flat_map(|route| references(&route.spec)) {
        wanted.entry(key).or_default().insert((port, section));
    }
    let is_absent = |kind| changes.iter().all(|change| change.key().kind != kind);
    let absent: Vec<_> = [Kind::Gateway, Kind::Service].into_iter().filter(|kind| is_absent(*kind)).collect();
    let mut objects = Vec::new();
    for ((key, sections), nth) in wanted.iter().filter(|(key, _)| absent.contains(&key.kind)).zip(1..) {
        let ports = ports(sections, url);
        let spec = if key.kind == Kind::Gateway { gateway(ports, nth) } else { service(ports) };
        let json = json!({"metadata": {"name": key.name, "namespace": key.namespace}, "spec": spec});
        objects.extend(Object::from_json(key.kind, &json).ok());
    }
    objects
}

fn references(route: &Route) -> impl Iterator<Item = (&ObjectKey, Option<u16>, Option<&str>)> {
    let parents = route.parents.iter().filter_map(|it| Some((it.to.key()?, it.port, it.section.as_deref())));
    let backends = route.rules.iter().flat_map(|rule| &rule.backends);
    let of_filters = route.rules.iter().flat_map(RouteRule::all_filters).filter_map(|it| Some(it.backend()?.1));
    let named = backends.map(|backend| &backend.reference).chain(of_filters);
    parents.chain(named.filter_map(|it| Some((it.to.key()?, it.port, None))))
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

fn gateway(ports: BTreeMap<u16, String>, nth: u32) -> Value {
    let allowed = json!({"namespaces": {"from": "All"}});
    let listener = |(port, name)| json!({"name": name, "port": port, "protocol": "HTTP", "allowedRoutes": allowed});
    json!({
        "gatewayClassName": DEFAULT_CLASS,
        "addresses": [{"value": std::net::Ipv4Addr::from_bits(0x7f00_0000 + nth)}],
        "listeners": Value::from_iter(ports.into_iter().map(listener)),
    })
}
