//! Requests as they end, and their counts by backend.

use std::io::Write;
use std::net::Ipv4Addr;

use nodeway_tests::{Load, Request, Traffic, control, route, route_to};

use super::*;

#[test]
fn a_tap_prints_the_access_logs_lines_that_match() {
    let rig = Rig::new();
    rig.service("app", 1);
    rig.write(&route_to("app"));
    let router = rig.router().switch("--access-log").start();
    let all = Tap::start(&rig, &router, &["--json"]);
    let errors = Tap::start(&rig, &router, &["--errors", "--route", "web"]);
    // More than the admin port keeps open, which ends no tap.
    let _idle: Vec<_> = (0..40).map(|_| router.admin().connect()).collect();
    assert_eq!(router.admin().get("/readyz").status, 200);

    let mut client = rig.outsider().connect();
    client.get("/fine");
    client.send(Request::get("/broken").header(control::STATUS, 500));
    for line in all.lines(2).lines() {
        router.wait_for_log(line);
    }
    let table = errors.lines(2);
    assert!(table.starts_with("TIME ") && table.contains("GET web/broken  500") && !table.contains("/fine"), "{table}");
}

#[test]
fn a_tap_says_so_when_its_router_goes() {
    let rig = Rig::new();
    let router = rig.start(&route_to("web"));
    let mut tap = Tap::start(&rig, &router, &[]);
    router.kill();
    let status = wait_for("the tap ends", || tap.process.0.try_wait().unwrap());
    assert!(!status.success() && tap.stderr().contains("lost the router at"), "{}", tap.stderr());
}

#[test]
fn a_summary_has_each_backends_share_and_error_rate() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 0).add_backend().impose(&["x-status: 500"]);
    let rules = "- backendRefs: [{name: stable, port: 80, weight: 3}, {name: canary, port: 80, weight: 1}]";
    let router = rig.start(&route(rules));
    let load = Load::start(&[rig.outsider()], &[Traffic::KeepAlive], "/");
    let count = |row: &Value| row["requests"].as_f64().unwrap();
    let rows = wait_for("enough requests are counted", || {
        let rows = parse(&run(&mut command(&router, &["--summary", "--for", "1s", "--json"])));
        (rows.iter().map(count).sum::<f64>() >= 100.0).then_some(rows)
    });
    load.stop();
    let [canary, stable] = &rows[..] else { panic!("{rows:?}") };
    assert!(canary["backend"] == "default/canary:80" && canary["error_rate"] == 1.0, "{canary}");
    assert!(stable["dialled"] == "default/edge" && stable["error_rate"] == 0.0, "{stable}");
    let share = stable["share"].as_f64().unwrap();
    assert!((share - count(stable) / (count(stable) + count(canary))).abs() < 1e-9 && share > 0.45, "{rows:?}");
}

#[test]
fn a_reader_that_never_reads_holds_up_no_request_and_one_that_has_gone_frees_its_place() {
    let rig = Rig::new();
    let router = rig.start(&route("- filters: [{type: RequestRedirect, requestRedirect: {hostname: other}}]"));
    let open = || {
        let mut reader = router.admin().connect();
        reader.write_all(b"GET /tap HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        assert_eq!(reader.read_head().unwrap().word(1), "200");
        reader
    };
    let mut readers = vec![open()];
    // More lines than the queue and the kernel's buffers hold.
    let mut client = rig.outsider().connect();
    let long = Request::get(&"/x".repeat(300)).header("X-Request-ID", "x".repeat(128));
    for _ in 0..10_000 {
        assert_eq!(client.send(&long).status, 302);
    }

    readers.extend((1..16).map(|_| open()));
    let briefly = || command(&router, &["--for", "1ms"]).output().unwrap();
    assert!(String::from_utf8_lossy(&briefly().stderr).contains("16 taps are open already"));
    readers.pop();
    eventually("there is room again", || briefly().status.success());
}

#[test]
fn requests_are_shown_only_on_loopback() {
    let rig = Rig::new();
    let pod = rig.pod();
    rig.write(&route_to("web"));
    let _router = rig.router().flag("--admin", "0.0.0.0:9901").start();
    let local = rig.outsider().port(9901);
    assert_eq!(local.host("localhost").get("/tap?since_ms=1").status, 200);
    assert_eq!(local.host("localhost").get("/tap?status=5").status, 400);
    assert_eq!(local.host("rebound.example").get("/tap?since_ms=1").status, 403);
    assert_eq!(pod.to((Ipv4Addr::new(10, 244, 0, 1), 9901)).host("localhost").get("/tap?since_ms=1").status, 403);
}

#[test]
fn a_session_has_one_id_from_its_first_response_through_a_move_and_a_failure() {
    let rig = Rig::new();
    let app = rig.service("app", 2);
    let rules = route("- {backendRefs: [{name: app, port: 80}], sessionPersistence: {sessionName: sid}}");
    let router = rig.start(&rules);
    let tap = Tap::start(&rig, &router, &["--json"]);
    let mut client = rig.outsider().connect();
    let with = |cookie: &str| Request::get("/").headers(&[cookie]);
    let first = client.get("/");
    client.send(with(&first.cookie()));
    app.remove(&app.backend(first.pod()));
    rig.sync();
    let moved = client.send(with(&first.cookie()));
    client.send(with(&moved.cookie()).header(control::HANG_UP, 1));
    // Another user, and a failure that starts no session.
    client.send(with("Cookie: sid=junk"));
    client.send(Request::get("/").header(control::HANG_UP, 1));

    let of_app = || parse(&tap.lines(1)).into_iter().filter(|line| line["route"] == "default/web").collect::<Vec<_>>();
    let lines = wait_for("all are shown", || Some(of_app()).filter(|lines| lines.len() == 6));
    let ids: Vec<_> = lines.iter().map(|line| line["session_id"].as_str()).collect();
    assert_eq!([&lines[2]["session"], &lines[3]["error"]], ["moved", "backend-failed"]);
    assert!(ids[0].is_some() && ids[1..4] == [ids[0]; 3], "{ids:?}");
    assert!(ids[4].is_some() && ids[4] != ids[0] && ids[5].is_none(), "{ids:?}");
    assert_eq!(past(&router, &["--id", ids[0].unwrap()]), lines[3..4]);
}
