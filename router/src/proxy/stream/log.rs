//! Gathers what became of a stream, for the metrics, the access log and the tap.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::StatusCode;

use crate::protocol::message::StreamError;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::telemetry::{Access, CutBy, Labels, Series, millis, printable};
use crate::routing::Rule;
use crate::routing::error::Failure;
use crate::routing::snapshot::{Endpoint, EndpointSet, StreamMode};

/// Written when it is dropped.
pub struct Record<'c> {
    connection: &'c DownstreamConnection,
    pub started: Instant,
    pub mode: StreamMode,
    pub server_name: Box<str>,
    pub rule: Option<Arc<Rule>>,
    series: Option<(Rc<Labels>, Arc<Series>)>,
    /// The address and the pod of the last try.
    endpoint: Option<(SocketAddr, Option<Box<str>>)>,
    tries: u32,
    connected_after: Option<Duration>,
    failure: Option<Failure>,
    cut: Option<(CutBy, StreamError)>,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

impl<'c> Record<'c> {
    pub fn new(connection: &'c DownstreamConnection, mode: StreamMode, server_name: Box<str>) -> Self {
        Self {
            connection,
            started: Instant::now(),
            mode,
            server_name,
            rule: None,
            series: None,
            endpoint: None,
            tries: 0,
            connected_after: None,
            failure: None,
            cut: None,
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    /// A stream that has no rule has no series either.
    pub fn route(&mut self, backend: Option<&EndpointSet>) {
        let Some(rule) = &self.rule else { return };
        tracing::debug!("chose {rule}");
        let worker = &self.connection.worker;
        let mut cache = worker.series.borrow_mut();
        let found = cache.get(&worker.proxy.traffic, Some(rule), backend);
        self.series = Some((found.labels.clone(), found.series.clone()));
    }

    pub fn note_try(&mut self, endpoint: &Endpoint) {
        tracing::debug!("trying {}", endpoint.address);
        self.endpoint = Some((endpoint.address, endpoint.name.as_deref().map(Into::into)));
        self.tries += 1;
    }

    pub fn connected(&mut self) {
        self.connected_after = Some(self.started.elapsed());
        self.count(StatusCode::OK);
    }

    pub fn fail(&mut self, failure: Failure) {
        if self.series.is_none() {
            self.route(None);
        }
        self.count(failure.reason.status());
        self.connection.worker.report_closed(self.connection.listener(), &failure, self.rule.as_deref());
        self.failure = Some(failure);
    }

    fn count(&self, status: StatusCode) {
        if let Some((_, series)) = &self.series {
            series.count(status.as_u16(), None);
        }
    }

    /// The first cause counts.
    pub fn cut(&mut self, by: CutBy, cause: StreamError) {
        self.cut.get_or_insert((by, cause));
    }

    pub fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    #[cold]
    fn access(&self) -> Access<'_> {
        let Self { connection, failure, .. } = self;
        let total = self.started.elapsed();
        let label = |of: fn(&Labels) -> &str| self.series.as_ref().map_or("", |(labels, _)| of(labels)).into();
        let detail = failure.as_ref().map(|it| printable(&*it.detail));
        let info = &connection.info;
        Access {
            method: if self.mode == StreamMode::Tcp { "TCP" } else { "TLS" }.into(),
            status: failure.as_ref().map_or(StatusCode::OK, |it| it.reason.status()).as_u16(),
            duration_ms: millis(self.connected_after.unwrap_or(total)),
            total_ms: millis(total),
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            route: label(|labels| &labels.route),
            rule: label(|labels| &labels.rule),
            backend: label(|labels| &labels.backend),
            endpoint: self.endpoint.as_ref().map(|(address, _)| *address),
            endpoint_pod: self.endpoint.as_ref().and_then(|(_, pod)| pod.as_deref()).map(Into::into),
            tries: self.tries,
            error: failure.as_ref().map(|it| it.reason.name().into()),
            cut: self.cut.map(|(by, _)| by.name().into()),
            detail: detail.or_else(|| self.cut.map(|(_, cause)| cause.to_string().into())),
            ..connection.worker.start_line(connection.listener(), info.source, info.original_dst, &self.server_name)
        }
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        tracing::debug!("ended the stream: {} bytes in, {} out", self.bytes_in, self.bytes_out);
        if let Some((_, series)) = &self.series {
            for (total, bytes) in series.stream_bytes.iter().zip([self.bytes_in, self.bytes_out]) {
                total.fetch_add(bytes, Relaxed);
            }
        }
        // Many protocols end with a reset, so a cut is no failure.
        let is_failure = self.failure.is_some();
        let proxy = &self.connection.worker.proxy;
        if proxy.wants_line(is_failure) {
            proxy.publish(&self.access(), is_failure);
        }
    }
}
