//! The config changes under live traffic.

use std::fs;
use std::net::TcpListener;

use nodeway_tests::{GATEWAY, Load, Request, Rig, Traffic, control, eventually, route, route_on, route_to};

fn gateway_on(port: u16) -> String {
    let route = route_on("extra", "[{name: extra}]", "- backendRefs: [{name: stable, port: 80}]");
    format!(
        "{route}---\napiVersion: gateway.networking.k8s.io/v1\nkind: Gateway\nmetadata: {{name: extra}}\n\
         spec: {{gatewayClassName: nodeway, listeners: [{{name: http, port: {port}, protocol: HTTP}}]}}\n"
    )
}

#[test]
fn a_changed_route_applies_to_open_connections() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 1);
    let clients = rig.both();
    rig.start(&route_to("stable"));
    let mut open = clients.map(|client| (client.connect(), client.h2()));
    for service in ["stable", "canary", "stable"] {
        rig.apply(&route_to(service));
        for (http1, http2) in &mut open {
            assert_eq!([http1.get("/").service(), http2.get("/").service()], [service; 2]);
        }
    }
}

#[test]
fn a_request_under_way_outlives_its_route_and_its_endpoint() {
    let rig = Rig::new();
    let stable = rig.service("stable", 1);
    let clients = rig.both();
    rig.start(&route_to("stable"));
    let mut connections = clients.map(|client| client.connect());
    for connection in &mut connections {
        let head = Request::new("POST", "/").header("Transfer-Encoding", "chunked").header(control::REFLECT, 1);
        connection.write_request(&head).unwrap();
        assert_eq!(connection.read_head().unwrap().fields.get("x-echo-service"), Some("stable"));
    }
    stable.remove(&stable.backends()[0]);
    rig.apply("");
    for connection in &mut connections {
        connection.write_chunk(b"x").unwrap();
        assert_eq!(connection.read_chunk(&mut Vec::new()).unwrap(), 1);
    }
}

#[test]
fn when_the_last_route_goes_an_open_connection_still_reaches_the_service() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.web.add_backend();
    let pod = rig.pod();
    rig.start(&route_to("stable"));
    let mut connection = pod.connect();
    assert_eq!(connection.get("/").service(), "stable");
    rig.apply("");
    pod.wait_for("bypass");
    assert_eq!(connection.get("/").service(), "web");
}

#[test]
fn a_thousand_changes_fail_no_request_and_close_no_connection() {
    let rig = Rig::new();
    let services = [rig.service("blue", 2), rig.service("green", 2)];
    let clients = rig.both();
    rig.start(&route_to("blue"));
    let load = Load::start(&clients, &Traffic::ALL, "/");
    for change in 0..1000 {
        let service = &services[change / 4 % 2];
        match change % 4 {
            0 => rig.apply(&route(&format!(
                "
                - backendRefs: [{{name: {}, port: 80, weight: {}}}, {{name: blue, port: 81}}]
                - backendRefs: [{{name: green, port: 80}}]
                  matches: [{{cookies: [{{name: user, type: RegularExpression, value: 'u{change}.*'}}]}}]",
                service.name,
                change + 1,
            ))),
            // A rollout: a new pod comes, and the oldest stops being ready, leaves the slice and exits.
            1 => {
                service.add_backend();
                rig.sync();
            }
            2 => {
                service.backends()[0].set_conditions(false, true, true);
                rig.sync();
            }
            _ => {
                let oldest = service.backends().remove(0);
                service.remove(&oldest);
                rig.sync();
                oldest.stop();
            }
        }
    }
    let tally = load.stop();
    tally.assert_only(&["blue", "green"]);
    assert_eq!(tally.closed, 0);
    assert!(tally.pods.len() > 50, "the load did not follow the changes: {tally:?}");
}

#[test]
fn a_file_that_breaks_is_named_and_keeps_its_last_good_state() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 1);
    let file = rig.config_dir().join("routes.yaml");
    rig.put(&file, route_to("stable"));
    let (router, client) = (rig.start(""), rig.outsider());
    let earlier = router.log().len();

    rig.put(&file, "kind: [unclosed");
    eventually("the log names the file", || router.log()[earlier..].contains("routes.yaml"));
    rig.sync();
    assert_eq!(client.get("/").service(), "stable");
    rig.put(&file, route_to("canary"));
    client.wait_for("canary");
    fs::remove_file(&file).unwrap();
    eventually("the route goes with its file", || client.get("/").status == 404);
}

#[test]
fn at_start_a_broken_file_is_fatal_and_an_invalid_route_is_not() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let invalid = "- matches: [{path: {type: RegularExpression, value: '('}}]";
    rig.write(&(route_to("stable") + &route_on("invalid", "[{name: edge}]", invalid)));
    let file = rig.config_dir().join("broken.yaml");
    rig.put(&file, "kind: [unclosed");
    let router = rig.router().spawn();
    assert!(!router.wait_exit().success() && router.log().contains("broken.yaml"));

    fs::remove_file(&file).unwrap();
    rig.router().start().wait_for_log("default/invalid");
    assert_eq!(rig.outsider().get("/").service(), "stable");
}

#[test]
fn a_listener_opens_and_closes_with_its_gateway() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.start("");
    let client = rig.outsider().port(8100);
    rig.apply(&gateway_on(8100));
    client.wait_for("stable");
    rig.apply("");
    eventually("the port is closed", || client.dial().is_err());
}

#[test]
fn a_taken_port_at_start_gives_one_line_that_names_it() {
    for (address, flag) in [(GATEWAY, None), (([127, 0, 0, 1], 9999).into(), Some("--admin"))] {
        let rig = Rig::new();
        let _taken = TcpListener::bind(address).unwrap();
        rig.write("");
        let router = flag.iter().fold(rig.router(), |launch, flag| launch.flag(flag, address.to_string())).spawn();
        assert_eq!(router.wait_exit().code(), Some(1));
        let log = router.log();
        let last = log.lines().last().unwrap();
        assert!(last.contains(&address.to_string()) && last.contains("is taken"), "{log}");
    }
}

#[test]
fn a_port_that_is_taken_at_a_reload_harms_nothing_and_is_bound_once_free() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let router = rig.start(&route_to("stable"));
    let taken = TcpListener::bind("127.0.0.1:8100").unwrap();
    rig.apply(&(route_to("stable") + &gateway_on(8100)));
    router.wait_for_log("127.0.0.1:8100");
    assert_eq!(rig.outsider().get("/").service(), "stable");
    drop(taken);
    rig.outsider().port(8100).wait_for("stable");
}
