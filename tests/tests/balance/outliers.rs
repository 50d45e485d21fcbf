//! Pods that keep failing are set aside, shown, and tried again.

use std::time::Duration;

use nodeway_tests::{eventually, nodeway_binary, run};

use super::*;

fn is_set_aside(router: &Router, backend: &Backend, reason: &str) -> bool {
    let labels = format!(r#"endpoint="{}:8080",pod="{}",reason="{reason}""#, backend.ip, backend.name);
    router.metric("nodeway_endpoint_set_aside", &[&labels]) == 1.0
}

#[test]
fn a_pod_that_fails_in_any_way_is_set_aside_and_comes_back_once_it_answers() {
    for (fault, reason) in [
        ("x-status: 500", "errors"),
        ("x-status: 429", "errors"),
        ("x-hang-up: 1", "errors"),
        ("x-delay-ms: 5000", "timeouts"),
    ] {
        let check = || {
            let rig = Rig::new();
            let (pod, backends, router) = start(&rig, 3, &rule_with("timeouts: {request: 500ms}"));
            backends[0].impose(&[fault]);
            eventually(&format!("{fault} sets it aside"), || {
                pod.send(Request::post("/", "order"));
                is_set_aside(&router, &backends[0], reason)
            });
            assert!(router.metric("nodeway_endpoint_ejections_total", &[reason]) >= 1.0);
            backends[0].impose(&[]);
            eventually("it is tried again", || pod.get("/").pod() == backends[0].ip.to_string());
        };
        std::thread::scope(|scope| drop(scope.spawn(check)));
    }
}

#[test]
fn a_pod_comes_back_though_it_alone_has_websockets() {
    let rig = Rig::new();
    let (pod, backends, router) = start(&rig, 2, &rule_with(""));
    let sick = backends[0].ip.to_string();
    let mut websockets = Vec::new();
    while websockets.len() < 3 {
        let mut connection = pod.connect();
        let reply = connection.send(Request::get("/").headers(&["Connection: upgrade", "Upgrade: websocket"]));
        assert_eq!(reply.status, 101);
        if reply.pod() == sick {
            websockets.push(connection);
        }
    }
    backends[0].impose(&["x-status: 500"]);
    eventually("it is set aside", || {
        pod.get("/");
        is_set_aside(&router, &backends[0], "errors")
    });
    backends[0].impose(&[]);
    for _ in 0..20 {
        eventually("it gets another request", || pod.get("/").pod() == sick);
    }
}

#[test]
fn a_grpc_status_in_the_head_counts_and_status_names_the_pod() {
    let rig = Rig::new();
    let (pod, backends, router) = start(&rig, 2, &route("- backendRefs: [{name: app, port: 81}]"));
    backends[0].impose(&["x-respond: grpc-status: 14"]);
    let row =
        ["default/app:81".to_owned(), backends[0].name.clone(), format!("{}:8080", backends[0].ip), "errors".into()];
    eventually("the status shows it", || {
        (0..10).for_each(|_| drop(pod.get_with("/", &["content-type: application/grpc-web"])));
        let status = run(rig.command(nodeway_binary()).args(["status", "--admin", &router.admin.to_string()]));
        status.lines().any(|line| line.split_whitespace().eq(&row))
    });
}

#[test]
fn clients_that_give_up_set_a_slow_pod_aside_where_the_rule_has_no_timeout() {
    let rig = Rig::new();
    let (pod, backends, router) = start(&rig, 2, &rule_with(""));
    backends[0].impose(&["x-delay-ms: 400"]);
    eventually("it is set aside", || {
        let mut connection = pod.connect();
        connection.stream().set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        drop((connection.try_send("/"), connection));
        is_set_aside(&router, &backends[0], "timeouts")
    });
}

#[test]
fn nothing_is_set_aside_among_healthy_pods_or_when_all_fail() {
    let rig = Rig::new();
    let (pod, backends, router) = start(&rig, 4, &rule_with(""));
    let mut connection = pod.connect();
    for status in [200, 404] {
        assert!((0..200).all(|_| connection.send(Request::get("/").header(control::STATUS, status)).status == status));
    }
    assert_eq!(router.metric("nodeway_endpoint_ejections_total", &[]), 0.0);
    let before = requests(&backends);
    assert!((0..200).all(|_| connection.send(Request::get("/").header(control::STATUS, 500)).service() == "app"));
    assert_eq!(requests(&backends), before + 200);
    assert!(router.metric("nodeway_endpoint_set_aside", &[]) <= 2.0);
}
