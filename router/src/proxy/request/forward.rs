//! Makes one try of a request: gets a connection, sends the request, and records what the try says about the pod.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use super::attempt::{Attempt, Deadline, Interrupted, Upload};
use super::body::RequestBody;
use super::client::{Downstream, check_waiting};
use super::outcome::{self, PendingOutcome};
use super::pauses::Pauses;
use crate::protocol::message::{BodyLength, GrpcStatus, RequestHead, ResponseHead, StreamError};
use crate::proxy::state::DownstreamConnection;
use crate::proxy::telemetry::{Notes, TryOutcome};
use crate::proxy::upstream::{Checkout, ConnectError, Connector, Failover, NotConnected, Pool, Reuse, UpstreamRequest};
use crate::routing::Target;
use crate::routing::balance::outliers::{Cause, MIN_WAIT};
use crate::routing::balance::{Caller, InFlight};
use crate::routing::pipeline::Upstream;
use crate::routing::session::Choice;
use crate::routing::snapshot::Endpoint;

/// A response that is longer than this, or states no length, may take as long as its client likes.
const MAX_BRIEF_RESPONSE: u64 = 256 * 1024;

/// Why a try got no response.
pub enum Miss {
    NotConnected(NotConnected<Interrupted>),
    /// After it had got a connection.
    Interrupted(Interrupted),
    /// The backend's GOAWAY has left it unprocessed, after earlier requests on its connection were taken.
    TooLate,
}

/// A request on its way to a backend.
pub struct Forward<'a, 's> {
    pub connection: &'a DownstreamConnection,
    pub downstream: &'a mut dyn Downstream,
    pub head: &'a RequestHead,
    pub body: &'a mut RequestBody,
    pub notes: &'a mut Notes,
    pub caller: &'a Caller,
    pub upstream: &'a Upstream<'s>,
    pub is_http2_client: bool,
    /// It is gRPC or gRPC-Web.
    pub is_grpc_call: bool,
    /// It is the router's question to an auth server, which is safe to repeat whatever its method.
    pub is_auth_check: bool,
    pub has_filters: bool,
    /// Matters only to a request in HTTP/1.0.
    pub keep_alive: bool,
    /// From the request timeouts of the rule and of those that delegated to it.
    pub deadline: Option<Instant>,
    pub started: std::time::Instant,
}

/// A try that has its connection, and has sent nothing yet.
type Connected<'s> = (&'s Endpoint, Box<Attempt>);

impl<'a, 's> Forward<'a, 's> {
    /// Tries the endpoint of `choice`, or the one that a failed connect moves it to.
    pub async fn attempt(
        &mut self,
        choice: &mut Choice<'s>,
        reuse: Reuse,
        failover: &mut Failover,
    ) -> Result<(Box<Attempt>, Box<ResponseHead>), Miss> {
        let connection = self.connection;
        if let Some(span) = &mut self.notes.span {
            span.start_try(&self.head.parts, self.upstream.tls.is_some(), self.started.elapsed());
        }
        let pooled = choice.endpoint.and_then(|endpoint| self.checkout(endpoint, reuse));
        // The client was checked before the filters. Only they, an earlier try or a connect can have waited since.
        let may_have_left = self.has_filters || self.notes.try_count > 0 || pooled.is_none();
        let (endpoint, mut attempt) = match pooled {
            Some(connected) => connected,
            // Boxed, so that requests that find a connection do not carry the space for it.
            None => Box::pin(self.connect(choice, reuse, failover)).await.map_err(Miss::NotConnected)?,
        };
        if may_have_left && let Err(cause) = check_waiting(self.downstream, self.started).await {
            self.note_try(endpoint, TryOutcome::Abandoned, self.started.elapsed());
            return Err(Miss::Interrupted(Interrupted::Client(cause)));
        }
        let reads_response = self.send_head(&mut attempt.upstream);
        let sessions = &connection.worker.proxy.sessions;
        if !self.is_http2_client
            && !self.has_filters
            && !reads_response
            && sessions.needs_only_set_cookie(choice, self.caller)
        {
            attempt.upstream.allow_verbatim();
        }
        attempt.pauses = Pauses::of(&self.upstream.rule.timeouts);
        let answered = poll_fn(|cx| attempt.poll_head(cx, self.body, self.downstream)).await;
        if let Some(due) = attempt.pauses.as_ref().and_then(|pauses| pauses.response_due) {
            // It holds for the later tries too.
            self.deadline = Some(self.deadline.map_or(due, |earlier| earlier.min(due)));
        }
        match answered {
            Ok(head) => {
                attempt.waited = self.started.elapsed();
                self.note_try(endpoint, TryOutcome::Answered(head.parts.status), attempt.waited);
                attempt.outcome = self.record_response(choice, endpoint, &head, attempt.waited);
                attempt.in_flight.answered(is_stream(&head));
                Ok((attempt, head))
            }
            Err(interrupted) => Err(Box::pin(self.end_interrupted(attempt, endpoint, interrupted)).await),
        }
    }

    /// Ends a try that got no response head, and records why.
    async fn end_interrupted(
        &mut self,
        mut attempt: Box<Attempt>,
        endpoint: &Endpoint,
        mut cause: Interrupted,
    ) -> Miss {
        match cause {
            Interrupted::Client(error) => attempt.upstream.abort(error),
            Interrupted::Backend(error) => {
                let check = attempt.upstream.was_never_read(error);
                if let Ok(true) = unless_interrupted(self.downstream, &mut attempt.deadline, check).await {
                    cause = Interrupted::Backend(StreamError::Unprocessed);
                }
            }
            Interrupted::Timeout => {}
        }
        self.note_try(endpoint, outcome_of(cause), self.started.elapsed());
        self.record_interruption(endpoint, cause, attempt.upload);
        match cause {
            Interrupted::Backend(StreamError::Unprocessed) if attempt.upstream.came_too_late() => Miss::TooLate,
            _ => Miss::Interrupted(cause),
        }
    }

    /// Returns whether the request's span needs the fields of the response.
    #[inline]
    fn send_head(&self, request: &mut UpstreamRequest) -> bool {
        let original_dst = self.connection.info.original_dst;
        let Some(span) = &self.notes.span else {
            request.send_head(self.head, original_dst, self.keep_alive);
            return false;
        };
        request.send_head(span.head_for_try(self.head).as_ref().unwrap_or(self.head), original_dst, self.keep_alive);
        span.reads_response()
    }

    fn checkout(&self, endpoint: &'s Endpoint, reuse: Reuse) -> Option<Connected<'s>> {
        let request = self.pool().checkout(&self.wanted(endpoint, reuse))?;
        let in_flight = InFlight::new(endpoint, self.caller);
        Some((endpoint, self.attempt_on(request, self.try_deadline(), in_flight)))
    }

    fn attempt_on(&self, request: UpstreamRequest, deadline: Deadline, in_flight: InFlight) -> Box<Attempt> {
        Attempt::new(request, self.head.length, deadline, self.connection.budget(), in_flight)
    }

    async fn connect(
        &mut self,
        choice: &mut Choice<'s>,
        reuse: Reuse,
        failover: &mut Failover,
    ) -> Result<Connected<'s>, NotConnected<Interrupted>> {
        let connector = self.connector();
        let mut unfinished = None;
        let open = async |endpoint: &'s Endpoint, timeout: Duration| {
            unfinished = Some(endpoint);
            let opened = self.open(endpoint, reuse, timeout).await;
            unfinished = None;
            opened
        };
        let connected = failover.connect(&connector, choice, open).await;
        // The time for failing over has run out in the middle of a connect.
        if let Some(endpoint) = unfinished {
            self.note_try(endpoint, TryOutcome::TimedOut, self.started.elapsed());
        }
        connected
    }

    async fn open(
        &mut self,
        endpoint: &'s Endpoint,
        reuse: Reuse,
        timeout: Duration,
    ) -> Result<Result<Connected<'s>, ConnectError>, Interrupted> {
        if let Some(connected) = self.checkout(endpoint, reuse) {
            return Ok(Ok(connected));
        }
        let in_flight = InFlight::new(endpoint, self.caller);
        let deadline = self.try_deadline();
        let timeouts = &self.upstream.rule.timeouts;
        let mut limit = self.deadline_after(timeouts.backend_request.into_iter().chain(timeouts.response_head).min());
        let wanted = self.wanted(endpoint, reuse);
        let connecting = self.pool().connect(&wanted, timeout);
        match unless_interrupted(self.downstream, &mut limit, connecting).await {
            Ok(Ok(request)) => Ok(Ok((endpoint, self.attempt_on(request, deadline, in_flight)))),
            Ok(Err(error)) => {
                self.note_try(endpoint, TryOutcome::NotConnected(error.to_string().into()), self.started.elapsed());
                Ok(Err(error))
            }
            Err(interrupted) => {
                self.note_try(endpoint, outcome_of(interrupted), self.started.elapsed());
                Err(interrupted)
            }
        }
    }

    fn connector(&self) -> Connector<'a> {
        self.connection.connector(self.caller, self.started, self.upstream.endpoints, self.upstream.tls.is_some())
    }

    fn pool(&self) -> &'a Pool {
        self.connection.login().map_or(&self.connection.active.pool, |login| &login.pool)
    }

    fn wanted(&self, endpoint: &Endpoint, reuse: Reuse) -> Checkout<'a> {
        let tls = self.upstream.tls.as_ref();
        Checkout {
            key: self.connection.pool_key(endpoint, tls),
            tls,
            version: self.upstream.version,
            reuse,
            client: (!self.is_http2_client).then_some(self.connection.id),
            budget: self.connection.budget(),
        }
    }

    fn try_deadline(&self) -> Deadline {
        self.deadline_after(self.upstream.rule.timeouts.backend_request)
    }

    /// It is no later than the request's own.
    fn deadline_after(&self, limit: Option<Duration>) -> Deadline {
        let own = limit.and_then(|time| Instant::now().checked_add(time));
        Deadline::at(own.into_iter().chain(self.deadline).min())
    }

    /// Records what a response head says about its endpoint, unless that depends on a gRPC status that is yet to come.
    fn record_response(
        &self,
        choice: &Choice<'_>,
        endpoint: &Endpoint,
        head: &ResponseHead,
        waited: Duration,
    ) -> Option<PendingOutcome> {
        endpoint.load.reached(self.caller);
        if outcome::is_failure(&head.parts, self.is_grpc_call) {
            self.record_failure(endpoint, Cause::Errors);
        } else if waited >= MIN_WAIT && self.downstream.has_sent_fin() {
            self.record_failure(endpoint, Cause::Timeouts);
        } else if self.is_grpc_call
            && GrpcStatus::in_head(&head.parts).is_none()
            && let Target::Pods(id) = choice.backend.target
        {
            return Some(PendingOutcome::new(id, endpoint));
        } else {
            endpoint.load.succeeded();
        }
        None
    }

    fn record_interruption(&self, endpoint: &Endpoint, interrupted: Interrupted, upload: Upload) {
        match interrupted {
            Interrupted::Backend(StreamError::Unprocessed | StreamError::Io(ErrorKind::OutOfMemory)) => {}
            // The kernel gives up on a peer only after it has vanished.
            Interrupted::Backend(StreamError::Io(ErrorKind::TimedOut | ErrorKind::HostUnreachable)) => {
                self.connector().record_unreachable(endpoint);
            }
            Interrupted::Backend(_) => self.record_failure(endpoint, Cause::Errors),
            Interrupted::Timeout => self.record_failure(endpoint, Cause::Timeouts),
            // Where the rule has no timeout, the client's own is the only sign of a slow pod.
            Interrupted::Client(_) if upload == Upload::Complete && self.started.elapsed() >= MIN_WAIT => {
                self.record_failure(endpoint, Cause::Timeouts);
            }
            Interrupted::Client(_) => {}
        }
    }

    fn record_failure(&self, endpoint: &Endpoint, cause: Cause) {
        outcome::record_failure(&self.connection.worker, self.upstream.endpoints, endpoint, cause);
    }

    #[inline]
    fn note_try(&mut self, endpoint: &Endpoint, outcome: TryOutcome, ended: Duration) {
        tracing::debug!(
            "tried {} at {} ({}, {}): {outcome}",
            endpoint.name.as_deref().unwrap_or("an endpoint"),
            endpoint.address,
            self.connection.listener(),
            self.upstream.rule,
        );
        self.notes.note_try(endpoint, outcome, ended);
    }
}

fn outcome_of(interrupted: Interrupted) -> TryOutcome {
    match interrupted {
        Interrupted::Backend(error) => TryOutcome::Failed(error),
        Interrupted::Timeout => TryOutcome::TimedOut,
        Interrupted::Client(_) => TryOutcome::Abandoned,
    }
}

fn is_stream(head: &ResponseHead) -> bool {
    match head.length {
        BodyLength::Empty => head.switches_protocols(),
        BodyLength::Known(bytes) => bytes > MAX_BRIEF_RESPONSE,
        BodyLength::Unknown => true,
    }
}

/// Waits for `work`, unless the deadline passes or the client leaves first.
pub async fn unless_interrupted<T>(
    downstream: &mut dyn Downstream,
    deadline: &mut Deadline,
    work: impl Future<Output = T>,
) -> Result<T, Interrupted> {
    let mut work = pin!(work);
    poll_fn(|cx| {
        if deadline.has_passed(cx) {
            return Poll::Ready(Err(Interrupted::Timeout));
        }
        match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Ok(done)),
            Poll::Pending => downstream.poll_reset(cx).map(|error| Err(Interrupted::Client(error))),
        }
    })
    .await
}
