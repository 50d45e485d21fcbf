//! One request and its response: route it, forward it, relay the response, and record the outcome.

mod attempt;
mod auth;
mod body;
mod client;
mod filters;
mod forward;
mod frames;
mod grpc;
mod log;
mod mirror;
mod mirror_channel;
mod outcome;
mod pauses;
mod relay;
mod reply;
mod retry;
mod store;
mod trace;

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

use attempt::{Attempt, Upload};
use body::RequestBody;
pub use client::{Downstream, Presence};
use forward::Forward;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Response};
use log::Record;
use relay::Relay;
use retry::Unanswered;

use super::state::DownstreamConnection;
use crate::protocol::message::{RequestHead, ResponseHead};
use crate::proxy::limits::{Counted, USUAL_HEAD_BYTES, Use};
use crate::proxy::telemetry::CutBy;
use crate::routing::balance::{Caller, Entrance};
use crate::routing::error::{Failure, Reason};
use crate::routing::pipeline::decide::{Decision, RouteOutcome};
use crate::routing::pipeline::{self, Action, Client, Destination, Pipeline, RequestFlags, RouteContext, Upstream};
use crate::routing::session::store::WRITE_WAIT;
use crate::routing::session::{Choice, Start};
use crate::routing::snapshot::Snapshot;
use crate::routing::{RequestView, Table};

/// Returns when the response has left the router and the upload has ended, or either was cut.
pub async fn serve(connection: &DownstreamConnection, downstream: &mut dyn Downstream, head: Box<RequestHead>) {
    let body = RequestBody::new(head.length);
    let record = Record::new(connection);
    let mut request = Request { connection, downstream, body, record, session_start: None, counted: None };
    // A step of its own, so that a long response holds neither the request's head nor the snapshot.
    match request.start_response(head).await {
        Started::Relay(mut relay) => {
            relay.run(&mut request.body, request.downstream, &mut request.record).await;
            relay.record_outcome(&request.record);
        }
        Started::LocalReply => {
            if let Err(cause) = relay::flush(request.downstream).await {
                request.record.cut(CutBy::Client, cause);
            }
        }
        Started::Nothing => {}
    }
    request.record.summary.bytes_in = request.body.bytes;
}

/// Records a request that is not admitted, and returns the head of its response.
pub fn refuse(connection: &DownstreamConnection, head: &mut Parts, reason: Reason) -> Response<()> {
    let mut record = Record::new(connection);
    // It gives the record its host.
    let _ = pipeline::normalize(head, None);
    record.request(head);
    record.error(reason.into(), None);
    let (parts, _) = reason.response(pipeline::speaks_grpc(head)).into_parts();
    record.response_head(&parts, Duration::ZERO);
    Response::from_parts(parts, ())
}

struct Request<'c, 'd> {
    connection: &'c DownstreamConnection,
    downstream: &'d mut dyn Downstream,
    body: RequestBody,
    record: Record<'c>,
    /// Held until the request ends, so that others which arrive meanwhile start the same session.
    session_start: Option<Rc<Start>>,
    /// Set by a ConcurrencyLimit filter.
    counted: Option<Box<Counted<'c>>>,
}

/// What the client's connection has been given.
enum Started {
    Relay(Relay),
    LocalReply,
    Nothing,
}

impl<'c> Request<'c, '_> {
    async fn start_response(&mut self, mut head: Box<RequestHead>) -> Started {
        let connection = self.connection;
        let beyond_usual =
            (head.case.memory_of(&head.parts.headers) + head.case.0.len()).saturating_sub(USUAL_HEAD_BYTES);
        let _charge = connection.budget().charge(Use::State, beyond_usual);
        let proxy = &connection.worker.proxy;
        let info = &connection.info;
        let mut snapshot = proxy.snapshot.load_full();
        let fallback = OnceCell::new();
        let mut destination = Destination::of(&snapshot, info);
        if destination.is_err() && info.is_from_pod() {
            snapshot = Box::pin(proxy.snapshot_with_port(info.original_dst)).await;
            destination = Destination::of(&snapshot, info);
        }
        let mut caller = connection.caller(self.record.started);
        let mut pipeline = match self.pipeline(&mut head.parts, &snapshot, destination, &fallback, &mut caller) {
            Ok(pipeline) => pipeline,
            Err(failure) => {
                self.record.start_span(&snapshot, &mut head.parts, caller.tls, None);
                let response = failure.reason.response(pipeline::speaks_grpc(&head.parts));
                self.record.error(failure, None);
                return self.send_local_reply(&head, response);
            }
        };
        if let Some(store) = proxy.sessions.store()
            && pipeline.choice().is_some_and(|choice| proxy.sessions.needs_store(choice, &caller))
        {
            Box::pin(self.read_store(store, &mut pipeline, &head.parts, &snapshot, &fallback, &caller)).await;
        }
        if let Some(choice) = pipeline.choice() {
            proxy.sessions.count(choice, &caller);
            self.record.notes.session_id = choice.continued_session_id();
        }
        self.record.start_span(&snapshot, &mut head.parts, caller.tls, Some(&pipeline));
        if let Err(cause) = client::check_waiting(self.downstream, self.record.started).await {
            return self.end_unanswered(Unanswered::Client(cause), &pipeline, &head);
        }
        loop {
            let reply = match self.edit_request(&mut pipeline, &mut head, &caller) {
                Ok(Action::Forward(upstream)) => match self.forward(&mut pipeline, upstream, &head, &caller).await {
                    Ok(relay) => return Started::Relay(relay),
                    Err(unanswered) => Err(unanswered),
                },
                Ok(Action::Authorize(check)) => {
                    Box::pin(self.authorize(&mut pipeline, check, &mut head, &caller)).await
                }
                Ok(Action::Count(route, limit)) => self.count(route, limit).map(|()| None),
                Ok(Action::Fault(fault)) => Box::pin(self.inject(fault, &pipeline)).await,
                Ok(Action::Respond(_, response)) => Ok(Some(*response)),
                Err(failure) => Err(failure.into()),
            };
            match reply {
                // The remaining filters run.
                Ok(None) => {}
                Ok(Some(response)) => return self.send_filtered_reply(&pipeline, &head, response),
                Err(unanswered) => return self.end_unanswered(unanswered, &pipeline, &head),
            }
        }
    }

    #[inline]
    fn edit_request<'s>(
        &mut self,
        pipeline: &mut Pipeline<'s>,
        head: &mut RequestHead,
        caller: &Caller,
    ) -> Result<Action<'s>, Failure> {
        let connection = self.connection;
        let limiter = &connection.worker.proxy.rate_limiter;
        let RequestHead { parts, case, length } = head;
        let action = pipeline.edit_request(parts, limiter, |pipeline, mirror, upstream, parts| {
            if mirror.share.draw() {
                let parts = pipeline.copy_for_mirror(parts);
                let copy = RequestHead { parts, case: case.clone(), length: *length };
                if let Err(reason) = mirror::spawn(connection, caller, upstream, copy, &mut self.body) {
                    mirror::count_drop(&connection.worker, reason);
                }
            }
        });
        self.body.max_bytes = pipeline.max_body_bytes;
        let backend = if let Ok(Action::Forward(upstream)) = &action { Some(upstream.endpoints) } else { None };
        self.record.route(pipeline.rule(), backend);
        action
    }

    /// When the `timeouts.request` of the request's rules has passed.
    fn deadline(&self, pipeline: &Pipeline<'_>) -> Option<tokio::time::Instant> {
        pipeline.decision.request_timeout().and_then(|time| self.record.started.checked_add(time)).map(Into::into)
    }

    #[inline]
    fn pipeline<'s>(
        &mut self,
        head: &mut Parts,
        snapshot: &'s Snapshot,
        destination: Result<Destination<'s>, Failure>,
        fallback: &'s OnceCell<Rc<Table>>,
        caller: &mut Caller,
    ) -> Result<Pipeline<'s>, Failure>
    where
        'c: 's,
    {
        let connection = self.connection;
        let flags = pipeline::normalize(head, Some(connection.limits().for_heads()));
        self.record.request(head);
        let flags = flags?;
        let destination = destination?;
        let client = Client::identify(&connection.info, destination, flags, &mut head.headers)?;
        caller.tls = client.https;
        caller.entrance = client.entrance;
        self.record.client = client.address;
        let decision = self.decide(head, snapshot, destination, fallback, caller, flags)?;
        Ok(Pipeline::new(snapshot, &connection.info, client, flags, decision))
    }

    #[inline]
    fn decide<'s>(
        &mut self,
        head: &Parts,
        snapshot: &'s Snapshot,
        destination: Destination<'s>,
        fallback: &'s OnceCell<Rc<Table>>,
        caller: &Caller,
        flags: RequestFlags,
    ) -> Result<Decision<'s>, Failure> {
        let connection = self.connection;
        // Only a client's own HTTP/2 connection has concurrent requests that all come from one user.
        let starts = (flags.http2 && caller.entrance == Entrance::Gateway).then_some(&connection.session_starts);
        let sessions = &connection.worker.proxy.sessions;
        let context = RouteContext { snapshot, destination, info: &connection.info, sessions, caller, starts };
        // `fallback` keeps the table alive for as long as the decision refers to it.
        let fallback = |id| Some(&**fallback.get_or_init(|| connection.fallback.get(snapshot, id)));
        let mut decision = pipeline::route(&context, &mut RequestView::new(head, self.record.client), fallback)?;
        if let RouteOutcome::Pods { entry, choice } = &mut decision.end {
            if let Some(login) = connection.login() {
                choice.pin(snapshot, &entry.rule, caller, login.pinned.borrow().iter().rev().copied());
            }
            self.session_start = choice.start().cloned();
        }
        Ok(decision)
    }

    async fn forward<'s>(
        &mut self,
        pipeline: &mut Pipeline<'s>,
        mut upstream: Upstream<'s>,
        head: &RequestHead,
        caller: &Caller,
    ) -> Result<Relay, Unanswered> {
        let connection = self.connection;
        let started = self.record.started;
        let deadline = self.deadline(pipeline);
        if pipeline.flags.has_login {
            connection.start_login();
        }
        let (mut attempt, mut response) = loop {
            let RouteOutcome::Pods { choice, .. } = &mut pipeline.decision.end else {
                return Err(Reason::Unresolved.into());
            };
            let mut forward = Forward {
                connection,
                downstream: self.downstream,
                head,
                body: &mut self.body,
                notes: &mut self.record.notes,
                caller,
                upstream: &upstream,
                is_http2_client: pipeline.flags.http2,
                is_grpc_call: self.record.grpc.is_some(),
                is_auth_check: false,
                has_filters: pipeline.has_filters,
                keep_alive: pipeline.options.keep_alive,
                deadline,
                started,
            };
            let answered = forward.run(choice).await;
            self.record.summary.endpoint = choice.endpoint.map(|endpoint| endpoint.address);
            let is_unreachable =
                matches!(&answered, Err(Unanswered::Failure(it)) if it.reason == Reason::ConnectFailed);
            let baseline = if is_unreachable { pipeline.leave_lane() } else { None };
            let Some(baseline) = baseline else { break answered? };
            upstream = baseline?;
            self.record.route(pipeline.rule(), Some(upstream.endpoints));
            if let Some(choice) = pipeline.choice() {
                connection.worker.proxy.sessions.count(choice, caller);
            }
        };
        self.edit_response(pipeline, &mut attempt, &mut response, caller)?;
        let relay = Relay::new(attempt, &response, pipeline.flags.grpc);
        if let Some(store) = connection.worker.proxy.sessions.store()
            && pipeline.choice().is_some_and(Choice::has_learned)
        {
            Box::pin(store.wait(tokio::time::sleep(WRITE_WAIT))).await;
        }
        self.downstream.send_head(response);
        Ok(relay)
    }

    /// Makes the head ready for the client, and records it.
    fn edit_response(
        &mut self,
        pipeline: &Pipeline<'_>,
        attempt: &mut Attempt,
        head: &mut ResponseHead,
        caller: &Caller,
    ) -> Result<(), Failure> {
        let connection = self.connection;
        let challenged = pipeline::asks_for_login(&head.parts);
        if challenged {
            connection.start_login().pool.adopt(&mut attempt.upstream);
        }
        let login = connection.login().filter(|_| challenged || pipeline.flags.has_login);
        if let (Some(login), Some(endpoint)) = (login, self.record.summary.endpoint) {
            login.pin(endpoint);
        }
        pipeline::strip_response(&mut head.parts, pipeline.options)
            .map_err(|why| Reason::BackendFailed.because(why))?;
        // No window bounds the heads that an HTTP/2 backend sends.
        if attempt.heads.bytes() > 0 && connection.budget().is_overdrawn() {
            return Err(Reason::UnreadLimit.into());
        }
        pipeline.edit_response(&mut head.parts.headers);
        if let RouteOutcome::Pods { choice, .. } = &pipeline.decision.end {
            // A token that has become due since the request was sent is left to the next response.
            self.record.session(match head.verbatim {
                Some(_) => choice.outcome(),
                None => connection.worker.proxy.sessions.edit_response(choice, &mut head.parts, caller),
            });
            attempt.visit = choice.take_visit();
            if attempt.visit.is_some() {
                self.record.notes.session_id = choice.session_id();
            }
        }
        pipeline.expose_added_headers(&mut head.parts.headers);
        // The client's connection ends with the backend's if the upload may be left unfinished, or a login is lost.
        let is_tied =
            attempt.upload != Upload::Complete || connection.login().is_some() && !attempt.upstream.is_http2();
        if is_tied && !attempt.upstream.keeps_alive() && !head.switches_protocols() {
            head.parts.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        self.body.stop_replay();
        self.record.response_head(&head.parts, attempt.waited);
        Ok(())
    }
}
