//! A pod that takes too much meets its own limits, and the other pods on the node do not notice.

use std::io::Write;
use std::time::Duration;

use h2::Reason;
use nodeway_tests::{Client, Connection, Load, Pod, Request, Rig, Router, Traffic, control, eventually, route_to, run};

use super::{ERROR, Proxied, frames, settled};

/// A router with a pod that misbehaves, and load from those that must not suffer.
fn neighbours(rig: &Rig, launch: impl FnOnce(&Rig) -> Router) -> (Pod, Router, Load) {
    rig.service("app", 2);
    let (greedy, others) = (rig.pod(), rig.both());
    rig.write(&route_to("app"));
    let router = launch(rig);
    (greedy, router, Load::start(&others, &Traffic::ALL, "/"))
}

/// Opens connections that each send the start of a head.
fn slow_heads(client: &Client, count: usize) -> Vec<Connection> {
    let open = |_| {
        let mut connection = client.connect();
        // One beyond the limit may have been closed already.
        let _ = connection.write_all(b"GET / HTTP/1.1\r\nHost: web\r\nX-Slow: ");
        connection
    };
    (0..count).map(open).collect()
}

#[test]
fn a_pod_at_its_connection_limit_is_told_so_and_recovers() {
    let rig = Rig::new();
    let (greedy, _, load) = neighbours(&rig, |rig| rig.router().flag("--max-connections-per-pod", "50").start());
    let mut held: Vec<_> = (0..50).map(|_| greedy.connect()).collect();
    held.iter_mut().for_each(|connection| assert_eq!(connection.get("/").service(), "app"));
    for _ in 0..100 {
        let reply = greedy.get("/");
        assert!(reply.status == 503 && reply.header(ERROR).is_some(), "{reply:?}");
    }
    assert_eq!(held[0].get("/").service(), "app");
    load.wait_for_more(100);
    drop(held);
    greedy.wait_for("app");
    load.stop().assert_only(&["app"]);
}

#[test]
fn a_flood_of_slow_heads_holds_few_descriptors_and_times_out() {
    let rig = Rig::new();
    let launch = |rig: &Rig| rig.router().flag("--max-connections-per-pod", "50").flag("--head-timeout", "2s").start();
    let (greedy, router, load) = neighbours(&rig, launch);
    let before = router.descriptors();
    let mut flood = slow_heads(&greedy, 1500);
    let grown = router.descriptors().saturating_sub(before);
    assert!(grown < 500, "1,500 connections hold {grown} descriptors, with a limit of 50");
    assert!(flood.iter_mut().all(|connection| connection.closes()));
    greedy.wait_for("app");
    load.stop().assert_only(&["app"]);
}

#[test]
fn one_pod_cannot_take_all_descriptors_even_below_its_limit() {
    let rig = Rig::new();
    let (greedy, _, load) = neighbours(&rig, |rig| rig.router().under(&["prlimit", "--nofile=1024:1024"]).start());
    let flood = slow_heads(&greedy, 2000);
    load.wait_for_more(300);
    drop(flood);
    greedy.wait_for("app");
    load.stop().assert_only(&["app"]);
}

#[test]
fn one_connections_streams_cannot_take_all_descriptors() {
    let rig = Rig::new();
    let (greedy, _, load) = neighbours(&rig, |rig| rig.router().under(&["prlimit", "--nofile=512:512"]).start());
    let connection = greedy.h2();
    let slow = Request::get("/").header(control::DELAY_MS, 1500);
    let streams: Vec<_> = (0..700).map(|_| connection.start(&slow).unwrap()).collect();
    for stream in streams {
        let reply = connection.finish(stream).unwrap();
        assert!(reply.status == 200 || (reply.status == 503 && reply.header(ERROR).is_some()), "{reply:?}");
    }
    load.stop().assert_only(&["app"]);
}

#[test]
fn a_connection_that_only_opens_and_resets_streams_is_closed() {
    let rig = Rig::new();
    let (greedy, _, load) = neighbours(&rig, |rig| rig.router().start());
    let open_and_reset = |stream| [frames::request(stream, &[], true), frames::reset(stream, Reason::CANCEL)];
    let frames: Vec<_> = (1..40_000).step_by(2).flat_map(open_and_reset).collect();
    let mut connection = greedy.connect();
    connection.write_all(&frames::client_preface(&[])).unwrap();
    let _ = connection.write_all(&frames.concat());
    assert!(connection.closes());
    assert_eq!(greedy.h2().get("/").service(), "app");
    load.stop().assert_only(&["app"]);
}

#[test]
fn out_of_descriptors_the_router_neither_spins_nor_dies_and_recovers() {
    let rig = Rig::new();
    rig.service("app", 1);
    rig.service("later", 1);
    let clients = rig.both();
    let router = rig.start(&route_to("app"));
    let mut kept = clients[0].connect();
    kept.get("/");

    // Lowered behind its back, so that `accept` and `socket` really fail.
    let allow = |count: usize| {
        for (pid, user) in [(router.pid, "0"), (router.proxy_pid(), "60999")] {
            // Only a process's own user may do this without CAP_SYS_RESOURCE.
            let mut command = rig.command("setpriv");
            command.args(["--reuid", user, "--regid", user, "--clear-groups", "prlimit"]);
            run(command.arg(format!("--pid={pid}")).arg(format!("--nofile={count}:")));
        }
    };
    allow(3);
    let waiting: Vec<_> = clients.iter().chain([&router.admin()]).flat_map(|client| slow_heads(client, 5)).collect();
    rig.write(&route_to("later"));
    let before = router.cpu_time();
    std::thread::sleep(Duration::from_secs(2));
    let spent = router.cpu_time().saturating_sub(before);
    assert!(spent < Duration::from_millis(300), "it used {spent:?} of CPU in 2 s with nothing to do");
    let reply = kept.get("/");
    assert!(reply.status == 200 || (reply.status == 503 && reply.header(ERROR).is_some()), "{reply:?}");
    assert!(router.log().lines().count() < 100, "it floods its log");

    allow(1000);
    drop(waiting);
    clients.iter().for_each(|client| client.wait_for("later"));
    eventually("the router is ready", || router.admin().get("/readyz").status == 200);
}

#[test]
fn an_unread_stream_holds_a_bounded_buffer_until_its_client_leaves() {
    const STREAMS: u64 = 30;
    let proxied = Proxied::new();
    let (backend, before) = (proxied.backend(), proxied.router.memory_kib());
    let connection = proxied.pod.h2();
    let endless = Request::get("/").header(control::BODY_BYTES, 1 << 30);
    let unread: Vec<_> = (0..STREAMS).map(|_| connection.start(&endless).unwrap()).collect();
    connection.run_until(|| backend.requests() == STREAMS);
    settled(|| backend.body_bytes_sent());
    let grown = proxied.router.memory_kib().saturating_sub(before);
    assert!(grown < STREAMS * 2048, "{STREAMS} streams hold {grown} KiB");
    drop((unread, connection));
    eventually("the backend is let go", || backend.open_connections() == 0);
}
