//! Gathers what became of a request, and gives it to the metrics, the access log and the tap when the request ends.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{StatusCode, request, response};

use super::grpc::GrpcCall;
use crate::protocol::message::{GrpcStatus, StreamError};
use crate::proxy::state::{DownstreamConnection, SESSION_OUTCOMES};
use crate::proxy::telemetry::trace::Ending;
use crate::proxy::telemetry::{Access, CutBy, EarlierTry, Labels, MAX_PATH, Notes, Series, millis, printable};
use crate::routing::Rule;
use crate::routing::error::{Failure, Reason};
use crate::routing::session::SessionOutcome;
use crate::routing::snapshot::EndpointSet;

/// The status of a request whose client left before the response head, as in nginx.
const CLIENT_CLOSED_REQUEST: u16 = 499;

/// Written when it is dropped, so that no way of ending a request can skip it.
pub struct Record<'c> {
    connection: &'c DownstreamConnection,
    pub started: Instant,
    pub client: IpAddr,
    pub notes: Notes,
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
            notes: Notes::default(),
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
        let is_logged = self.connection.worker.proxy.access_log.is_some();
        self.notes.note_request(head, if is_logged { usize::MAX } else { MAX_PATH });
        tracing::debug!("read the head: {} {:?} {:?}", self.notes.method(), self.notes.path(), head.version);
        self.grpc = GrpcCall::of(head);
    }

    pub fn route(&mut self, rule: Option<&Arc<Rule>>, backend: Option<&EndpointSet>) {
        match (rule, backend) {
            (Some(rule), Some(backend)) => tracing::debug!("chose {rule}, to {backend}"),
            (Some(rule), None) => tracing::debug!("chose {rule}"),
            (None, _) => tracing::debug!("chose no rule"),
        }
        self.series = Some(self.look_up(rule, backend));
    }

    fn look_up(&mut self, rule: Option<&Arc<Rule>>, backend: Option<&EndpointSet>) -> Arc<Series> {
        let worker = &self.connection.worker;
        let mut cache = worker.series.borrow_mut();
        let found = cache.get(&worker.proxy.traffic, rule, backend);
        self.labels = Some(found.labels.clone());
        found.series.clone()
    }

    /// Counts and logs an error that the router answers itself.
    pub fn error(&mut self, failure: &Failure, rule: Option<&Rule>) {
        self.connection.worker.report(self.connection.listener(), failure, rule);
        self.error = Some(failure.reason);
        self.notes.detail = Some(failure.detail.clone());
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
        if let Some(span) = &mut self.notes.span {
            span.note_headers(&head.headers);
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
            self.notes.detail.get_or_insert_with(|| cause.to_string().into());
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

    /// The line of a request that has ended.
    #[cold]
    fn access(&self, status: u16) -> Access<'_> {
        let Self { connection, notes, .. } = self;
        let total = self.started.elapsed();
        let label = |of: fn(&Labels) -> &str| self.labels.as_deref().map_or("", of).into();
        let mut tries: Vec<_> = notes.tries().collect();
        let tried_at = tries.iter().rfind(|it| Some(it.endpoint) == self.endpoint);
        let endpoint_pod = tried_at.and_then(|it| it.pod).map(Into::into);
        tries.pop();
        let earlier_tries = tries.into_iter().map(|it| EarlierTry {
            endpoint: it.endpoint,
            pod: it.pod.map(Into::into),
            outcome: printable(&it.outcome.to_string()).into_owned(),
            ended_ms: millis(it.ended),
        });
        Access {
            method: notes.method(),
            path: notes.path(),
            status,
            grpc_status: self.grpc_status().map(GrpcStatus::code),
            duration_ms: millis(self.head.map_or(total, |(_, took)| took)),
            total_ms: millis(total),
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            route: label(|labels| &labels.route),
            rule: label(|labels| &labels.rule),
            backend: label(|labels| &labels.backend),
            endpoint: self.endpoint,
            endpoint_pod,
            tries: notes.try_count,
            earlier_tries: earlier_tries.collect(),
            session: self.session.map(Into::into),
            session_id: notes.session_id.map(|id| id.to_string()),
            request_id: notes.request_id(),
            trace_id: notes.trace_id().map(Into::into),
            error: self.error.map(|reason| reason.name().into()),
            cut: self.cut.map(|by| by.name().into()),
            detail: notes.detail.as_deref().map(printable),
            ..connection.worker.start_line(
                connection.listener(),
                self.client,
                connection.info.original_dst,
                notes.host(),
            )
        }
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

        // A backend's own 4xx is its answer to the request, and no failure of the way there.
        let is_failure = counted_as >= 500 || self.error.is_some() || self.head.is_none();
        let proxy = &self.connection.worker.proxy;
        if proxy.wants_line(is_failure) {
            proxy.publish(&self.access(status), is_failure);
        }
        if let Some(span) = self.notes.span.take() {
            let took = self.started.elapsed();
            let ending =
                Ending { took, has_response: self.head.is_some(), is_server_error: counted_as >= 500, grpc_status };
            let tracing = span.tracing.clone();
            proxy.tracer.submit(&tracing, span.finish(&self.access(status), &ending, proxy.tracer.environment.limits));
        }
    }
}
