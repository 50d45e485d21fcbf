//! A failure can be looked up afterwards, with nothing switched on beforehand.

use nodeway_tests::{Request, control, route, route_to};
use serde_json::json;

use super::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

#[track_caller]
fn assert_has(line: &Value, wanted: Value) {
    for (name, value) in wanted.as_object().unwrap() {
        assert_eq!(&line[name], value, "{name} in {line}");
    }
}

#[test]
fn failures_are_kept_with_their_cause_and_other_requests_are_not() {
    let rig = Rig::new();
    let backend = rig.service("app", 0).add_backend();
    rig.service("empty", 0);
    let pod = rig.pod();
    let router = rig.start(&route(
        "- {name: pay, matches: [{path: {value: /pay}}], backendRefs: [{name: empty, port: 80}]}\n\
         - backendRefs: [{name: app, port: 80}]\n  \
           filters: [{type: URLRewrite, urlRewrite: {hostname: inner, path: {type: ReplaceFullPath, replaceFullPath: /x}}}]",
    ));
    pod.get("/fine");
    pod.send(Request::get("/missing").header(control::STATUS, 404));
    let traced = format!("00-{TRACE}-00f067aa0ba902b7-01");
    let busy = Request::post("/busy", "text").header(control::STATUS, 503);
    pod.send(busy.header("X-Request-ID", "r-1").header("traceparent", traced));
    await_past(&router, &[], 1);
    rig.outsider().get("/pay?card=4111");
    let found = await_past(&router, &[], 2);

    let busy = json!({
        "node": "node-a", "pod": format!("default/{}", pod.name), "service": "default/web:80", "method": "POST",
        "host": "web", "path": "/busy", "status": 503, "route": "default/web", "rule": "1", "backend": "default/app:80",
        "endpoint_pod": backend.name, "tries": 1, "request_id": "r-1", "trace_id": TRACE, "error": null,
    });
    assert_has(&found[0], busy);
    let pay = json!({"gateway": "default/edge", "path": "/pay", "rule": "pay", "error": "no-endpoint", "tries": 0});
    assert_has(&found[1], pay);
    for flags in [["--id", "r-1"], ["--id", TRACE], ["--pod", &backend.name], ["--service", "default/app"]] {
        assert_eq!(past(&router, &flags), found[..1], "{flags:?}");
    }
    assert_eq!(past(&router, &["--status", "4xx"]), [Value::Null; 0]);

    let table = run(&mut command(&router, &["--since", "5m"]));
    let rows: Vec<_> = table.lines().collect();
    assert!(rows[1].contains(&backend.name) && rows[1].ends_with("the backend's own answer"), "{table}");
    assert!(rows[2].ends_with("no-endpoint: the backend has no ready pod"), "{table}");
    // The log and the metrics have the same name for the rule.
    assert!(rows[2].contains("default/web pay"), "{table}");
    router.wait_for_log("default/web rule pay)");
    assert_eq!(router.metric("nodeway_requests_total", &["rule=\"pay\""]), 1.0);
}

#[test]
fn each_pod_that_was_tried_is_named() {
    let rig = Rig::new();
    let backends = rig.service("app", 3).backends();
    for backend in &backends {
        backend.refuse();
    }
    let router = rig.start(&route_to("app"));
    assert_eq!(rig.outsider().get("/").status, 503);
    let line = await_past(&router, &[], 1).remove(0);
    assert_has(&line, json!({"error": "connect-failed", "tries": 3}));
    let earlier = line["earlier_tries"].as_array().unwrap();
    assert!(earlier.iter().all(|it| it["outcome"] == "cannot connect: connection refused"), "{line}");
    let tried: Vec<_> = earlier.iter().map(|it| &it["pod"]).chain([&line["endpoint_pod"]]).collect();
    assert!(backends.iter().all(|backend| tried.contains(&&json!(backend.name))), "{line}");
}

#[test]
fn a_grpc_server_error_is_a_failure_and_a_clients_error_is_not() {
    let rig = Rig::new();
    rig.service("app", 1);
    let router = rig.start(&route("- backendRefs: [{name: app, port: 81}]"));
    let client = rig.outsider().h2();
    for code in [0, 5, 14] {
        let call = Request::post("/shop.Cart/Get", "").header("content-type", "application/grpc");
        let call = call.header(control::RESPOND, "content-type: application/grpc");
        client.send(call.header(control::TRAILER, format!("grpc-status: {code}")));
    }
    assert_has(&await_past(&router, &[], 1)[0], json!({"status": 200, "grpc_status": 14}));
}

#[test]
fn what_is_refused_before_a_request_is_read_is_kept_too() {
    let rig = Rig::new();
    rig.service("app", 1);
    rig.write(&route_to("app"));
    let router = rig.router().flag("--max-connections-per-gateway", "4").start();
    let client = rig.outsider();
    assert_eq!(client.connect().raw("GET / HTTP/1.1\r\nHost: \0\r\n\r\n").unwrap().status, 400);
    let malformed = json!({"error": "bad-request", "client": "127.0.0.1", "gateway": "default/edge", "path": ""});
    assert_has(&await_past(&router, &["--status", "400"], 1)[0], malformed);

    let _open: Vec<_> = (0..8).map(|_| client.connect()).collect();
    let refused = wait_for("a connection is refused", || past(&router, &["--status", "503"]).pop());
    assert_has(&refused, json!({"error": "connection-limit", "client": "127.0.0.1", "gateway": "default/edge"}));
}
