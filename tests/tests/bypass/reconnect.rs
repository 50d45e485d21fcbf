//! Which connections the router closes, and when.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use nodeway_tests::{Client, Connection, Request, Signal, control, nodeway_binary, route_on, route_to, run};

use super::*;

fn used(client: &Client) -> Connection {
    let mut connection = client.connect();
    assert_eq!(connection.get("/").service(), "bypass");
    connection
}

fn is_open(connection: &Connection) -> bool {
    connection.stream().peer_addr().is_ok()
}

#[track_caller]
fn wait_until_closed(connections: &[Connection]) {
    eventually("the connections are closed", || !connections.iter().any(is_open));
}

/// Makes a request on each every two seconds, which is long enough for it to be idle, until all are closed.
#[track_caller]
fn use_until_closed(connections: &mut [Connection]) {
    let mut next_use = Instant::now();
    eventually("the connections are closed", || {
        if Instant::now() >= next_use {
            for connection in connections.iter_mut().filter(|connection| is_open(connection)) {
                connection.get("/");
            }
            next_use = Instant::now() + Duration::from_secs(2);
        }
        !connections.iter().any(is_open)
    });
}

/// Starts a router whose log shows when a capture begins.
fn start_verbose(rig: &Rig) -> Router {
    rig.write("");
    rig.router().flag("--log-level", "debug").start()
}

fn waiting(client: &Client, seconds: u32) -> Connection {
    let mut connection = used(client);
    connection.write_request(&Request::post("/", "order").header(control::DELAY_MS, seconds * 1000)).unwrap();
    connection
}

#[test]
fn only_connections_of_enrolled_pods_to_ports_that_are_routed_for_them_are_closed() {
    let rig = Rig::new();
    let (stable, pod, shop, outside) = (rig.service("stable", 1), rig.pod(), rig.pod_in("shop"), opted_out(&rig));
    let router = rig.start("");
    let families = [rig.web.port(80), rig.web.port6(80), rig.web.mapped(80)];
    let mut moved: Vec<_> = families.map(|address| used(&pod.to(address))).into();
    moved.extend([pod.connect(), used(&shop.to(stable.port(80)))]);
    let mut kept = [&pod.port(5432), &pod.to(stable.port(80)), &outside, &Client::on_node(rig.web.port(80))].map(used);

    let consumer = "[{group: '', kind: Service, name: stable, namespace: default, port: 80}]";
    rig.apply(&(route_to("stable") + &route_on("shop/stable", consumer, "- {}")));
    pod.wait_for("stable");
    let mut routed = pod.connect();
    routed.get("/");
    use_until_closed(&mut moved);
    assert_eq!(kept.each_mut().map(|it| it.get("/").service().to_owned()), ["bypass"; 4]);
    // Past the last moment at which an idle connection is closed.
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(kept.each_mut().map(|it| it.get("/").service().to_owned()), ["bypass"; 4]);
    assert_eq!((routed.get("/").service(), closed(&router)), ("stable", 5.0));
    assert_eq!(router.metric("nodeway_unrouted_closed_total", &[r#"service="default/stable""#]), 1.0);
    router.wait_for_log("to Service default/stable bypassed its route, and was closed between two requests");
    wait_for_unrouted(&router, 0);
}

#[test]
fn an_idle_connection_carries_one_more_request_whatever_its_framing() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = start_verbose(&rig);
    let requests = [
        Request::get("/"),
        Request::new("HEAD", "/"),
        Request::get("/").header(control::STATUS, 204),
        Request::get("/").header(control::DELAY_MS, 3000),
        Request::get("/").header(control::TRAILER, "Sum: 7").header(control::BODY_BYTES, 300_000),
        Request::get("/").header(control::BODY_BYTES, 1_000_000),
        Request::post("/", vec![b'.'; 300_000]).header("Expect", "100-continue"),
        // More than the ring buffer holds.
        Request::get("/").header(control::BODY_BYTES, 12_000_000),
    ];
    let mut connections = requests.each_ref().map(|_| used(&pod));
    rig.apply(&route_to("stable"));
    wait_for_capture(&router, requests.len());
    for (connection, request) in connections.iter_mut().zip(requests) {
        assert_eq!(connection.send(request).service(), "bypass");
    }
    wait_until_closed(&connections);
}

#[test]
fn a_connection_stays_until_every_answer_has_come_and_has_been_read() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = start_verbose(&rig);
    let [mut unread, mut pipelined] = [used(&pod), used(&pod)];
    rig.apply(&route_to("stable"));
    wait_for_capture(&router, 2);
    unread.write_request(&Request::get("/")).unwrap();
    for delay in [0, 4000] {
        pipelined.write_request(&Request::get("/").header(control::DELAY_MS, delay)).unwrap();
    }
    for _ in 0..2 {
        assert_eq!(pipelined.read_reply().unwrap().service(), "bypass");
    }
    assert!(is_open(&unread));
    assert_eq!(unread.read_reply().unwrap().service(), "bypass");
    wait_until_closed(&[unread]);
}

#[test]
fn an_upgraded_connection_stays_and_is_counted_though_its_bytes_look_like_http() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = start_verbose(&rig);
    let upgrade = |connection: &mut Connection| {
        connection.write_request(&Request::get("/").header("Upgrade", "echo")).unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "101");
    };
    let [mut before, mut after] = [used(&pod), used(&pod)];
    upgrade(&mut before);
    rig.apply(&route_to("stable"));
    wait_for_capture(&router, 2);
    upgrade(&mut after);
    for text in ["GET / HTTP/1.1\r\n\r\n", "HTTP/1.1 204 No Content\r\n\r\n"].repeat(2) {
        for connection in [&mut before, &mut after] {
            let mut echo = vec![0; text.len()];
            connection.write_all(text.as_bytes()).unwrap();
            connection.read_exact(&mut echo).unwrap();
            assert_eq!(echo, text.as_bytes());
        }
        std::thread::sleep(Duration::from_millis(1500));
    }
    wait_for_unrouted(&router, 2);
    assert_eq!(closed(&router), 0.0);
}

#[test]
fn a_new_proxy_process_goes_on_moving_connections() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = start_verbose(&rig);
    let mut older = [used(&pod)];
    rig.apply(&route_to("stable"));
    wait_for_capture(&router, 1);
    router.kill_proxy();
    use_until_closed(&mut older);
}

#[test]
fn a_connection_that_is_never_quiet_shows_in_the_status_until_always_closes_it() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = rig.start("");
    let busy = [waiting(&pod, 600)];
    rig.apply(&route_to("stable"));
    wait_for_unrouted(&router, 1);
    assert_eq!(router.metric("nodeway_unrouted_connections", &[r#"service="default/web",reconnect="quiet""#]), 1.0);
    let status = run(rig.command(nodeway_binary()).args(["status", "--admin", &router.admin.to_string()]));
    assert!(status.lines().any(|line| line.split_whitespace().eq(["default/web", "1", "quiet"])), "{status}");

    annotate(&rig, "reconnect", "always");
    let annotated = Instant::now();
    rig.sync();
    wait_until_closed(&busy);
    assert!(annotated.elapsed() >= Duration::from_secs(10), "it had no grace period");
}

#[test]
fn never_and_a_misspelt_value_keep_connections_open_and_counted() {
    let rig = Rig::new();
    let (other, pod) = (rig.service("other", 1), rig.pod());
    annotate(&rig, "reconnect", "never");
    other.patch(json!({"metadata": {"annotations": {"nodeway.dev/reconnect": "Nevre"}}}));
    let router = rig.start("");
    let mut kept = [used(&pod), used(&pod.to(other.port(80)))];
    rig.apply(&(route_to("other") + &route_on("other", "[{group: '', kind: Service, name: other, port: 80}]", "- {}")));
    wait_for_unrouted(&router, 2);
    for _ in 0..2 {
        assert_eq!(kept.each_mut().map(|it| it.get("/").service().to_owned()), ["bypass"; 2]);
        std::thread::sleep(Duration::from_secs(2));
    }
    assert_eq!(kept.each_mut().map(|it| it.get("/").service().to_owned()), ["bypass"; 2]);
    router.wait_for_log("\"Nevre\" is not quiet, always or never");
    drop(kept);
    wait_for_unrouted(&router, 0);
}

#[test]
fn a_connection_whose_route_is_removed_again_is_left_alone() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = rig.start("");
    let mut slow = waiting(&pod, 4);
    rig.apply(&route_to("stable"));
    wait_for_unrouted(&router, 1);
    rig.apply("");
    wait_for_unrouted(&router, 0);
    assert_eq!((slow.read_reply().unwrap().service(), closed(&router)), ("bypass", 0.0));
}

#[test]
fn connections_from_before_an_enrolment_and_from_during_a_hang_are_closed() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    let router = rig.start(&route_to("stable"));
    let mut early = [used(&rig.pod())];
    rig.sync();
    use_until_closed(&mut early);

    router.signal(Signal::SIGSTOP);
    eventually("the lease has ended", || pod.dial().is_ok() && rig.web.bypass.connections() > 1);
    let mut during = [used(&pod)];
    router.signal(Signal::SIGCONT);
    use_until_closed(&mut during);
}

#[test]
fn a_connection_that_affinity_sent_straight_to_a_pod_is_closed() {
    let rig = Rig::new();
    let (sticky, pod) = (rig.service("sticky", 1), rig.pod());
    sticky.patch(json!({"spec": {"sessionAffinity": "ClientIP"}}));
    rig.start("");
    let mut connection = pod.to(sticky.port(80)).connect();
    assert_eq!(connection.get("/").service(), "sticky");
    rig.apply(&route_on("sticky", "[{group: '', kind: Service, name: sticky, port: 80}]", "- {}"));
    use_until_closed(&mut [connection]);
}

#[test]
fn the_routers_own_connection_to_a_routed_cluster_ip_is_not_closed() {
    let rig = Rig::new();
    let (stable, pod) = (rig.service("stable", 1), rig.pod());
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice",
        "metadata": {"name": "loop", "labels": {"kubernetes.io/service-name": "web"}}, "addressType": "IPv4",
        "ports": [{"name": "http", "port": 80}], "endpoints": [{"addresses": [stable.ip]}],
    });
    let config = route_to("web") + &format!("---\n{slice}\n");
    let router = rig.start(&config);
    let (_routed, mut older) = (used(&pod), [used(&pod.to(stable.port(80)))]);
    rig.apply(&(config + &route_on("stable", "[{group: '', kind: Service, name: stable, port: 80}]", "- {}")));
    use_until_closed(&mut older);
    wait_for_unrouted(&router, 0);
    wait_for_closed(&router, 1);
}

#[test]
fn always_closes_idle_connections_at_different_times() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    annotate(&rig, "reconnect", "always");
    rig.start("");
    let connections: Vec<_> = (0..100).map(|_| used(&pod)).collect();
    rig.apply(&route_to("stable"));
    let mut last_all_open = Instant::now();
    eventually("one is closed", || {
        let now = Instant::now();
        connections.iter().all(is_open).then(|| last_all_open = now).is_none()
    });
    wait_until_closed(&connections);
    assert!(last_all_open.elapsed() > Duration::from_secs(2));
}

#[test]
fn without_the_capability_to_abort_sockets_they_are_shut_down_in_a_pod_that_is_not_root() {
    let rig = Rig::new();
    let (_stable, pod) = (rig.service("stable", 1), rig.pod());
    annotate(&rig, "reconnect", "always");
    rig.write("");
    let router =
        rig.router().under(&["setpriv", "--bounding-set=-all,+sys_admin,+sys_ptrace", "--inh-caps=-all"]).start();
    let mut connection = used(&pod);
    let _holder = hold_in(&pod, connection.stream());
    rig.apply(&route_to("stable"));
    wait_for_closed(&router, 1);
    assert!(connection.closes());
    assert!(router.log().contains("shut down instead"));
}
