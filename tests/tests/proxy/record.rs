//! The access log and the metrics cover a request to its last byte.

use std::io::Write;
use std::time::Duration;

use nodeway_tests::{Request, Rig, Router, Wire, control, route, route_to, wait_for};
use serde_json::{Value, json};

use super::Proxied;

/// Checks the access log's line for `path`, and returns it.
#[track_caller]
pub(super) fn logged(router: &Router, path: &str, wanted: Value) -> Value {
    let line = wait_for("the request is logged", || {
        router.log().lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()).find(|it| it["path"] == path)
    });
    wanted.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&line[name], value, "{name} in {line}"));
    line
}

/// Sends 10 bytes of 100. Then it closes, sends the rest late, or waits, as the path says.
fn partial(wire: &mut Wire) -> std::io::Result<()> {
    let head = wire.read_head()?;
    wire.read_body(&head, &mut std::io::sink())?;
    if head.word(1) != "/silent" {
        wire.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\nConnection: close\r\n\r\n0123456789")?;
    }
    match head.word(1) {
        "/closes" => Ok(()),
        "/late" => {
            std::thread::sleep(Duration::from_millis(300));
            wire.write_all(&[b'x'; 90])
        }
        _ => super::never_answer(wire),
    }
}

#[test]
fn a_request_is_recorded_at_its_end_with_the_side_that_cut_it() {
    let rig = Rig::new();
    let (backend, pod) = (rig.service("app", 0).add_scripted(partial), rig.pod());
    rig.write(&route(
        "- {backendRefs: [{name: app, port: 80}]}\n\
         - {backendRefs: [{name: app, port: 80}], matches: [{path: {value: /slow}}], timeouts: {request: 1s}}",
    ));
    let router = rig.router().switch("--access-log").start();

    pod.send(Request::post("/late", "text"));
    let line = logged(&router, "/late", json!({"status": 200, "bytes_in": 4, "bytes_out": 100, "cut": null}));
    assert!(line["total_ms"].as_f64().unwrap() >= 300.0 && line["duration_ms"].as_f64() < line["total_ms"].as_f64());

    for (path, by) in [("/closes", "backend"), ("/slow", "timeout")] {
        assert!(pod.try_send(path).is_err());
        logged(&router, path, json!({"status": 200, "bytes_out": 10, "cut": by}));
    }
    for (path, status) in [("/waits", 200), ("/silent", 499)] {
        let (mut connection, before) = (pod.connect(), backend.connections());
        connection.write_request(&Request::get(path)).unwrap();
        nodeway_tests::eventually("the backend has it", || backend.connections() > before);
        drop(connection);
        logged(&router, path, json!({"status": status, "cut": "client", "endpoint": format!("{}:8080", backend.ip)}));
    }
    let count = |name: &str, label: &str| router.metric(&format!("nodeway_{name}"), &["default/web", label]);
    assert_eq!(["2xx", "4xx", "5xx"].map(|class| count("requests_total", class)), [2.0, 1.0, 2.0]);
    let cut_by = |by| count("requests_cut_total", &format!("by=\"{by}\""));
    assert_eq!(["client", "backend", "timeout"].map(cut_by), [2.0, 1.0, 1.0]);
}

#[test]
fn a_whole_response_is_never_recorded_as_cut() {
    let proxied = super::Proxied::new();
    for way in proxied.ways() {
        for request in [Request::get("/"), Request::new("HEAD", "/"), Request::post("/", "text").trailer("a", "1")] {
            way.send(request.clone().header(control::TRAILER, "b: 2"));
            way.send(request);
        }
    }
    let count = |name| proxied.router.metric(name, &["default/web"]);
    nodeway_tests::eventually("all are counted", || count("nodeway_requests_total") == 48.0);
    assert_eq!(count("nodeway_requests_cut_total"), 0.0);
}

#[test]
fn the_debug_log_shows_each_try_with_its_pod() {
    let rig = Rig::new();
    let [dead, alive] = <[_; 2]>::try_from(rig.service("app", 2).backends()).ok().unwrap();
    dead.refuse();
    let pod = rig.pod();
    rig.write(&route_to("app"));
    let router = rig.router().flag("--log-level", "debug").start();
    let has_line = |ip: std::net::IpAddr, outcome| {
        router.log().lines().any(|line| line.contains(&format!("at {ip}:8080")) && line.contains(outcome))
    };
    nodeway_tests::eventually("both tries are logged", || {
        assert_eq!(pod.get("/").status, 200);
        has_line(dead.ip, "cannot connect: connection refused") && has_line(alive.ip, "answered 200")
    });
}

#[test]
fn the_debug_log_says_why_each_connection_closed() {
    let rig = Rig::new();
    let (_app, pod) = (rig.service("app", 1), rig.pod());
    rig.write(&route_to("app"));
    let router = rig.router().flag("--log-level", "debug").flag("--idle-timeout", "3s").start();
    let wait_for = |reason: &str| {
        let is_it = |line: &str| line.contains("closed the connection from") && line.ends_with(reason);
        nodeway_tests::eventually(reason, || router.log().lines().any(is_it));
    };

    assert_eq!(pod.connect().raw("GET / HTTP/1.1\r\nHost: app\r\n\r\n").unwrap().status, 200);
    wait_for("the client closed it");
    assert_eq!(pod.connect().raw("GET / HTTP/1.1\r\nHost: app\r\nConnection: close\r\n\r\n").unwrap().status, 200);
    wait_for("it can carry no further request");
    assert_eq!(pod.connect().raw("GET / HTTP/1.1\r\nHost: \0\r\n\r\n").unwrap().status, 400);
    wait_for("its request was refused");
    let _idle = pod.connect();
    wait_for("it was idle for too long");
}

#[test]
fn the_debug_log_follows_one_request_from_accept_to_close() {
    let proxied = Proxied::with_flags(&[("--log-level", "debug")]);
    let request = |path: &str| {
        let request =
            Request::post(&format!("{path};id=secret?key=secret"), "hello").header(control::BODY_BYTES, 70_000);
        request.headers(&["Cookie: id=secret", "Authorization: Bearer secret"])
    };
    let mut http1 = proxied.pod.connect();
    let http2 = proxied.pod.h2();
    for path in ["/first", "/second"] {
        http1.send(request(&format!("/http1{path}")));
        http2.send(request(&format!("/http2{path}")));
    }
    drop((http1, http2));

    for path in ["\"/http1/second\"", "\"/http2/second\""] {
        proxied.router.wait_for_log(path);
        let log = proxied.router.log();
        let line = log.lines().find(|line| line.contains(path)).unwrap();
        let id = line.split(['{', ' ']).find(|word| word.starts_with("connection=")).unwrap();
        proxied.router.wait_for_log(&format!("{{{id}}}: closed"));
        let log = proxied.router.log();
        assert!(!log.contains("secret"));
        let tags = [format!("{{{id}}}: "), format!("{{{id} request=2}}: ")];
        let steps: Vec<_> = log.lines().filter_map(|line| tags.iter().find_map(|tag| line.split(tag).nth(1))).collect();
        for step in [
            "accepted a connection",
            "read the head: POST",
            "default/web rule 0, to default/app:80",
            "answered 200",
            "sending the response head: 200",
            "5 bytes of body in, 70000 out",
            "closed the connection",
        ] {
            assert_eq!(steps.iter().filter(|line| line.contains(step)).count(), 1, "{step}: {steps:#?}");
        }
    }
}
