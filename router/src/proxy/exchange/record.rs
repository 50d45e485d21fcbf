//! Gathers what became of a request, for the metrics and the logs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::header::HOST;
use http::{HeaderValue, Method, Response, StatusCode, Uri, request};

use super::reply::Content;
use crate::proxy::connection::Client;
use crate::proxy::failure::{Failure, Reason};
use crate::routing::Rule;
use crate::session::SessionOutcome;
use crate::snapshot::Pool;
use crate::telemetry::{Access, Labels};

pub const SESSION_OUTCOMES: [&str; 4] = ["issued", "honoured", "moved", "rejected"];

pub struct Record<'s> {
    client: &'s Client,
    started: Instant,
    /// Kept only for the access log.
    request: Option<Box<(Method, Uri, Option<HeaderValue>)>>,
    pub rule: Option<&'s Arc<Rule>>,
    pub pool: Option<&'s Pool>,
    pub endpoint: Option<SocketAddr>,
    session: Option<&'static str>,
    error: Option<Reason>,
}

impl<'s> Record<'s> {
    pub fn new(client: &'s Client, head: &request::Parts, started: Instant) -> Self {
        let keep = |_| Box::new((head.method.clone(), head.uri.clone(), head.headers.get(HOST).cloned()));
        let request = client.worker.proxy.access_log.as_ref().map(keep);
        Self { client, started, request, rule: None, pool: None, endpoint: None, session: None, error: None }
    }

    /// The router's own answer to a request that failed.
    pub fn refuse(&mut self, failure: &Failure, grpc: bool) -> Response<Content> {
        self.client.worker.report(&self.client.site.entrance, failure, self.rule.map(|rule| &**rule));
        self.error = Some(failure.reason);
        failure.reason.response(grpc).map(Content::Own)
    }

    pub fn session(&mut self, outcome: SessionOutcome) {
        let index = match outcome {
            SessionOutcome::None => return,
            SessionOutcome::Issued => 0,
            SessionOutcome::Honoured => 1,
            SessionOutcome::Moved => 2,
            SessionOutcome::Rejected(_) => 3,
        };
        self.client.worker.proxy.session_outcomes.count(index);
        self.session = Some(SESSION_OUTCOMES[index]);
    }

    pub fn finish(self, status: StatusCode) {
        let (worker, took) = (&self.client.worker, self.started.elapsed());
        // An error in gRPC's form goes out as 200, but counts as what it is.
        let status = self.error.map_or(status, Reason::status);
        worker.series.borrow_mut().get(&worker.proxy.traffic, self.rule, self.pool).record(status, took);
        let (Some(log), Some((method, uri, host))) = (&worker.proxy.access_log, self.request.as_deref()) else {
            return;
        };
        let labels = Labels::of(self.rule.map(|rule| &**rule), self.pool);
        log.record(&Access {
            time: format!("{:.3}", jiff::Timestamp::now()),
            client: self.client.source,
            pod: self.client.pod.as_ref().map(|pod| format!("{}/{}", pod.namespace, pod.name)),
            method: method.as_str(),
            host: host.as_ref().and_then(|host| host.to_str().ok()).unwrap_or_default(),
            path: uri.path().split(';').next().unwrap_or_default(),
            status: status.as_u16(),
            duration_ms: took.as_micros() as f64 / 1000.0,
            route: &labels.route,
            rule: &labels.rule,
            backend: &labels.backend,
            endpoint: self.endpoint,
            session: self.session,
            error: self.error.map(Reason::name),
        });
    }
}
