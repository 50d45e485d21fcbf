//! Pods that are dead before their EndpointSlice says so cost no request.

use nodeway_tests::{Backend, Load, Request, Rig, Traffic, eventually, route};

use super::{ERROR, Proxied, VIA_H2C};

fn with_backends(count: usize) -> Proxied {
    Proxied::build(&[("--connect-timeout", "300ms")], |app| (0..count).for_each(|_| drop(app.add_backend())))
}

/// Even a POST moves on, with its body, since none of it was written.
fn assert_posts_reach_the_one_live_pod(fault: fn(&Backend), backends: usize) {
    let proxied = with_backends(backends);
    proxied.app.backends()[1..].iter().for_each(fault);
    let live = proxied.backend();
    std::thread::scope(|scope| {
        for way in proxied.ways() {
            let live = live.ip.to_string();
            scope.spawn(move || {
                for _ in 0..3 {
                    let echo = way.send(Request::post("/", "order")).echo();
                    assert_eq!([&echo.pod, &echo.body], [&live, "order"], "{way}");
                }
            });
        }
    });
    assert_eq!(live.requests(), 24);
}

#[test]
fn a_request_moves_on_from_pods_that_refuse() {
    assert_posts_reach_the_one_live_pod(Backend::stop, 20);
}

#[test]
fn a_request_moves_on_from_pods_that_drop_syns() {
    assert_posts_reach_the_one_live_pod(Backend::drop_syns, 4);
}

#[test]
fn pods_that_fail_under_load_cost_no_request_and_are_used_again() {
    let proxied = with_backends(4);
    let backends = proxied.app.backends();
    let requests = [Request::get("/"), Request::get("/").header(VIA_H2C, 1)];
    let loads = requests.map(|request| Load::start(&proxied.clients, &Traffic::ALL, request));
    let carry_on = || loads.iter().for_each(|load| load.wait_for_more(200));
    carry_on();
    backends[0].stop();
    backends[1].drop_syns();
    backends[1].close_connections();
    carry_on();

    backends[..2].iter().for_each(Backend::resume);
    for backend in &backends[..2] {
        let before = backend.requests();
        eventually("a pod that is back gets requests", || backend.requests() > before + 5);
    }
    loads.into_iter().for_each(|load| load.stop().assert_only(&["app"]));
}

#[test]
fn when_no_pod_can_be_reached_the_router_says_so() {
    let proxied = with_backends(3);
    let backends = proxied.app.backends();
    backends[0].drop_syns();
    backends[1..].iter().for_each(Backend::stop);
    let reply = proxied.pod.get("/");
    assert!(matches!(reply.status, 502..=504) && reply.header(ERROR).is_some(), "{reply:?}");
    backends[2].resume();
    assert_eq!(proxied.pod.get("/").pod(), backends[2].ip.to_string(), "a pod that failed before must still be tried");
}

#[test]
fn the_requests_own_timeout_ends_the_search() {
    let rig = Rig::new();
    rig.service("app", 3).backends().iter().for_each(Backend::drop_syns);
    rig.write(&route("- {backendRefs: [{name: app, port: 80}], timeouts: {request: 200ms}}"));
    rig.router().flag("--connect-timeout", "1h").start();
    assert_eq!(rig.outsider().get("/").status, 504);
}

#[test]
fn a_failed_connect_never_crosses_to_another_backend_of_a_split() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 2).backends().iter().for_each(Backend::stop);
    rig.start(&route("- backendRefs: [{name: stable, port: 80}, {name: canary, port: 80}]"));
    let failed = (0..100).filter(|_| rig.outsider().get("/").status != 200).count();
    assert!((20..=80).contains(&failed), "{failed} of 100 failed, and the canary's share is half");
}
