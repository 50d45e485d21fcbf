//! The eBPF datapath, on the real kernel: what the hooks do, how pods are found, and what survives which fault.

mod affinity;
mod discovery;
mod faults;
mod pins;
mod redirect;
mod sockets;
mod startup;

use nodeway_tests::{Family, Pod, Rig, Router, Service, ServiceSpec, Signal, eventually, run};
use serde_json::{Value, json};

/// The datapath's part of `/status`.
fn report(router: &Router) -> Value {
    let mut status: Value = serde_json::from_str(&router.admin().get("/status").text()).expect("/status is JSON");
    status["datapath"].take()
}

/// A number in the report, such as `/bypassed/no_router`.
#[track_caller]
fn number(router: &Router, pointer: &str) -> u64 {
    let report = report(router);
    report.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("no {pointer} in {report:#}"))
}

#[track_caller]
fn entries(router: &Router, map: &str) -> u64 {
    number(router, &format!("/maps/{map}/entries"))
}

#[track_caller]
fn wait_for_entries(router: &Router, map: &str, wanted: u64) {
    eventually(&format!("the {map} map has {wanted} entries"), || entries(router, map) == wanted);
}

/// `Enrolled`, `Unknown`, or the reason why the pod of this name is not enrolled.
fn enrolment_state(router: &Router, name: &str) -> String {
    let report = report(router);
    match report["pods"].as_array().into_iter().flatten().find(|pod| pod["name"] == name) {
        None => "Unknown".to_owned(),
        Some(pod) if pod["notEnrolled"].is_null() => "Enrolled".to_owned(),
        Some(pod) => pod["notEnrolled"].to_string().trim_matches('"').to_owned(),
    }
}

#[track_caller]
fn wait_for_enrolment_state(router: &Router, name: &str, wanted: &str) {
    eventually(&format!("{name} is {wanted}"), || enrolment_state(router, name) == wanted);
}

/// A dual-stack Service with `sessionAffinity: ClientIP`.
fn sticky_service(rig: &Rig, name: &str, backends: usize) -> Service {
    let patch = json!({"spec": {"sessionAffinity": "ClientIP"}});
    rig.service_with(name, backends, ServiceSpec { family: Family::Dual, patch })
}

/// Objects as YAML documents.
fn documents(objects: impl IntoIterator<Item = Value>) -> String {
    objects.into_iter().map(|object| format!("---\n{object}\n")).collect()
}

/// A Service with `sessionAffinity: ClientIP` on port 5432, and one endpoint for each pair of a uid and an address.
fn sticky_objects(name: &str, cluster_ip: &str, endpoints: &[(String, String)]) -> Vec<Value> {
    let service = json!({
        "apiVersion": "v1", "kind": "Service", "metadata": {"name": name},
        "spec": {"clusterIP": cluster_ip, "sessionAffinity": "ClientIP", "ports": [{"name": "sql", "port": 5432}]},
    });
    let endpoint = |(uid, ip): &(String, String)| json!({"addresses": [ip], "targetRef": {"kind": "Pod", "name": uid, "uid": uid}});
    let slices = endpoints.chunks(100).enumerate().map(|(nth, chunk)| {
        json!({
            "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice",
            "metadata": {"name": format!("{name}-{nth}"), "labels": {"kubernetes.io/service-name": name}},
            "addressType": "IPv4", "ports": [{"name": "sql", "port": 8080}],
            "endpoints": chunk.iter().map(endpoint).collect::<Vec<_>>(),
        })
    });
    [service].into_iter().chain(slices).collect()
}

fn freeze(router: &Router) {
    router.signal(Signal::SIGSTOP);
}

fn shell(pod: &Pod, script: &str) -> String {
    run(pod.command("sh").args(["-ec", script]))
}
