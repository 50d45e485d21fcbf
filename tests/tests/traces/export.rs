//! How spans reach a collector, and what happens while they cannot.

use nodeway_tests::{Rig, eventually, route_to};

use super::*;

fn rig_with_collector() -> (Rig, Collector) {
    let rig = Rig::new();
    rig.service("app", 1);
    let collector = Collector::new(&rig, "otel");
    rig.write(&route_to("app"));
    (rig, collector)
}

fn send(rig: &Rig, trace: u32) {
    assert_eq!(rig.outsider().get_with("/", &[&traceparent(trace, "01")]).status, 200);
}

#[test]
fn a_batch_is_sent_again_only_after_an_answer_that_allows_it() {
    let (rig, collector) = rig_with_collector();
    let headers = "authorization=Bearer%20hush,content-length=1";
    let router = collector.router(&rig).env("OTEL_EXPORTER_OTLP_HEADERS", headers).start();
    collector.status.store(401, Ordering::SeqCst);
    send(&rig, 1);
    router.wait_for_log(&format!("cannot export 2 spans to {}:8080: it answered 401", collector.backend.ip));
    collector.status.store(503, Ordering::SeqCst);
    send(&rig, 2);
    eventually("it has been tried again", || collector.refused.load(Ordering::SeqCst) >= 3);
    collector.status.store(200, Ordering::SeqCst);

    assert_eq!(collector.numbered(2).len(), collector.spans().len());
    let head = collector.first_head();
    assert_eq!((head.word(1), head.fields.get("authorization")), ("/v1/traces", Some("Bearer hush")));
    assert_eq!(router.metric("nodeway_spans_total", &["failed"]), 2.0);
    assert!(!router.log().contains("hush"));
}

#[test]
fn requests_are_answered_while_a_collector_hangs_and_their_spans_are_dropped() {
    let rig = Rig::new();
    rig.service("app", 1);
    let hung = rig.service("otel", 0).add_scripted(|wire| std::io::copy(wire, &mut std::io::sink()).map(drop));
    rig.write(&route_to("app"));
    let router = eager(&rig)
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}:8080", hung.ip))
        .env("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000")
        .env("OTEL_BSP_EXPORT_TIMEOUT", "3600000")
        .env("OTEL_BSP_MAX_QUEUE_SIZE", "10")
        .start();
    send(&rig, 1);
    eventually("the first batch is on its way", || hung.connections() == 1);
    (2..=100).for_each(|trace| send(&rig, trace));
    eventually("the rest is dropped", || router.metric("nodeway_spans_total", &["dropped"]) == 188.0);
    assert!(router.terminate().success());
}

#[test]
fn the_last_spans_are_sent_before_the_router_exits() {
    let (rig, collector) = rig_with_collector();
    let router = collector.router(&rig).env("OTEL_BSP_SCHEDULE_DELAY", "3600000").start();
    send(&rig, 1);
    assert!(router.terminate().success());
    assert_eq!(collector.numbered(1).len(), 2);
}

#[test]
fn a_collector_is_found_by_name_and_reached_over_grpc() {
    let (rig, _) = rig_with_collector();
    let grpc = rig.backend_at("otel", ([127, 0, 0, 1], 4317).into());
    grpc.impose(&["x-trailer: grpc-status: 0"]);
    let router = eager(&rig).env("OTEL_EXPORTER_OTLP_ENDPOINT", "http://localhost:4317").start();
    send(&rig, 1);
    eventually("they are exported", || router.metric("nodeway_spans_total", &["exported"]) == 2.0);
    let call = grpc.seen().remove(0);
    assert_eq!(call.target, "/opentelemetry.proto.collector.trace.v1.TraceService/Export");
    assert_eq!((&*call.host, call.header("content-type")), ("localhost:4317", Some("application/grpc")));
    assert!(call.body.contains("default/app:80"));
}

/// A second Gateway of the same router ends the TLS in front of the collector.
#[test]
fn over_tls_spans_go_only_to_a_collector_that_is_trusted() {
    let (rig, collector) = rig_with_collector();
    let line = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=otel \
                -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.crt";
    nodeway_tests::run(std::process::Command::new("openssl").args(line.split(' ')).current_dir(rig.dir()));
    let [chain, key] = ["tls.crt", "tls.key"].map(|name| rig.dir().join(name));
    let pem = |path| std::fs::read_to_string(path).unwrap();
    let secret = serde_json::json!({
        "apiVersion": "v1", "kind": "Secret", "metadata": {"name": "otel"},
        "stringData": {"tls.crt": pem(&chain), "tls.key": pem(&key)},
    });
    let gateway = "{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {name: otel}, spec: {\
                   gatewayClassName: nodeway, listeners: [{name: https, port: 8443, protocol: HTTPS, \
                   tls: {certificateRefs: [{name: otel}]}}]}}";
    let to_collector = nodeway_tests::route_on("otel", "[{name: otel}]", "- backendRefs: [{name: otel, port: 80}]");
    rig.write(&format!("{}{to_collector}---\n{secret}\n---\n{gateway}\n", route_to("app")));
    let router = || eager(&rig).env("OTEL_EXPORTER_OTLP_ENDPOINT", "https://127.0.0.1:8443");

    let distrusting = router().env("OTEL_BSP_EXPORT_TIMEOUT", "1000").start();
    send(&rig, 1);
    distrusting.wait_for_log("cannot export 2 spans");
    distrusting.kill();
    router().env("OTEL_EXPORTER_OTLP_CERTIFICATE", &chain).start();
    send(&rig, 2);
    assert_eq!(collector.numbered(2).len(), collector.spans().len());
}

#[test]
fn an_endpoint_that_is_no_url_stops_the_start() {
    let (rig, _) = rig_with_collector();
    let router = rig.router().env("OTEL_EXPORTER_OTLP_ENDPOINT", "collector:4318").spawn();
    assert!(!router.wait_exit().success());
    router.wait_for_log("OTEL_EXPORTER_OTLP_ENDPOINT must be a URL");
}
