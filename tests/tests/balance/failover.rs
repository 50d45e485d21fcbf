//! Failover is bounded in time and in tries, and one caller's failed connects concern no other.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use nodeway_tests::{Signal, run, slice_of};

use super::*;

/// Addresses on the rig's node at which nothing listens.
fn unused_addresses(count: u32) -> impl Iterator<Item = Ipv4Addr> {
    (1..=count).map(|number| Ipv4Addr::from(u32::from(Ipv4Addr::new(10, 245, 128, 0)) + number))
}

#[test]
fn a_request_tries_32_pods_of_a_large_service_that_refuses() {
    let rig = Rig::new();
    let (pod, _, router) = start(&rig, 0, &(rule_with("") + &slice_of("app", unused_addresses(1000))));
    assert_eq!(pod.get("/").header("nodeway-error"), Some("connect-failed"));
    assert_eq!(router.metric("nodeway_endpoint_ejections_total", &["unreachable"]), 32.0);
}

#[test]
fn pods_that_drop_packets_give_503_within_10_seconds_whatever_the_retries() {
    let rig = Rig::new();
    let config = rule_with("retry: {attempts: 5, backoff: 100ms}") + &slice_of("app", unused_addresses(50));
    let (pod, _, router) = start(&rig, 0, &config);
    run(rig.command("ip").args(["route", "add", "blackhole", "10.245.128.0/24", "table", "local"]));
    let started = Instant::now();
    assert_eq!(pod.get("/").status, 503);
    // Two more seconds allow for a busy machine. Without the limit it takes minutes.
    assert!(started.elapsed() < Duration::from_secs(12), "{:?}", started.elapsed());
    let tried = router.metric("nodeway_endpoint_ejections_total", &["unreachable"]);
    assert!(tried > 8.0, "later pods get less time, and yet only {tried} were tried");
}

#[test]
fn a_request_moves_on_from_an_h2c_pod_that_accepts_and_says_nothing() {
    let rig = Rig::new();
    let app = rig.service("app", 1);
    let frozen = app.add_scripted(|wire| std::io::copy(wire, &mut std::io::sink()).map(drop));
    rig.write(&route("- backendRefs: [{name: app, port: 81}]"));
    rig.router().flag("--connect-timeout", "1s").start();
    while frozen.connections() == 0 {
        assert_eq!(rig.outsider().send(Request::post("/", "order")).status, 200);
    }
}

#[test]
fn a_caller_that_is_denied_takes_no_pod_from_another() {
    let rig = Rig::new();
    let denied = rig.pod();
    let (allowed, backends, router) = start(&rig, 4, &rule_with(""));
    for backend in &backends[1..] {
        run(denied.command("ip").args(["route", "add", "prohibit", &backend.ip.to_string()]));
    }
    let mut used = BTreeSet::new();
    for _ in 0..60 {
        assert_eq!(denied.get("/").pod(), backends[0].ip.to_string());
        used.insert(allowed.get("/").pod().to_owned());
    }
    assert_eq!(used.len(), 4);
    assert!(router.metric("nodeway_endpoint_ejections_total", &["unreachable"]) >= 3.0);
}

#[test]
fn a_wait_for_the_agents_sockets_counts_against_no_pod() {
    let rig = Rig::new();
    let (pod, _, router) = start(&rig, 2, &rule_with("timeouts: {request: 100ms}"));
    router.signal_agent(Signal::SIGSTOP);
    let status = pod.get("/").status;
    router.signal_agent(Signal::SIGCONT);
    assert_eq!((status, router.metric("nodeway_endpoint_ejections_total", &[])), (504, 0.0));
}

#[test]
fn connects_that_outlast_the_rules_timeout_count_only_for_their_caller() {
    let rig = Rig::new();
    let (pod, backends, router) = start(&rig, 2, &rule_with("timeouts: {request: 100ms}"));
    for backend in &backends {
        backend.drop_syns();
    }
    assert_eq!(pod.get("/").status, 504);
    assert_eq!(router.metric("nodeway_endpoint_ejections_total", &["unreachable"]), 1.0);
}
