//! A change among many listeners redoes only those that it touches.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::gateways::{gateway, hosted};
use super::unserved_listeners::secret;
use super::*;
use crate::config::resources::Object;
use crate::routing::snapshot::Listener;

const TENANTS: usize = 20;
const NONE: [&str; 0] = [];

fn edge(listeners: &str) -> String {
    let own = "{name: own, port: 443, protocol: HTTPS, hostname: own.test, tls: {certificateRefs: [{name: own}]}}";
    gateway("edge", &format!("{own}, {listeners}"), "allowedListeners: {namespaces: {from: All}}")
}

fn set(tenant: usize, hostname: &str) -> String {
    let tls = format!("tls: {{certificateRefs: [{{name: s{tenant}, namespace: vault}}]}}");
    let listener = format!("{{name: l, port: 443, protocol: HTTPS, hostname: '{hostname}', {tls}}}");
    let spec = format!("spec: {{parentRef: {{name: edge, namespace: default}}, listeners: [{listener}]}}");
    manifest(Kind::ListenerSet, &format!("t{tenant}/set"), &spec)
}

fn route_of(tenant: usize, rules: &str) -> String {
    route(&format!("t{tenant}/r"), "{kind: ListenerSet, name: set}", rules)
}

fn grant_for(tenant: usize, secret: &str) -> String {
    let text = grant("vault", Kind::ListenerSet, &format!("t{tenant}"), &format!("kind: Secret, name: {secret}"));
    text.replace("name: grant", &format!("name: g{tenant}"))
}

/// One Gateway. Each tenant has a namespace with a set and a route, and a Secret that a grant lets it use.
fn tenants() -> Compiler {
    static SECRET: LazyLock<String> = LazyLock::new(|| secret("vault/NAME"));
    let tenant = |n| {
        let secret = SECRET.replace("name: NAME", &format!("name: s{n}"));
        set(n, &format!("h{n}.test")) + &route_of(n, "{}") + &grant_for(n, &format!("s{n}")) + &secret
    };
    let own = edge("") + &secret("own") + &route("r", "{name: edge, sectionName: own}", "{}");
    let mut compiler = compile(&[own, (0..TENANTS).map(tenant).collect()]);
    assert_eq!(listeners(&compiler.snapshot()).filter(|listener| listener.is_served()).count(), TENANTS + 1);
    compiler.changed_statuses();
    compiler
}

fn listeners(snapshot: &Snapshot) -> impl Iterator<Item = &Listener> {
    snapshot.gateways.values().flat_map(|port| port.listeners.iter())
}

fn rules(snapshot: &Snapshot) -> impl Iterator<Item = &Rule> {
    let tables = listeners(snapshot).filter_map(Listener::http_routes).flat_map(|routes| routes.all());
    tables.flat_map(Table::entries).map(|entry| &*entry.rule)
}

/// What a change made the compiler do again.
struct Redone {
    listeners: Vec<String>,
    routes: Vec<String>,
    statuses: Vec<String>,
}

fn redone(change: &str) -> Redone {
    let mut compiler = tenants();
    let before = compiler.snapshot();
    let after = put(&mut compiler, change);
    let new_listeners = listeners(&after).filter(|new| !listeners(&before).any(|old| std::ptr::eq(old, *new)));
    let new_rules = rules(&after).filter(|new| !rules(&before).any(|old| std::ptr::eq(old, *new)));
    let stale = compiler.reported.take_stale(&compiler.store).into_iter().filter(|key| Status::exists_for(key.kind));
    Redone {
        listeners: new_listeners.map(|listener| listener.name.to_string()).collect(),
        routes: new_rules.map(|rule| rule.route.namespace.to_string()).collect(),
        statuses: stale.map(|key| format!("{}/{}", key.namespace, key.name)).collect(),
    }
}

#[test]
fn a_renewal_replaces_its_listener_and_nothing_else() {
    let of_set = redone(&secret("vault/s3"));
    assert_eq!(of_set.listeners, ["default/edge/t3:set:l"]);
    assert_eq!(of_set.routes, NONE);
    assert_eq!(of_set.statuses, NONE);

    let of_gateway = redone(&secret("own"));
    assert_eq!(of_gateway.listeners, ["default/edge/own"]);
    assert_eq!(of_gateway.routes, NONE);
    assert_eq!(of_gateway.statuses, ["default/edge"]);
}

#[test]
fn a_route_edit_replaces_its_listener() {
    let redone = redone(&route_of(3, "{name: edited}"));
    assert_eq!(redone.listeners, ["default/edge/t3:set:l"]);
    assert_eq!(redone.routes, ["t3"]);
    assert_eq!(redone.statuses, ["t3/r", "t3/set"]);
}

#[test]
fn a_secret_a_grant_or_a_namespace_that_changes_no_outcome_replaces_nothing() {
    let namespaces = ["t3", "default"].map(|name| manifest(Kind::Namespace, &format!("{name}, labels: {{a: b}}"), ""));
    for change in [secret("vault/unused"), grant_for(TENANTS, "s3"), namespaces.concat()] {
        let redone = redone(&change);
        assert_eq!([redone.listeners, redone.routes, redone.statuses], [NONE; 3], "{change}");
    }
}

#[test]
fn a_change_to_one_listener_links_no_route_and_computes_no_status_of_another() {
    for (change, statuses) in [
        (set(3, "new.test"), &["default/edge", "t3/set"][..]),
        (set(3, "h4.test"), &["default/edge", "t3/set", "t4/set"]),
        (grant_for(3, "other"), &["default/edge", "t3/set"]),
        (edge(&hosted("plain", "own.test")), &["default/edge"]),
    ] {
        let redone = redone(&change);
        assert_eq!(redone.routes, NONE, "{change}");
        assert_eq!(redone.statuses, statuses, "{change}");
    }
}

#[test]
fn a_route_is_tried_only_on_the_listeners_that_share_a_host_with_it() {
    let names = ["a.test", "xa.test", "b.a.test", "*.a.test", "*.b.a.test", "*.test", "a.example", "test"];
    let mut all: Vec<_> = names.iter().enumerate().map(|(n, name)| hosted(&format!("l{n}"), name)).collect();
    all.push("{name: any, port: 80, protocol: HTTP}".to_owned());
    let Object::Gateway(edge) = parse(&gateway("edge", &all.join(", "), "")).objects.remove(0) else { unreachable!() };
    let matches = crate::protocol::hostname_matches;
    for name in names.into_iter().chain(["c.b.a.test", "*.example", "other"]) {
        let shares = |own: &str| matches(own, name) || matches(name, own);
        let wanted = edge.spec.listeners.iter().filter(|it| it.hostname.as_deref().is_none_or(shares));
        let found: BTreeSet<_> = edge.spec.listeners.intersecting(name).map(|it| &it.name).collect();
        assert_eq!(found, wanted.map(|it| &it.name).collect(), "{name}");
    }
}

#[test]
fn an_overlap_names_the_first_listener_that_covers_or_is_covered() {
    let mut compiler = tenants();
    put(&mut compiler, &(set(1, "*.h2.test") + &set(3, "a.h2.test") + &set(4, "*.b.h2.test")));
    let others = [1, 2, 3, 4].map(|tenant| {
        let set = key(Kind::ListenerSet, &format!("t{tenant}/set"));
        let overlap = of_type(&compiler, &set, ConditionType::OverlappingTLSConfig).remove(1)?;
        Some(overlap.message.split(['/', ':']).nth(2)?.to_owned())
    });
    assert_eq!(others.each_ref().map(Option::as_deref), [Some("t3"), None, Some("t1"), Some("t1")]);
}
