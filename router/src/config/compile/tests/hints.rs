//! Endpoints are chosen as kube-proxy chooses them.

use std::collections::BTreeSet;

use super::*;
use crate::routing::balance::{self, Caller, Entrance, Families};

/// The last byte of each endpoint's address is its place in the list, from 1.
fn slice(endpoints: &[&str]) -> String {
    let endpoints: Vec<_> =
        (1..).zip(endpoints).map(|(n, rest)| format!("{{addresses: [10.1.0.{n}], {rest}}}")).collect();
    let body = format!("addressType: IPv4, ports: [{{name: http, port: 80}}], endpoints: [{}]", endpoints.join(", "));
    manifest(Kind::EndpointSlice, "web, labels: {kubernetes.io/service-name: web}", &body)
}

fn node(zone: &str) -> String {
    format!(
        "---\n{{apiVersion: v1, kind: Node, metadata: {{name: here, labels: {{topology.kubernetes.io/zone: {zone}}}}}}}\n"
    )
}

fn used(compiler: &Compiler) -> String {
    let snapshot = compiler.snapshot();
    let set = snapshot.endpoint_set(snapshot.services[&address(1, 80)].endpoint_set);
    let caller =
        Caller { id: 1, tls: false, pod: true, entrance: Entrance::Service, families: Families::ANY, now_ms: 0 };
    fastrand::seed(7);
    let picks = (0..200).filter_map(|_| balance::pick(set, &caller, &[])?.address.ip().to_string().pop());
    picks.collect::<BTreeSet<_>>().into_iter().collect()
}

const EAST: &str = "hints: {forZones: [{name: east}]}";
const WEST: &str = "hints: {forZones: [{name: west}]}";

#[test]
fn hints_count_only_if_every_ready_endpoint_has_them_and_one_is_for_this_place() {
    let on = |node, zone| format!("hints: {{forNodes: [{{name: {node}}}], forZones: [{{name: {zone}}}]}}");
    let draining = "conditions: {ready: false, terminating: true}";
    for (endpoints, wanted) in [
        (&[EAST, WEST, EAST][..], "13"),
        (&[EAST, WEST, ""], "123"),
        (&[WEST, WEST], "12"),
        (&[EAST, WEST, draining], "1"),
        (&[&format!("{EAST}, {draining}"), WEST], "2"),
        (&[&on("here", "east"), &on("there", "east")], "1"),
        (&[&on("far", "west"), &on("there", "east")], "2"),
        (&[&on("here", "east"), EAST, WEST], "12"),
        (&["conditions: {ready: true, serving: false, terminating: true}", ""], "12"),
    ] {
        assert_eq!(used(&compile(&[service("web", 1), node("east"), slice(endpoints)])), wanted, "{endpoints:?}");
    }
}

#[test]
fn the_zone_follows_the_node() {
    let mut compiler = compile(&[service("web", 1), slice(&[EAST, WEST])]);
    assert_eq!(used(&compiler), "12");
    put(&mut compiler, &node("west"));
    assert_eq!(used(&compiler), "2");
    compiler.apply([Change::Delete(ObjectKey::new(Kind::Node, "", "here"))]);
    assert_eq!(used(&compiler), "12");
}

#[test]
fn a_local_traffic_policy_outranks_the_hints() {
    let local = service("web", 1).replace("spec: {", "spec: {internalTrafficPolicy: Local, ");
    let endpoints = [format!("nodeName: here, {WEST}"), format!("nodeName: here, {EAST}"), EAST.to_owned()];
    assert_eq!(used(&compile(&[local, node("east"), slice(&endpoints.each_ref().map(String::as_str))])), "12");
}

#[test]
fn the_hook_leaves_a_service_of_another_proxy_alone() {
    let sticky = |name, number| service(name, number).replace("spec: {", "spec: {sessionAffinity: ClientIP, ");
    let compiler =
        compile(&[sticky("a", 1), sticky("b, labels: {service.kubernetes.io/service-proxy-name: other}", 2)]);
    let pinned = &compiler.snapshot().plan.pinned;
    assert_eq!([1, 2].map(|number| pinned.contains_key(&address(number, 80))), [true, false]);
}
