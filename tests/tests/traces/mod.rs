//! Spans, as a collector receives them. `cargo xtask traces` checks them against the real OpenTelemetry Collector.

mod export;
mod policies;
mod spans;

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use nodeway_tests::{Backend, Head, Launch, Rig, Wire, wait_for};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;

const CALLERS_SPAN: &str = "00f067aa0ba902b7";
const SERVER: i32 = 2;
const CLIENT: i32 = 3;

/// The header of a request in the trace with this number.
fn traceparent(trace: u32, flags: &str) -> String {
    format!("traceparent: 00-{trace:032x}-{CALLERS_SPAN}-{flags}")
}

type Export = (Head, Vec<u8>);

/// A Service whose pod takes OTLP over HTTP.
struct Collector {
    backend: Backend,
    /// The requests that it answered with 200.
    taken: Arc<Mutex<Vec<Export>>>,
    /// What it answers.
    status: Arc<AtomicU16>,
    refused: Arc<AtomicU16>,
}

#[derive(Clone, Debug)]
struct Span {
    trace: String,
    id: String,
    parent: String,
    name: String,
    kind: i32,
    is_error: bool,
    times: [u64; 2],
    /// With those of its resource.
    attributes: BTreeMap<String, String>,
}

impl Collector {
    fn new(rig: &Rig, name: &str) -> Self {
        let taken = Arc::new(Mutex::new(Vec::new()));
        let status = Arc::new(AtomicU16::new(200));
        let refused = Arc::new(AtomicU16::new(0));
        let shared = (taken.clone(), status.clone(), refused.clone());
        let backend = rig.service(name, 0).add_scripted(move |wire: &mut Wire| {
            let (taken, status, refused) = &shared;
            loop {
                let head = wire.read_head()?;
                let mut body = Vec::new();
                wire.read_body(&head, &mut body)?;
                let status = status.load(Ordering::SeqCst);
                if status == 200 {
                    taken.lock().unwrap().push((head, body));
                } else {
                    refused.fetch_add(1, Ordering::SeqCst);
                }
                wire.write_all(format!("HTTP/1.1 {status} Status\r\nContent-Length: 0\r\n\r\n").as_bytes())?;
            }
        });
        Self { backend, taken, status, refused }
    }

    /// A router that exports to it.
    fn router<'a>(&self, rig: &'a Rig) -> Launch<'a> {
        eager(rig).env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}:8080", self.backend.ip))
    }

    fn first_head(&self) -> Head {
        self.taken.lock().unwrap()[0].0.clone()
    }

    fn spans(&self) -> Vec<Span> {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let mut spans = Vec::new();
        for (_, body) in self.taken.lock().unwrap().iter() {
            for batch in ExportTraceServiceRequest::decode(&body[..]).unwrap().resource_spans {
                let resource = batch.resource.unwrap().attributes;
                spans.extend(batch.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| Span {
                    trace: hex(&span.trace_id),
                    id: hex(&span.span_id),
                    parent: hex(&span.parent_span_id),
                    kind: span.kind,
                    is_error: span.status.is_some_and(|status| status.code == 2),
                    times: [span.start_time_unix_nano, span.end_time_unix_nano],
                    attributes: resource.iter().chain(&span.attributes).map(as_text).collect(),
                    name: span.name,
                }));
            }
        }
        spans
    }

    /// Waits for the spans of one request: the server span, and then those of its tries.
    #[track_caller]
    fn trace(&self, id: &str) -> Vec<Span> {
        wait_for(&format!("the collector has the trace {id}"), || {
            let spans: Vec<_> = self.spans().into_iter().filter(|span| span.trace == id).collect();
            (spans.len() == 1 + spans.first()?.attributes["nodeway.tries"].parse::<usize>().unwrap()).then_some(spans)
        })
    }

    #[track_caller]
    fn numbered(&self, trace: u32) -> Vec<Span> {
        self.trace(&format!("{trace:032x}"))
    }
}

/// A router whose spans hardly wait for a batch to fill.
fn eager(rig: &Rig) -> Launch<'_> {
    rig.router().env("OTEL_BSP_SCHEDULE_DELAY", "20")
}

fn as_text(attribute: &KeyValue) -> (String, String) {
    let value = match attribute.value.clone().unwrap().value.unwrap() {
        Value::StringValue(text) => text,
        Value::IntValue(number) => number.to_string(),
        other => panic!("{other:?}"),
    };
    (attribute.key.clone(), value)
}

impl Span {
    /// An empty value stands for an attribute that is absent.
    #[track_caller]
    fn has(&self, wanted: &[(&str, &str)]) {
        for (key, value) in wanted {
            assert_eq!(self.attributes.get(*key).map_or("", String::as_str), *value, "{key} of {self:#?}");
        }
    }

    /// The `traceparent` that names it as the parent.
    fn context(&self) -> String {
        format!("00-{}-{}-01", self.trace, self.id)
    }
}

/// An XTelemetryPolicy on the Gateway `edge`.
fn policy(tracing: &str) -> String {
    format!(
        "---\n{{apiVersion: gateway.networking.x-k8s.io/v1alpha1, kind: XTelemetryPolicy, metadata: {{name: traces}}, \
         spec: {{targetRefs: [{{group: gateway.networking.k8s.io, kind: Gateway, name: edge}}], tracing: {{{tracing}}}}}}}\n"
    )
}
