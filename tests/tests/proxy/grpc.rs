//! A gRPC call is recorded with the status that its client sees.

use h2::Reason;
use nodeway_tests::{Request, Rig, control, eventually, route};
use serde_json::json;

use super::record::logged;

fn call(path: &str, content_type: &str, controls: &[&str]) -> Request {
    Request::post(path, "\0\0\0\0\0").header("content-type", content_type).headers(controls)
}

#[test]
fn a_call_counts_in_the_class_of_its_status_wherever_that_is() {
    const GRPC: &str = "application/grpc";
    const WEB: &str = "application/grpc-web+proto";
    let rig = Rig::new();
    rig.service("app", 1);
    let clients = rig.both();
    rig.write(&route("- {matches: [{path: {value: /app}}], backendRefs: [{name: app, port: 80}]}"));
    let router = rig.router().switch("--access-log").start();
    let cases: [(_, _, &[&str], _, _); 13] = [
        ("/app", GRPC, &["x-trailer: grpc-status: 0"], json!(0), "2xx"),
        ("/app", GRPC, &["x-trailer: grpc-status: 5"], json!(5), "4xx"),
        ("/app", GRPC, &["x-trailer: grpc-status: 13"], json!(13), "5xx"),
        ("/app", GRPC, &["x-respond: grpc-status: 12", "x-body-bytes: 0"], json!(12), "5xx"),
        ("/app", GRPC, &["x-respond: grpc-status: 8", "x-body-bytes: 0"], json!(8), "4xx"),
        ("/app", GRPC, &["x-trailer: grpc-status: fine"], json!(2), "5xx"),
        ("/app", GRPC, &[], json!(2), "5xx"),
        ("/app", GRPC, &["x-status: 401"], json!(16), "4xx"),
        ("/app", GRPC, &["x-hang-up: 1"], json!(13), "5xx"),
        ("/unrouted", GRPC, &[], json!(12), "5xx"),
        ("/app", WEB, &["x-respond: grpc-status: 14", "x-body-bytes: 0"], json!(14), "5xx"),
        ("/app", WEB, &[], json!(null), "2xx"),
        ("/app", "text/plain", &["x-respond: grpc-status: 13"], json!(null), "2xx"),
    ];
    for (side, client) in clients.iter().enumerate() {
        for (number, (prefix, content_type, controls, status, class)) in cases.iter().enumerate() {
            let path = format!("{prefix}/{side}-{number}");
            let count = || router.metric("nodeway_requests_total", &[&format!("code=\"{class}\"")]);
            let before = count();
            let request = call(&path, content_type, controls);
            drop(if *content_type == GRPC { client.h2().try_send(request) } else { client.try_send(request) });
            logged(&router, &path, json!({"grpc_status": status}));
            assert_eq!(count() - before, 1.0, "{content_type} with {controls:?}");
        }
    }
}

#[test]
fn a_call_that_its_client_cancels_is_a_server_error_only_at_its_deadline() {
    let rig = Rig::new();
    let backend = rig.service("app", 1).backends().remove(0);
    rig.write(&route("- {backendRefs: [{name: app, port: 80}]}"));
    let router = rig.router().switch("--access-log").start();
    let connection = rig.outsider().h2();
    for (path, timeout, status, class) in [("/early", "1H", 1, "4xx"), ("/late", "1n", 4, "5xx")] {
        let before = backend.requests();
        let request = call(path, "application/grpc", &[]).header("grpc-timeout", timeout);
        let (_response, mut upload) = connection.open(request.header(control::DELAY_MS, 60_000)).unwrap();
        connection.run_until(|| backend.requests() > before);
        upload.send_reset(Reason::CANCEL);
        connection.run_until(|| router.metric("nodeway_requests_total", &["default/web", class]) == 1.0);
        logged(&router, path, json!({"grpc_status": status, "cut": "client"}));
    }
}

#[test]
fn a_pod_whose_calls_end_in_server_errors_is_set_aside() {
    let rig = Rig::new();
    let backends = rig.service("app", 2).backends();
    let router = rig.start(&route("- {backendRefs: [{name: app, port: 80}]}"));
    backends[0].impose(&["x-trailer: grpc-status: 13"]);
    backends[1].impose(&["x-trailer: grpc-status: 5"]);
    let is_set_aside = |nth: usize| router.metric("nodeway_endpoint_set_aside", &[&backends[nth].name]) == 1.0;
    let connection = rig.outsider().h2();
    eventually("the failing pod is set aside", || {
        connection.send(call("/a/B", "application/grpc", &[]));
        is_set_aside(0)
    });
    assert!(!is_set_aside(1));
}
