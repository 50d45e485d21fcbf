//! POSTs that each come on a new connection use up no source ports, and a lack of them is held against no pod.

use std::io::Write;
use std::time::Duration;

use nodeway_tests::{eventually, run};

use super::*;

/// The pod's sockets towards backends that are in `state`.
fn backend_sockets(pod: &Pod, state: &str) -> usize {
    run(pod.command("ss").args(["-Htan", "state", state, "dport", "=", ":8080"])).lines().count()
}

fn limit_ports(pod: &Pod, range: &str) {
    run(pod.command("sh").args(["-ec", &format!("echo {range} > /proc/sys/net/ipv4/ip_local_port_range")]));
}

#[test]
fn connections_that_the_router_closes_end_properly_and_leave_no_time_wait() {
    let rig = Rig::new();
    let (pod, backends, _router) = start(&rig, 1, &rule_with(""));
    for _ in 0..20 {
        assert_eq!(pod.send(Request::post("/", "order")).status, 200);
    }
    assert_eq!(backends[0].connections(), 20);
    eventually("the idle connections are closed", || backends[0].open_connections() == 0);
    eventually("their sockets are gone", || backend_sockets(&pod, "all") == 0);
}

#[test]
fn a_backend_that_says_it_will_close_and_then_waits_for_the_router_is_not_kept_waiting() {
    let rig = Rig::new();
    let backend = rig.service("app", 0).add_scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")?;
        wire.stream().set_read_timeout(Some(Duration::from_secs(3600)))?;
        wire.read_head().map(drop)
    });
    let pod = rig.pod();
    rig.start(&rule_with(""));
    assert_eq!(pod.get("/").status, 204);
    eventually("the router closes", || backend.open_connections() == 0);
    assert_eq!(backend_sockets(&pod, "time-wait"), 0);
}

#[test]
fn idle_connections_give_up_their_source_ports() {
    let rig = Rig::new();
    rig.service("app", 1);
    let pod = rig.pod();
    rig.write(&rule_with(""));
    rig.router().flag("--workers", "1").start();
    limit_ports(&pod, "40000 40031");
    for _ in 0..100 {
        // The router then closes the client's connection first, so that one needs no port for long either.
        let reply = pod.send(Request::post("/", "order").header("connection", "close"));
        assert_eq!((reply.status, reply.service()), (200, "app"));
    }
}

#[test]
fn a_lack_of_source_ports_sets_no_pod_aside_and_moves_no_session() {
    let rig = Rig::new();
    rig.service("app", 2);
    let pod = rig.pod();
    rig.write(&rule_with("sessionPersistence: {sessionName: sid}"));
    let router = rig.router().flag("--workers", "1").start();
    let mut connection = pod.connect();
    let first = connection.send(Request::get("/").header(control::RESPOND, "Connection: close"));
    let sticky = Request::get("/").headers(&[&first.cookie()]);

    limit_ports(&pod, "40000 40003");
    let direct = pod.to((first.pod().parse::<std::net::IpAddr>().unwrap(), 8080));
    let holders: Vec<_> = std::iter::from_fn(|| direct.dial().ok()).take(10).collect();
    assert!(holders.len() <= 4);
    assert_eq!(connection.send(&sticky).status, 503);
    assert_eq!(connection.get("/").status, 200, "a request without a session takes the other pod");
    assert_eq!(router.metric("nodeway_endpoint_ejections_total", &[]), 0.0);

    limit_ports(&pod, "40000 50000");
    assert_eq!(connection.send(&sticky).pod(), first.pod());
}
