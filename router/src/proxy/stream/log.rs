//! Gathers what became of a stream, for the metrics, the access log and the tap.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arcstr::ArcStr;
use http::StatusCode;

use crate::protocol::message::StreamError;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::telemetry::{Access, CutBy, Summary};
use crate::routing::Rule;
use crate::routing::error::Failure;
use crate::routing::snapshot::{Endpoint, EndpointSet, StreamMode};

/// Written when it is dropped.
pub struct Record<'c> {
    pub connection: &'c DownstreamConnection,
    pub started: Instant,
    pub mode: StreamMode,
    pub server_name: Box<str>,
    pub rule: Option<Arc<Rule>>,
    /// Of the last try.
    pod: Option<ArcStr>,
    tries: u32,
    pub summary: Summary,
}

impl<'c> Record<'c> {
    pub fn new(connection: &'c DownstreamConnection, mode: StreamMode, server_name: Box<str>) -> Self {
        let started = Instant::now();
        Self { connection, started, mode, server_name, rule: None, pod: None, tries: 0, summary: Summary::default() }
    }

    /// A stream that has no rule has no series either.
    pub fn route(&mut self, backend: Option<&EndpointSet>) {
        let Some(rule) = &self.rule else { return };
        tracing::debug!("chose {rule}");
        self.summary.series = Some(self.connection.worker.series(Some(rule), backend));
    }

    pub fn note_try(&mut self, endpoint: &Endpoint) {
        tracing::debug!("trying {}", endpoint.address);
        self.summary.endpoint = Some(endpoint.address);
        self.pod = endpoint.name.clone();
        self.tries += 1;
    }

    pub fn connected(&mut self) {
        self.summary.answered_after = Some(self.started.elapsed());
        self.count(StatusCode::OK);
    }

    pub fn fail(&mut self, failure: Failure) {
        if self.summary.series.is_none() {
            self.route(None);
        }
        self.count(failure.reason.status());
        let listener = self.connection.listener();
        self.connection.worker.report_as(format_args!("closed a stream for"), listener, &failure, self.rule.as_deref());
        self.summary.failure = Some(failure);
    }

    fn count(&self, status: StatusCode) {
        if let Some(labelled) = &self.summary.series {
            labelled.series.count(status.as_u16(), None);
        }
    }

    /// The first cause counts.
    pub fn cut(&mut self, by: CutBy, cause: StreamError) {
        self.summary.cut.get_or_insert((by, cause));
    }

    #[cold]
    fn access(&self) -> Access<'_> {
        let line = Access {
            method: if self.mode == StreamMode::Tcp { "TCP" } else { "TLS" }.into(),
            status: self.summary.failure.as_ref().map_or(StatusCode::OK, |it| it.reason.status()).as_u16(),
            endpoint_pod: self.pod.as_deref().map(Into::into),
            tries: self.tries,
            ..self.connection.start_line(self.connection.info.source, &self.server_name)
        };
        self.summary.add_to(line, self.started.elapsed())
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let Summary { bytes_in, bytes_out, .. } = self.summary;
        tracing::debug!("ended the stream: {bytes_in} bytes in, {bytes_out} out");
        if let Some(labelled) = &self.summary.series {
            for (total, bytes) in labelled.series.stream_bytes.iter().zip([bytes_in, bytes_out]) {
                total.fetch_add(bytes, Relaxed);
            }
        }
        // Many protocols end with a reset, so a cut is no failure.
        let is_failure = self.summary.failure.is_some();
        let proxy = &self.connection.worker.proxy;
        if proxy.wants_line(is_failure) {
            proxy.publish(&self.access(), is_failure);
        }
    }
}
