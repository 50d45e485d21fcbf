//! A route gives fewer errors than kube-proxy would: failing pods, retries and topology.

mod failover;
mod outliers;
mod ports;
mod reloads;
mod retries;
mod topology;
mod vanished;

use nodeway_tests::{Backend, Pod, Request, Rig, Router, control, route};

fn rule_with(fields: &str) -> String {
    route(&format!("- {{backendRefs: [{{name: app, port: 80}}], {fields}}}"))
}

/// A router that sends a pod's requests to the Service `app`.
fn start(rig: &Rig, backends: usize, config: &str) -> (Pod, Vec<Backend>, Router) {
    let (app, pod) = (rig.service("app", backends), rig.pod());
    (pod, app.backends(), rig.start(config))
}

fn requests(backends: &[Backend]) -> u64 {
    backends.iter().map(Backend::requests).sum()
}
