//! The drain label, and the backends that can have sessions.

use std::collections::BTreeMap;

use super::*;
use crate::config::resources::DrainLabel;
use crate::routing::session::windows;
use crate::routing::snapshot::{Drain, PodId};

/// The pods `a`, `b` and `c`, each with its name as its uid. The last is terminating.
fn slice() -> String {
    let endpoint = |(number, name): (u8, &str)| {
        let conditions = if name == "c" { "{ready: false, terminating: true}" } else { "{}" };
        format!("{{addresses: [10.1.0.{number}], conditions: {conditions}, targetRef: {{name: {name}, uid: {name}}}}}")
    };
    let endpoints: Vec<_> = (1..).zip(["a", "b", "c"]).map(endpoint).collect();
    let body = format!("addressType: IPv4, ports: [{{name: http, port: 80}}], endpoints: [{}]", endpoints.join(", "));
    manifest(Kind::EndpointSlice, "web, labels: {kubernetes.io/service-name: web}", &body)
}

fn pod(name: &str, uid: &str, label: &str) -> String {
    manifest(
        Kind::Pod,
        &format!("{name}, uid: {uid}, labels: {{nodeway.dev/drain: '{label}'}}"),
        "spec: {nodeName: far}",
    )
}

/// One letter for each pod: ready, draining, evicting or terminating.
fn states(snapshot: &Snapshot) -> String {
    let set = snapshot.endpoint_set(snapshot.services[&address(1, 80)].endpoint_set);
    let states = set.endpoints.iter().map(|endpoint| match (endpoint.ready, endpoint.drain) {
        (true, None) => (endpoint.address, 'r'),
        (false, Some(Drain::KeepSessions)) => (endpoint.address, 'd'),
        (false, Some(Drain::Evict)) => (endpoint.address, 'e'),
        (false, None) => (endpoint.address, 't'),
        (true, Some(_)) => panic!("a labelled pod is ready"),
    });
    states.collect::<BTreeMap<_, _>>().into_values().collect()
}

#[test]
fn a_label_applies_to_its_own_pod_unless_that_leaves_no_ready_pod() {
    for (pods, wanted) in [
        (vec![pod("a", "a", "true")], "drt"),
        (vec![pod("a", "a", "evict"), pod("c", "c", "evict")], "ere"),
        (vec![pod("c", "c", "true")], "rrt"),
        (vec![pod("a", "a", "true"), pod("b", "b", "evict")], "rrt"),
        (vec![pod("a", "a", "false"), pod("b", "b", "yes")], "rrt"),
        (vec![pod("a", "a-again", "true")], "rrt"),
        (vec![pod("other/a", "a", "true")], "rrt"),
    ] {
        let mut compiler = compile(&[service("web", 1), slice()]);
        assert_eq!(states(&put(&mut compiler, &pods.concat())), wanted, "{pods:?}");
        assert_eq!(states(&compiler.apply([Change::Delete(key(Kind::Pod, "a"))])).chars().next(), Some('r'));
    }
}

#[test]
fn a_value_that_means_nothing_is_a_warning() {
    let warnings = parse(&pod("a", "a", "yes")).warnings;
    assert!(matches!(&warnings[..], [only] if only.contains("write \"true\" or \"evict\"")), "{warnings:?}");
}

#[test]
fn the_labels_of_a_clusters_pods_apply_and_are_taken_back() {
    let mut compiler = compile_in(Mode::Cluster, &[service("web", 1), slice()]);
    let label = DrainLabel { drain: Drain::Evict, pod: Some(PodId::named("b")) };
    compiler.set_drain_labels([(key(Kind::Pod, "b"), label)].into_iter().collect());
    assert_eq!(states(&compiler.apply([])), "ret");
    compiler.set_drain_labels(DrainLabels::default());
    assert_eq!(states(&compiler.apply([])), "rrt");
}

#[test]
fn a_backends_window_is_the_longest_of_the_rules_that_lead_to_it() {
    let rule = |path: &str, to: &str, persistence: &str| {
        format!("{{matches: [{{path: {{value: {path}}}}}], backendRefs: [{{name: {to}, port: 80}}], {persistence}}}")
    };
    let rules = [
        rule("/a", "two", "sessionPersistence: {absoluteTimeout: 10s}"),
        rule("/b", "two", "sessionPersistence: {absoluteTimeout: 20s}"),
        rule("/c", "default", "sessionPersistence: {}"),
        rule("/d", "plain", ""),
    ];
    let on_front = "spec: {targetRefs: [{kind: Service, name: front}], persistence: {idleTimeout: 1m}}";
    let child = "{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}";
    let services = (1..).zip(["web", "two", "default", "plain", "front", "below"]).map(|(n, name)| service(name, n));
    let compiler = compile(&[
        services.collect(),
        route("web", WEB, &rules.join(", ")),
        route("front", "{group: '', kind: Service, name: front}", &format!("{{backendRefs: [{child}]}}")),
        route("child", "{group: nodeway.dev, kind: ExtendedHTTPRoute, name: front}", &to("below")),
        manifest(Kind::SessionPolicy, "front", on_front),
    ]);
    let snapshot = compiler.snapshot();
    let found =
        windows(&snapshot).into_iter().map(|(set, window)| (&*snapshot.endpoint_set(set).name, window.as_secs()));
    assert_eq!(found.collect::<BTreeMap<_, _>>(), [("below", 60), ("default", 1800), ("two", 20)].into());
}
