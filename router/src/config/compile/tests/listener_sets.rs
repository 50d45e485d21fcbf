//! ListenerSets: who may add listeners to a Gateway, and who wins a conflict.

use super::gateways::{gateway, hosted, winner};
use super::*;

const ALL: &str = "allowedListeners: {namespaces: {from: All}}";
const BY_LABEL: &str = "allowedListeners: {namespaces: {from: Selector, selector: {matchLabels: {edge: open}}}}";

fn edge(rest: &str) -> String {
    gateway("edge", &hosted("own", "own.example"), rest)
}

fn set(name: &str, listeners: &str) -> String {
    let spec = format!("spec: {{parentRef: {{name: edge, namespace: default}}, listeners: [{listeners}]}}");
    manifest(Kind::ListenerSet, name, &spec)
}

fn route_on(name: &str, set: &str) -> String {
    route(name, &format!("{{kind: ListenerSet, name: {set}}}"), "{}")
}

#[test]
fn a_set_is_served_only_while_its_gateway_allows_its_namespace() {
    let labelled = |value: &str| manifest(Kind::Namespace, &format!("team, labels: {{edge: {value}}}"), "");
    let mut compiler = compile(&[set("team/extra", &hosted("web", "a.example")), route_on("team/shop", "extra")]);
    for (change, served) in [
        (edge(""), false),
        (edge(ALL), true),
        (edge("allowedListeners: {namespaces: {from: Same}}"), false),
        (edge(BY_LABEL), false),
        (labelled("open"), true),
        (labelled("shut"), false),
    ] {
        put(&mut compiler, &change);
        assert_eq!(winner(&compiler, "a.example").is_some(), served, "{change}");
        let wanted = if served { "Accepted Programmed" } else { "!NotAllowed !NotAllowed" };
        assert_eq!(status(&compiler, Kind::ListenerSet, "team/extra")[0], wanted, "{change}");
        assert_eq!(route_status(&compiler, "team/shop")[0].starts_with("Accepted"), served, "{change}");
    }
}

#[test]
fn a_set_takes_no_hostname_from_its_gateway_or_an_earlier_set() {
    let both = format!("{}, {}", hosted("own", "own.example"), hosted("web", "a.example"));
    let mut compiler = compile(&[
        edge(ALL),
        set("edge", &both),
        set("later", &both),
        route("on-gateway", "{name: edge}", "{}"),
        route_on("a-on-first", "edge"),
        route_on("on-later", "later"),
    ]);
    assert_eq!(winner(&compiler, "own.example").unwrap(), "on-gateway");
    assert_eq!(winner(&compiler, "a.example").unwrap(), "a-on-first");
    let lost = "!HostnameConflict ResolvedRefs !HostnameConflict HostnameConflict";
    assert_eq!(status(&compiler, Kind::ListenerSet, "edge")[..2], ["ListenersNotValid Programmed", lost]);
    assert_eq!(status(&compiler, Kind::ListenerSet, "later"), ["!ListenersNotValid !ListenersNotValid", lost, lost]);
    compiler.apply([Change::Delete(key(Kind::ListenerSet, "edge"))]);
    assert_eq!(winner(&compiler, "a.example").unwrap(), "on-later");
}

#[test]
fn a_sets_listener_with_another_protocol_than_its_port_has_harms_no_other() {
    let web = "{name: web, port: 80, protocol: HTTP, hostname: a.example}";
    let own = "{name: own, port: 80, protocol: HTTP, hostname: own.example}";
    let elsewhere = "{name: own, port: 81, protocol: HTTP}";
    let tcp = "{name: raw, port: 80, protocol: TCP}";
    let lost = "!ProtocolConflict ResolvedRefs !ProtocolConflict ProtocolConflict";
    for (own, listeners, loser) in [(own, [web, tcp], 2), (own, [tcp, web], 1), (elsewhere, [web, tcp], 2)] {
        let compiler = compile(&[gateway("edge", own, ALL), set("extra", &listeners.join(", "))]);
        let status = status(&compiler, Kind::ListenerSet, "extra");
        assert_eq!([&status[0], &status[loser]], ["ListenersNotValid Programmed", lost], "{own} {listeners:?}");
        assert!(status[3 - loser].starts_with("Accepted ResolvedRefs Programmed"), "{status:?}");
    }
}

#[test]
fn a_set_cannot_get_round_its_gateways_demand_for_client_certificates() {
    let frontend = "{default: {validation: {caCertificateRefs: [{name: absent}]}}}";
    let gateway = edge(&format!("{ALL}, tls: {{frontend: {frontend}}}"));
    let compiler = compile(&[gateway, set("extra", "{name: tls, port: 443, protocol: HTTPS}")]);
    assert!(status(&compiler, Kind::ListenerSet, "extra")[1].starts_with("!NoValidCACertificate"));
}
