//! What a tenant writes cannot take another namespace's pod, or another Gateway's port.

use super::gateways::{class, gateway, hosted, service_for};
use super::*;
use crate::config::compile::target_ports::candidates;

const UUID: &str = "0b5e55ed-0000-4000-8000-00000000000a";
const HASH: &str = "5f3c0a1e9b7d4c2a8e6f1b3d5a7c9e0f";

fn pod(name: &str, status: &str) -> String {
    manifest(Kind::Pod, name, &format!("spec: {{nodeName: here}}, status: {{{status}}}"))
}

fn mirror(namespace: &str, of: &str, status: &str) -> String {
    pod(&format!("{namespace}/p, uid: {namespace}, annotations: {{kubernetes.io/config.mirror: '{of}'}}"), status)
}

fn cgroup_uids(pods: &[String]) -> Vec<String> {
    compile(pods).snapshot().plan.pods.iter().map(|pod| pod.uid.as_deref().unwrap().to_owned()).collect()
}

#[test]
fn a_static_pod_is_found_by_its_mirrors_annotation_once_the_kubelet_reports_an_address() {
    for uid in [HASH, UUID] {
        let real = mirror("system", uid, "podIP: 10.0.0.1");
        assert_eq!(cgroup_uids(&[mirror("acorn", uid, ""), real]), ["acorn", uid]);
    }
}

#[test]
fn no_annotation_claims_an_ordinary_pods_cgroup() {
    let victim = pod(&format!("victim, uid: {UUID}"), "podIP: 10.0.0.1");
    for claim in [UUID, &UUID.replace('-', "_"), &format!("{UUID}.slice"), &UUID[..8]] {
        for status in ["", "podIP: 10.0.0.1"] {
            assert_eq!(cgroup_uids(&[mirror("acorn", claim, status), victim.clone()]), ["acorn", UUID], "{claim}");
        }
    }
}

#[test]
fn a_static_pod_that_two_namespaces_claim_goes_to_neither() {
    assert_eq!(cgroup_uids(&["a", "b"].map(|namespace| mirror(namespace, HASH, "podIP: 10.0.0.1"))), ["a", "b"]);
}

/// A Gateway, and its Service as made in `year`.
fn exposed(name: &str, year: u32, target: u16) -> String {
    let service = service_for(name, target, "")
        .replace("labels:", &format!("creationTimestamp: {year}-01-01T00:00:00Z, labels:"));
    gateway(&format!("{name}, uid: {name}"), &hosted("l", &format!("{name}.example")), "") + &service
}

fn listeners(compiler: &Compiler) -> Vec<String> {
    let snapshot = compiler.snapshot();
    snapshot
        .gateways
        .values()
        .flat_map(|port| port.listeners.iter())
        .map(|listener| listener.name.to_string())
        .collect()
}

#[test]
fn a_gateway_keeps_its_port_when_an_older_service_names_it() {
    // The port is the one that the allocator would give the newcomer first, so only having held it decides.
    let target = candidates("old", 80).next().unwrap();
    let mut compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), exposed("holder", 2025, target)]);
    for family in ["10.96.9.9", "'fd00::9'"] {
        put(&mut compiler, &exposed("old", 2020, target).replace("10.96.9.9", family));
        assert_eq!(listeners(&compiler), ["default/holder/l"]);
        assert!(status(&compiler, Kind::Gateway, "old")[1].starts_with("!PortUnavailable"));
        assert_eq!(compiler.wanted_services().len(), 2);
    }
}

#[test]
fn a_router_that_starts_during_a_contest_gives_the_port_to_the_gateway_that_it_was_allocated_for() {
    let target = candidates("holder", 80).nth(2).unwrap();
    let objects = [class(CONTROLLER_NAME), exposed("holder", 2025, target), exposed("old", 2020, target)];
    assert_eq!(listeners(&compile_in(Mode::Cluster, &objects)), ["default/holder/l"]);
}

#[test]
fn no_gateway_binds_a_port_outside_the_range() {
    let compiler = compile_in(Mode::Cluster, &[class(CONTROLLER_NAME), exposed("admin", 2020, 9901)]);
    assert!(compiler.snapshot().gateways.is_empty());
    assert!(status(&compiler, Kind::Gateway, "admin")[1].starts_with("!PortUnavailable"));
}
