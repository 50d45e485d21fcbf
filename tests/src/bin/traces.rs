//! Sends one request through a Gateway and three services, and checks the trace that the OpenTelemetry Collector's OTLP
//! receiver gets. `cargo xtask traces` builds and starts it.

use std::fs::{self, File};
use std::net::TcpStream;

use nodeway_tests::{Process, Rig, eventually, go_peer, slice_of, wait_for};
use serde_json::Value;

/// On the node, where pods reach it too.
const COLLECTOR: &str = "10.245.0.200";
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLERS_SPAN: &str = "00f067aa0ba902b7";

/// From the caller to the last service: who made each span, and its kind.
const CHAIN: [(&str, &str); 11] = [
    ("nodeway", "server"),
    ("nodeway", "client"),
    ("front", "server"),
    ("front", "client"),
    ("nodeway", "server"),
    ("nodeway", "client"),
    ("cart", "server"),
    ("cart", "client"),
    ("nodeway", "server"),
    ("nodeway", "client"),
    ("stock", "server"),
];

struct Span {
    json: Value,
    resource: Value,
}

fn main() {
    for (protocol, port) in [("http/protobuf", 4318), ("grpc", 4317)] {
        for compression in ["none", "gzip"] {
            // A rig takes over the thread that makes it.
            let spans = std::thread::spawn(move || collect(protocol, port, compression)).join().expect("it is traced");
            check(&spans);
            println!("{protocol}, compression {compression}: one unbroken trace of {} spans", spans.len());
        }
    }
}

fn collect(protocol: &str, port: u16, compression: &str) -> Vec<Span> {
    let rig = Rig::new();
    let output = rig.dir().join("spans.json");
    let mut collector = rig.command(go_peer("collector"));
    collector.args([4317, 4318].map(|port| format!("{COLLECTOR}:{port}")));
    let mut processes = vec![Process(collector.stdout(File::create(&output).unwrap()).spawn().unwrap())];
    eventually("the collector listens", || {
        [4317, 4318].iter().all(|port| TcpStream::connect((COLLECTOR, *port)).is_ok())
    });

    let mut config = include_str!("../../../examples/previews.yaml").to_owned();
    for (name, next) in [("front", Some("http://10.96.2.2/")), ("cart", Some("http://10.96.2.3/")), ("stock", None)] {
        let pod = rig.pod();
        let mut service = pod.command(go_peer("traced"));
        service.env("OTEL_SERVICE_NAME", name).env("OTEL_BSP_SCHEDULE_DELAY", "50");
        service.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{COLLECTOR}:4317"));
        processes.push(Process(service.arg(name).args(next).spawn().unwrap()));
        eventually("it listens", || TcpStream::connect((pod.ip, 8080)).is_ok());
        config += &slice_of(name, [pod.ip]);
    }
    rig.write(&config);
    let router = rig
        .router()
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{COLLECTOR}:{port}"))
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
        .env("OTEL_EXPORTER_OTLP_COMPRESSION", compression)
        .env("OTEL_BSP_SCHEDULE_DELAY", "50")
        .start();
    let traceparent = format!("traceparent: 00-{TRACE}-{CALLERS_SPAN}-01");
    assert_eq!(rig.outsider().port(8080).get_with("/", &[&traceparent]).text(), "front cart stock ");

    eventually("the collector has taken the router's spans", || {
        router.metric("nodeway_spans_total", &["exported"]) == 6.0
    });
    wait_for("the collector has every span", || {
        Some(parse(&fs::read_to_string(&output).unwrap())).filter(|spans| spans.len() >= CHAIN.len())
    })
}

fn parse(lines: &str) -> Vec<Span> {
    let items = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let batches = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let mut spans = Vec::new();
    for batch in batches.flat_map(|request| items(&request["resourceSpans"])) {
        let of_batch = items(&batch["scopeSpans"]).into_iter().flat_map(|scope| items(&scope["spans"]));
        spans.extend(of_batch.map(|json| Span { json, resource: batch["resource"].clone() }));
    }
    spans
}

impl Span {
    /// Its own, or its resource's. OTLP's JSON writes whole numbers as text.
    fn attribute(&self, key: &str) -> &str {
        let mut all = [&self.json, &self.resource].into_iter().filter_map(|it| it["attributes"].as_array()).flatten();
        let value = all.find(|attribute| attribute["key"] == key).map(|attribute| &attribute["value"]);
        value.and_then(|value| value["stringValue"].as_str().or(value["intValue"].as_str())).unwrap_or_default()
    }
}

fn check(spans: &[Span]) {
    assert!(spans.len() == CHAIN.len() && spans.iter().all(|span| span.json["traceId"] == TRACE));
    let mut parent = CALLERS_SPAN;
    let mut routes = Vec::new();
    for (service, kind) in CHAIN {
        let child = spans.iter().find(|span| span.json["parentSpanId"] == parent);
        let span = child.unwrap_or_else(|| panic!("the trace breaks before the {kind} span of {service}"));
        let number = if kind == "server" { 2 } else { 3 };
        assert_eq!((span.attribute("service.name"), &span.json["kind"]), (service, &number.into()));
        if service == "nodeway" {
            assert_eq!(
                ["http.request.method", "http.response.status_code"].map(|key| span.attribute(key)),
                ["GET", "200"]
            );
        }
        if (service, kind) == ("nodeway", "server") {
            let keys = [
                "nodeway.gateway",
                "nodeway.service",
                "nodeway.route",
                "nodeway.rule",
                "nodeway.backend",
                "nodeway.tries",
            ];
            routes.push(keys.map(|key| span.attribute(key)).join(" "));
        }
        parent = span.json["spanId"].as_str().unwrap();
    }
    let wanted = [
        "default/shop  default/front 0 default/front:80 1",
        " default/cart:80 default/cart 0 default/cart:80 1",
        " default/stock:80 default/stock 0 default/stock:80 1",
    ];
    assert_eq!(routes, wanted);
}
