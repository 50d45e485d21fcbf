//! The spans of one sampled request, by OpenTelemetry's HTTP conventions: a server span, and a client span for each try.
//!
//! They hold what the request's line holds, and so no query or cookie. The only other text from the request is
//! `User-Agent`, `tracestate` and the headers that a policy names.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

use arcstr::ArcStr;
use http::header::{HOST, USER_AGENT};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version, request};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::{Span, SpanFlags, Status, status};

use super::attributes::{AttributeLimits, Attributes};
use crate::protocol::message::{RequestHead, TRACEPARENT, TRACESTATE, TraceParent};
use crate::proxy::telemetry::{Access, printable};
use crate::routing::snapshot::{AttributeSource, Endpoint, Tracing};

/// Any other counts as `_OTHER`, so that callers cannot make up the names of spans.
const KNOWN_METHODS: [&str; 10] =
    ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"];
/// Of a header's value. W3C Trace Context asks that this much of `tracestate` be passed on.
const MAX_HEADER_BYTES: usize = 512;

pub struct RequestSpan {
    pub tracing: Tracing,
    pub context: TraceParent,
    parent: Option<TraceParent>,
    state: String,
    started: SystemTime,
    /// The path of the match.
    pub route: Option<String>,
    scheme: &'static str,
    version: Version,
    peer: IpAddr,
    user_agent: String,
    /// Those that the policy takes from headers.
    from_headers: Attributes,
    /// The backend's, once the filters have run.
    target: Option<Target>,
    /// The span of the present try, and its start. This and the other times count from the start of the request.
    try_id: u64,
    try_started: Duration,
    tries: Vec<Try>,
}

struct Target {
    scheme: &'static str,
    authority: Option<Authority>,
    path: String,
}

struct Try {
    id: u64,
    started: Duration,
    ended: Duration,
    endpoint: SocketAddr,
    pod: Option<ArcStr>,
    outcome: Result<StatusCode, (&'static str, String)>,
}

/// What the request's line does not say.
pub struct Ending {
    pub took: Duration,
    pub has_response: bool,
    pub is_server_error: bool,
}

impl RequestSpan {
    /// `None` if the request is not sampled, and then `head` is untouched. Else `head` names this span as its parent, so
    /// that mirrors and other calls for the request come under it.
    pub fn start(
        tracing: &Tracing,
        head: &mut request::Parts,
        started: Instant,
        https: bool,
        peer: IpAddr,
    ) -> Option<Box<Self>> {
        let parent = TraceParent::of(&head.headers);
        let trace_id = tracing.settings.sampler.sample(parent)?;
        let context = TraceParent::sampled(trace_id, new_span_id(), parent);
        if parent.is_none() {
            head.headers.remove(&TRACESTATE);
        }
        head.headers.insert(&TRACEPARENT, field(context)?);
        let state: Vec<_> = head.headers.get_all(&TRACESTATE).iter().filter_map(|it| it.to_str().ok()).collect();
        let mut span = Box::new(Self {
            tracing: tracing.clone(),
            context,
            parent,
            state: Some(state.join(",")).filter(|state| state.len() <= MAX_HEADER_BYTES).unwrap_or_default(),
            started: SystemTime::now() - started.elapsed(),
            route: None,
            scheme: scheme(https),
            version: head.version,
            peer,
            user_agent: header_text(&head.headers, &USER_AGENT),
            from_headers: Attributes::default(),
            target: None,
            try_id: new_span_id(),
            try_started: Duration::ZERO,
            tries: Vec::new(),
        });
        span.note_headers(&head.headers);
        Some(span)
    }

    /// Whether [`Self::note_headers`] may find something in the response.
    pub fn reads_response(&self) -> bool {
        self.tracing.settings.attributes.iter().any(|(_, source)| matches!(source, AttributeSource::Header(_)))
    }

    /// Takes those of the policy's headers that no earlier message had.
    pub fn note_headers(&mut self, headers: &HeaderMap) {
        for (key, source) in &self.tracing.settings.attributes {
            if let AttributeSource::Header(name) = source
                && !self.tracing.hidden.contains(name)
                && self.from_headers.get(key).is_none()
            {
                self.from_headers.text(key, header_text(headers, name));
            }
        }
    }

    pub fn start_try(&mut self, head: &request::Parts, is_tls: bool, now: Duration) {
        self.try_started = now;
        self.target = Some(Target {
            scheme: scheme(is_tls),
            authority: head.headers.get(HOST).and_then(|host| authority(host.to_str().ok()?)),
            path: printable(head.uri.path().split(';').next().unwrap_or_default()).into_owned(),
        });
    }

    /// The head that names the present try as its parent. `None` if a filter has set or removed `traceparent`.
    pub fn head_for_try(&self, head: &RequestHead) -> Option<RequestHead> {
        TraceParent::of(&head.parts.headers).filter(|context| *context == self.context)?;
        let mut head = head.clone();
        head.parts.headers.insert(&TRACEPARENT, field(TraceParent { span_id: self.try_id, ..self.context })?);
        Some(head)
    }

    /// `outcome` is the status, or a name for the kind of error and its description.
    pub fn end_try(&mut self, endpoint: &Endpoint, outcome: Result<StatusCode, (&'static str, String)>, now: Duration) {
        let pod = endpoint.name.clone();
        let endpoint = endpoint.address;
        self.tries.push(Try { id: self.try_id, started: self.try_started, ended: now, endpoint, pod, outcome });
        self.try_id = new_span_id();
        self.try_started = now;
    }

    pub fn finish(&self, line: &Access<'_>, ending: &Ending, limits: AttributeLimits) -> Vec<Span> {
        let method = KNOWN_METHODS.into_iter().find(|known| *known == line.method);
        let short_name = method.unwrap_or("HTTP");
        let mut common = Attributes::default();
        common.text("http.request.method", method.unwrap_or("_OTHER"));
        if method.is_none() {
            common.text("http.request.method_original", &*line.method);
        }
        let mut own = common.clone();
        self.describe_request(&mut own, line, ending);
        let error = error_type(line, ending);
        let status = error.clone().map(|kind| failure(&mut own, kind, line.detail.as_deref().unwrap_or_default()));
        let custom = self.custom_attributes(&own);

        let span = |id: u64, kind: SpanKind, times: [Duration; 2], mut attributes: Attributes| {
            for (key, value) in &custom {
                attributes.set(key, value.clone());
            }
            let (attributes, dropped_attributes_count) = attributes.within(limits);
            let [start_time_unix_nano, end_time_unix_nano] = times.map(|time| unix_nanos(self.started + time));
            Span {
                trace_id: self.context.trace_id.to_be_bytes().into(),
                span_id: id.to_be_bytes().into(),
                trace_state: self.state.clone(),
                flags: u32::from(self.context.flags) | SpanFlags::ContextHasIsRemoteMask as u32,
                kind: kind as i32,
                start_time_unix_nano,
                end_time_unix_nano,
                attributes,
                dropped_attributes_count,
                ..Span::default()
            }
        };
        let mut server = span(self.context.span_id, SpanKind::Server, [Duration::ZERO, ending.took], own);
        server.status = status;
        server.name = match (&self.tracing.settings.span_name, &self.route) {
            (Some(name), _) => name.clone(),
            (None, Some(route)) => format!("{short_name} {route}"),
            (None, None) => short_name.to_owned(),
        };
        if let Some(parent) = self.parent {
            server.parent_span_id = parent.span_id.to_be_bytes().into();
            server.flags |= SpanFlags::ContextIsRemoteMask as u32;
        }
        let mut spans = vec![server];
        for (index, tried) in self.tries.iter().enumerate() {
            // The try whose response was relayed lasts until its last byte.
            let is_relayed = index + 1 == self.tries.len() && tried.outcome.is_ok() && line.error.is_none();
            let mut attributes = common.clone();
            self.describe_try(&mut attributes, tried, index);
            let status = match &tried.outcome {
                Err((kind, description)) => Some(failure(&mut attributes, (*kind).to_owned(), description)),
                Ok(status) if status.as_u16() >= 400 => Some(failure(&mut attributes, status.as_str().to_owned(), "")),
                Ok(_) => error.clone().filter(|_| is_relayed).map(|it| failure(&mut attributes, it, "")),
            };
            let ended = if is_relayed { ending.took } else { tried.ended };
            spans.push(Span {
                name: short_name.to_owned(),
                parent_span_id: self.context.span_id.to_be_bytes().into(),
                status,
                ..span(tried.id, SpanKind::Client, [tried.started, ended], attributes)
            });
        }
        spans
    }

    fn describe_request(&self, attributes: &mut Attributes, line: &Access<'_>, ending: &Ending) {
        let version = match self.version {
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2",
            _ => "1.1",
        };
        attributes.text("url.scheme", self.scheme);
        attributes.text("network.protocol.version", version);
        attributes.text("network.peer.address", self.peer.to_string());
        attributes.text("user_agent.original", &self.user_agent);
        describe_server(attributes, authority(&line.host).as_ref(), self.scheme);
        if ending.has_response {
            attributes.number("http.response.status_code", line.status);
        }
        if let Some(code) = line.grpc_status {
            attributes.number("rpc.grpc.status_code", code);
        }
        let client = line.client.map(|address| address.to_string());
        for (key, value) in [
            ("url.path", Some(&*line.path)),
            ("http.route", self.route.as_deref()),
            ("client.address", client.as_deref()),
            ("nodeway.caller", line.pod.as_deref()),
            ("nodeway.service", line.service.as_deref()),
            ("nodeway.gateway", line.gateway.as_deref()),
            ("nodeway.route", Some(&*line.route)),
            ("nodeway.rule", Some(&*line.rule)),
            ("nodeway.backend", Some(&*line.backend)),
            ("nodeway.pod", line.endpoint_pod.as_deref()),
            ("nodeway.session", line.session.as_deref()),
            ("nodeway.session_id", line.session_id.as_deref()),
            ("nodeway.request_id", line.request_id.as_deref()),
            ("nodeway.error", line.error.as_deref()),
            ("nodeway.cut", line.cut.as_deref()),
        ] {
            attributes.text(key, value.unwrap_or_default());
        }
        attributes.number("nodeway.tries", line.tries);
        attributes.number("http.request.body.size", line.bytes_in);
        attributes.number("http.response.body.size", line.bytes_out);
    }

    fn describe_try(&self, attributes: &mut Attributes, tried: &Try, index: usize) {
        if let Some(Target { scheme, authority, path }) = &self.target {
            let authority = authority.clone().or_else(|| tried.endpoint.to_string().parse().ok());
            describe_server(attributes, authority.as_ref(), scheme);
            attributes
                .text("url.full", format!("{scheme}://{}{path}", authority.as_ref().map_or("", Authority::as_str)));
        }
        attributes.text("network.peer.address", tried.endpoint.ip().to_string());
        attributes.number("network.peer.port", tried.endpoint.port());
        attributes.text("nodeway.pod", tried.pod.as_deref().unwrap_or_default());
        if index > 0 {
            attributes.number("http.request.resend_count", index);
        }
        if let Ok(status) = tried.outcome {
            attributes.number("http.response.status_code", status.as_u16());
        }
    }

    /// The policy's, which every span gets. `own` are the server span's.
    fn custom_attributes(&self, own: &Attributes) -> Vec<(&str, Value)> {
        let attributes = self.tracing.settings.attributes.iter().filter_map(|(key, source)| {
            let value = match source {
                AttributeSource::Literal(text) => Value::StringValue(text.clone()),
                AttributeSource::Header(_) => self.from_headers.get(key)?.clone(),
                AttributeSource::Attribute(other) => own.get(other)?.clone(),
            };
            Some((key.as_str(), value))
        });
        attributes.collect()
    }
}

/// `None` unless the request has failed on the server's side.
fn error_type(line: &Access<'_>, ending: &Ending) -> Option<String> {
    ending.is_server_error.then(|| match (&line.error, &line.cut, line.grpc_status) {
        (Some(error), ..) => error.to_string(),
        (_, Some(by), _) if by != "client" => format!("cut-by-{by}"),
        (.., Some(code)) if line.status < 500 => format!("grpc-{code}"),
        _ => line.status.to_string(),
    })
}

fn failure(attributes: &mut Attributes, kind: String, description: &str) -> Status {
    attributes.text("error.type", kind);
    Status { code: status::StatusCode::Error as i32, message: description.to_owned() }
}

fn describe_server(attributes: &mut Attributes, authority: Option<&Authority>, scheme: &str) {
    if let Some(authority) = authority {
        attributes.text("server.address", authority.host().trim_matches(['[', ']']));
        attributes.number("server.port", authority.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 }));
    }
}

/// `None` for anything but a name or an address with a port, since that may hold credentials.
fn authority(host: &str) -> Option<Authority> {
    let is_plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
    host.parse().ok().filter(|_| is_plain)
}

fn scheme(is_tls: bool) -> &'static str {
    if is_tls { "https" } else { "http" }
}

/// Headers such as Referer and Location hold a URL, so it ends before anything that may be a URL's secret part.
fn header_text(headers: &HeaderMap, name: &HeaderName) -> String {
    let value = printable(headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default());
    let mut kept = value.split(['?', '#']).next().unwrap_or_default();
    if let Some(start) = kept.find("://").map(|at| at + 3).or(kept.starts_with('/').then_some(0)) {
        let has_credentials = kept[start..].split('/').next().is_some_and(|authority| authority.contains('@'));
        let length = if has_credentials { Some(0) } else { kept[start..].find(';') };
        kept = length.map_or(kept, |length| &kept[..start + length]);
    }
    kept[..kept.floor_char_boundary(MAX_HEADER_BYTES)].to_owned()
}

fn new_span_id() -> u64 {
    fastrand::u64(1..)
}

fn field(context: TraceParent) -> Option<HeaderValue> {
    context.to_string().try_into().ok()
}

fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}
