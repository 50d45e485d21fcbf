//! Gathers what became of a request, and writes it to the metrics and the access log when the request ends.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::HOST;
use http::{HeaderValue, Method, StatusCode, Uri, request, response};

use super::grpc::GrpcCall;
use crate::protocol::message::{GrpcStatus, StreamError};
use crate::proxy::state::{DownstreamConnection, SESSION_OUTCOMES};
use crate::proxy::telemetry::{Access, CutBy, Labels, Series};
use crate::routing::Rule;
use crate::routing::error::{Failure, Reason};
use crate::routing::session::SessionOutcome;
use crate::routing::snapshot::EndpointSet;

/// The status of a request whose client left before the response head, as in nginx.
const CLIENT_CLOSED_REQUEST: u16 = 499;

/// Leaves out the query and `;` parameters, which can hold session ids.
fn logged_path(uri: &Uri) -> &str {
    uri.path().split(';').next().unwrap_or_default()
}

/// Written when it is dropped, so that no way of ending a request can skip it.
pub struct Record<'c> {
    connection: &'c DownstreamConnection,
    pub started: Instant,
    pub client: IpAddr,
    /// Kept only for the access log.
    request: Option<Box<(Method, Uri, Option<HeaderValue>)>>,
    /// Also kept only for the access log.
    labels: Option<Rc<Labels>>,
    series: Option<Arc<Series>>,
    pub endpoint: Option<SocketAddr>,
    session: Option<&'static str>,
    error: Option<Reason>,
    /// The status, and the time to the response head.
    head: Option<(StatusCode, Duration)>,
    cut: Option<CutBy>,
    pub grpc: Option<GrpcCall>,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

impl<'c> Record<'c> {
    pub fn new(connection: &'c DownstreamConnection) -> Self {
        Self {
            connection,
            started: Instant::now(),
            client: connection.info.source,
            request: None,
            labels: None,
            series: None,
            endpoint: None,
            session: None,
            error: None,
            head: None,
            cut: None,
            grpc: None,
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    pub fn request(&mut self, head: &request::Parts) {
        tracing::debug!("read the head: {} {:?} {:?}", head.method, logged_path(&head.uri), head.version);
        let keep = |_| Box::new((head.method.clone(), head.uri.clone(), head.headers.get(HOST).cloned()));
        self.request = self.connection.worker.proxy.access_log.as_ref().map(keep);
        self.grpc = GrpcCall::of(head);
    }

    pub fn route(&mut self, rule: Option<&Arc<Rule>>, backend: Option<&EndpointSet>) {
        match (rule, backend) {
            (Some(rule), Some(backend)) => tracing::debug!("chose {} rule {}, to {backend}", rule.route, rule.index),
            (Some(rule), None) => tracing::debug!("chose {} rule {}", rule.route, rule.index),
            (None, _) => tracing::debug!("chose no rule"),
        }
        self.series = Some(self.look_up(rule, backend));
    }

    fn look_up(&mut self, rule: Option<&Arc<Rule>>, backend: Option<&EndpointSet>) -> Arc<Series> {
        let worker = &self.connection.worker;
        let mut cache = worker.series.borrow_mut();
        let found = cache.get(&worker.proxy.traffic, rule, backend);
        self.labels = self.request.as_ref().map(|_| found.labels.clone());
        found.series.clone()
    }

    /// Counts and logs an error that the router answers itself.
    pub fn error(&mut self, failure: &Failure, rule: Option<&Rule>) {
        self.connection.worker.report(self.connection.listener(), failure, rule);
        self.error = Some(failure.reason);
    }

    pub fn session(&mut self, outcome: SessionOutcome) {
        let index = match outcome {
            SessionOutcome::None => return,
            SessionOutcome::Issued => 0,
            SessionOutcome::Honoured => 1,
            SessionOutcome::Moved => 2,
            SessionOutcome::Rejected(_) => 3,
        };
        self.connection.worker.proxy.session_outcomes.count(index);
        self.session = Some(SESSION_OUTCOMES[index]);
    }

    pub fn response_head(&mut self, head: &response::Parts, took: Duration) {
        if let Some(call) = &mut self.grpc {
            call.note_head(head);
        }
        // An error in gRPC's form is sent as 200, and is logged as the status that it stands for.
        let status = self.error.map_or(head.status, Reason::status);
        tracing::debug!("sending the response head: {} after {took:.1?}", status.as_u16());
        self.head = Some((status, took));
        self.series().record_latency(took);
    }

    /// Notes that the request ended before its last byte. The first cause counts.
    pub fn cut(&mut self, by: CutBy, cause: StreamError) {
        if self.cut.is_none() {
            self.cut = Some(by);
            if let Some(call) = &mut self.grpc {
                call.note_cut(by, cause, self.started.elapsed());
            }
            let listener = self.connection.listener();
            let to = || self.endpoint.map(|address| format!(" to {address}")).unwrap_or_default();
            tracing::debug!("a request{} was cut by the {} ({listener}): {cause}", to(), by.name());
        }
    }

    /// For a request that has ended.
    pub fn grpc_status(&self) -> Option<GrpcStatus> {
        self.grpc.as_ref()?.status()
    }

    fn series(&mut self) -> &Series {
        let series = self.series.take().unwrap_or_else(|| self.look_up(None, None));
        self.series.insert(series)
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let status = match (self.head, self.cut) {
            (Some((status, _)), _) => status.as_u16(),
            (None, Some(CutBy::Client)) => CLIENT_CLOSED_REQUEST,
            (None, _) => StatusCode::BAD_GATEWAY.as_u16(),
        };
        let cut = self.cut;
        let grpc_status = self.grpc_status();
        let counted_as = match cut {
            // A response that the client did not get whole is a failure, whatever its head said.
            Some(CutBy::Backend | CutBy::Timeout) if status != 101 => StatusCode::BAD_GATEWAY.as_u16(),
            _ => grpc_status.and_then(GrpcStatus::error_class).map_or(status, u16::from),
        };
        self.series().count(counted_as, cut);
        tracing::debug!("ended the request: {} bytes of body in, {} out", self.bytes_in, self.bytes_out);

        let connection = self.connection;
        let (Some(log), Some(request), Some(labels)) =
            (&connection.worker.proxy.access_log, &self.request, &self.labels)
        else {
            return;
        };
        let (method, uri, host) = &**request;
        let total = self.started.elapsed();
        let millis = |time: Duration| time.as_micros() as f64 / 1000.0;
        log.record(&Access {
            time: format!("{:.3}", jiff::Timestamp::now()),
            client: self.client,
            pod: connection.pod.as_ref().map(|pod| format!("{}/{}", pod.namespace, pod.name)),
            method: method.as_str(),
            host: host.as_ref().and_then(|host| host.to_str().ok()).unwrap_or_default(),
            path: logged_path(uri),
            status,
            grpc_status: grpc_status.map(GrpcStatus::code),
            duration_ms: millis(self.head.map_or(total, |(_, took)| took)),
            total_ms: millis(total),
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            route: &labels.route,
            rule: &labels.rule,
            backend: &labels.backend,
            endpoint: self.endpoint,
            session: self.session,
            error: self.error.map(Reason::name),
            cut: cut.map(CutBy::name),
        });
    }
}
