//! What the writer in a cluster asks of the compiler.

use super::gateways::{class, gateway, service_for};
use super::*;
use crate::config::compile::references::References;
use crate::config::compile::target_ports::{MAX_PER_NAMESPACE, RANGE, TargetPorts, candidates};

const HTTP: &str = "{name: http, port: 80, protocol: HTTP}";

fn https(name: &str, port: u16, rest: &str) -> String {
    format!("{{name: {name}, port: {port}, protocol: HTTPS, tls: {{certificateRefs: [{{name: {name}, {rest}}}]}}}}")
}

#[test]
fn a_secret_is_wanted_only_while_one_of_our_listeners_may_use_it() {
    let listeners = [https("own", 443, ""), https("granted", 444, "namespace: vault")].join(", ");
    let set =
        format!("spec: {{parentRef: {{name: edge, namespace: default}}, listeners: [{}]}}", https("blog", 445, ""));
    let mut references = References::default();
    for (change, wanted) in [
        (gateway("edge", &listeners, "") + &manifest(Kind::ListenerSet, "blog/set", &set), ""),
        (class(CONTROLLER_NAME), "own"),
        (grant("vault", Kind::ListenerSet, "default", "kind: Secret"), "own"),
        (grant("vault", Kind::Gateway, "default", "kind: Secret, name: granted"), "own granted"),
        (gateway("edge", &listeners, "allowedListeners: {namespaces: {from: All}}"), "blog own granted"),
        (grant("vault", Kind::Gateway, "default", "kind: Secret, name: other"), "blog own"),
        (class("example.com/other"), ""),
    ] {
        assert!(references.apply(&Vec::from_iter(parse(&change).objects.into_iter().map(Change::Put))));
        assert_eq!(Vec::from_iter(references.secrets().iter().map(|key| &*key.name)).join(" "), wanted, "{change}");
    }
}

#[test]
fn at_start_a_contested_port_goes_to_its_recorded_holder() {
    // Without the record the hash would give this port to `thief`.
    let target = candidates("thief", 80).next().unwrap();
    let contest =
        ["owner", "thief"].map(|it| gateway(&format!("{it}, uid: {it}"), HTTP, "") + &service_for(it, target, ""));
    for (recorded, winner) in [(None, "thief"), (Some("owner"), "owner")] {
        let mut compiler = Compiler::new(Options { node_name: None, mode: Mode::Cluster, ..Options::default() });
        compiler
            .restore_target_ports(TargetPorts(recorded.map(|uid| (target, (uid.into(), 80))).into_iter().collect()));
        put(&mut compiler, &(class(CONTROLLER_NAME) + &contest.concat()));
        assert_eq!(compiler.target_ports().0[&target], (winner.into(), 80));
    }
}

#[test]
fn a_listener_is_told_while_its_namespace_has_no_port_left() {
    let holder = |target: u16| {
        let name = format!("g{target}");
        gateway(&format!("{name}, uid: {name}"), HTTP, "") + &service_for(&name, target, "")
    };
    let holders: String = RANGE.take(MAX_PER_NAMESPACE - 1).map(holder).collect();
    let mut compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), holders, gateway("late", HTTP, "")]);
    let is_told = |compiler: &Compiler| status(compiler, Kind::Gateway, "late")[1].starts_with("!PortUnavailable");
    assert!(!is_told(&compiler));
    compiler.changed_statuses();

    put(&mut compiler, &holder(RANGE.end - 1));
    assert!(is_told(&compiler));
    assert!(compiler.changed_statuses().iter().any(|(key, _)| &*key.name == "late"));
    assert!(compiler.wanted_services().iter().any(|wanted| &*wanted.owner.name == "late"));

    compiler.apply(vec![Change::Delete(key(Kind::Gateway, "g20000"))]);
    assert!(!is_told(&compiler));
}

#[test]
fn routers_need_a_gateways_endpoints_only_for_a_route_that_names_its_service() {
    let edge = gateway("edge, uid: edge", HTTP, "") + &service_for("edge", 20_001, "");
    let mut compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), edge, service("web", 1)]);
    for (backend, routed) in [("web", 0), ("edge-nodeway", 1)] {
        put(&mut compiler, &route("r", "{name: edge}", &to(backend)));
        assert_eq!(compiler.routed_gateway_services().len(), routed);
    }
}

/// The names of the listeners that have the condition `OverlappingTLSConfig`.
fn overlapping(compiler: &Compiler, kind: Kind, name: &str) -> String {
    let Some(Status::Gateway { mut listeners, .. } | Status::ListenerSet { mut listeners, .. }) =
        compiler.status(&key(kind, name))
    else {
        panic!("no listeners")
    };
    listeners.retain(|it| it.conditions.iter().any(|it| it.r#type == ConditionType::OverlappingTLSConfig && it.status));
    Vec::from_iter(listeners.into_iter().map(|it| it.name)).join(" ")
}

#[test]
fn https_listeners_on_one_port_report_overlapping_hostnames() {
    let listener =
        |name, port, host: &str| https(name, port, "").replacen("port", &format!("hostname: '{host}', port"), 1);
    let listeners = [
        listener("a", 443, "foo.example.com"),
        listener("b", 443, "foo.example.org"),
        listener("c", 443, "*.example.com"),
        listener("d", 443, "example.com"),
        https("e", 8443, ""),
    ];
    let edge = gateway("edge", &listeners.join(", "), "allowedListeners: {namespaces: {from: All}}");
    let mut compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), edge]);
    assert_eq!(overlapping(&compiler, Kind::Gateway, "edge"), "a c");
    let set = format!("spec: {{parentRef: {{name: edge}}, listeners: [{}]}}", listener("f", 8443, "blog.test"));
    put(&mut compiler, &manifest(Kind::ListenerSet, "set", &set));
    assert_eq!(overlapping(&compiler, Kind::Gateway, "edge"), "a c e");
    assert_eq!(overlapping(&compiler, Kind::ListenerSet, "set"), "f");
}

#[test]
fn a_gateway_says_how_many_of_its_addresses_it_has() {
    const BOTH: &str = "addresses: [{value: 192.0.2.1}, {value: 192.0.2.2}]";
    for (asked, given, condition) in [
        ("", "", ""),
        ("", "{ip: 192.0.2.1}", "AddressesAssigned"),
        (BOTH, "", "!NotAssigned"),
        (BOTH, "{ip: 192.0.2.1}", "!PartiallyAssigned"),
        (BOTH, "{ip: 192.0.2.1}, {ip: 192.0.2.2}", "AddressesAssigned"),
    ] {
        let edge = gateway("edge, uid: edge", HTTP, asked) + &service_for("edge", 20_001, given);
        let compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), edge]);
        let found = of_type(&compiler, &key(Kind::Gateway, "edge"), ConditionType::AddressesAssigned);
        assert_eq!(reasons(found[0].as_slice()), condition);
    }
}

#[test]
fn of_many_addresses_a_status_has_16_with_both_families_and_those_that_were_asked_for() {
    let given = ["192.0.2.", "2001:db8::"].map(|prefix| (1..=20).map(move |it| format!("{{ip: '{prefix}{it}'}}")));
    let given = Vec::from_iter(given.into_iter().flatten()).join(", ");
    let edge = gateway("edge, uid: edge", HTTP, "addresses: [{value: 192.0.2.20}]");
    let compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), edge, service_for("edge", 20_001, &given)]);
    let status = serde_json::json!(compiler.status(&key(Kind::Gateway, "edge")));
    let addresses: Vec<_> = status["addresses"].as_array().unwrap().iter().map(|it| &it["value"]).collect();
    assert_eq!(addresses.len(), 16);
    assert_eq!(addresses[..3], ["192.0.2.20", "192.0.2.1", "2001:db8::1"]);
    assert!(!status["conditions"].to_string().contains("False"), "{status}");
}
