//! Gets a request to a pod: moves on from pods that cannot be reached, and repeats the request only where that is safe.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use h2::Reason as ResetCode;
use tokio::time::{Instant, sleep_until};

use super::attempt::{Attempt, Deadline, Interrupted, PendingRequestGuard, Upload};
use super::body::{MAX_RESENT, RequestBody};
use super::client::Downstream;
use super::outcome::{self, PendingOutcome};
use crate::protocol::message::{BodyLength, GrpcStatus, HttpVersion, RequestHead, ResponseHead, StreamError};
use crate::proxy::limits::Use;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::telemetry::RetryOutcome;
use crate::proxy::upstream::{Checkout, ConnectError, Reuse};
use crate::routing::balance::Caller;
use crate::routing::balance::outliers::Cause;
use crate::routing::error::{Failure, Reason};
use crate::routing::pipeline::Upstream;
use crate::routing::session::Choice;
use crate::routing::snapshot::Endpoint;
use crate::routing::{Retry, Target};

/// Tries that the backend provably did not process count against no rule. This bound stops a loop.
const MAX_UNPROCESSED: u32 = 3;

/// Why a request got no response from a backend.
pub enum Unanswered {
    Failure(Failure),
    /// The backend reset the stream, and an HTTP/2 client is to get the same code.
    Reset(ResetCode),
    Client(StreamError),
}

impl<T: Into<Failure>> From<T> for Unanswered {
    fn from(failure: T) -> Self {
        Self::Failure(failure.into())
    }
}

enum Miss {
    Connect(ConnectError),
    /// The rule's timeout passed before there was a connection.
    ConnectTimeout,
    Interrupted(Interrupted),
}

pub struct Forward<'a, 's> {
    pub connection: &'a DownstreamConnection,
    pub downstream: &'a mut dyn Downstream,
    pub head: &'a RequestHead,
    pub body: &'a mut RequestBody,
    pub caller: &'a Caller,
    pub upstream: Upstream<'s>,
    pub choice: &'a mut Choice<'s>,
    pub is_http2_client: bool,
    /// It is gRPC or gRPC-Web.
    pub is_grpc_call: bool,
    pub has_filters: bool,
    /// Matters only to a request in HTTP/1.0.
    pub keep_alive: bool,
    /// From the request timeouts of the rule and of those that delegated to it.
    pub deadline: Option<Instant>,
    pub started: std::time::Instant,
    /// From `started` to the latest response head.
    pub waited: Duration,
}

/// What the tries so far leave open.
struct Tries {
    retries: u32,
    /// Without configured retries, an idempotent request is resent after a broken connection. Only once: the request
    /// may be crashing the backend.
    may_resend: bool,
    unprocessed: u32,
    /// A backend may have acted on the request.
    processed: bool,
    unreachable: Vec<SocketAddr>,
    /// The addresses of the pods whose tries failed in another way.
    failed: Vec<SocketAddr>,
    reuse: Reuse,
}

enum Next<'s> {
    /// At once, and without using up one of the rule's retries.
    Again(&'s Endpoint),
    /// This is the outcome, unless the rule has a retry left.
    RetryOr(Unanswered),
}

impl<'s> Forward<'_, 's> {
    pub async fn run(&mut self) -> Result<(Box<Attempt>, Box<ResponseHead>), Unanswered> {
        let mut endpoint = self.choice.endpoint.ok_or(Reason::NoEndpoint)?;
        let retry = self.upstream.rule.retry.as_deref();
        let mut tries = self.prepare(retry);
        loop {
            match self.attempt(endpoint, &tries).await {
                Ok((mut attempt, head)) => {
                    self.waited = self.started.elapsed();
                    self.log_try(endpoint, format_args!("answered {}", head.parts.status.as_u16()));
                    attempt.outcome = self.judge(endpoint, &head);
                    let is_listed = retry.is_some_and(|retry| retry.codes.contains(&head.parts.status));
                    if !is_listed || !self.may_retry(&tries) {
                        return Ok((attempt, head));
                    }
                    let has_budget = self.take_retry()?;
                    if !has_budget {
                        return Ok((attempt, head));
                    }
                    tries.processed = true;
                }
                Err(miss) => match self.after(miss, endpoint, &mut tries)? {
                    Next::Again(next) => {
                        endpoint = next;
                        continue;
                    }
                    Next::RetryOr(outcome) => {
                        let out_of_time = self.deadline.is_some_and(|at| at <= Instant::now());
                        if out_of_time || !self.may_retry(&tries) {
                            return Err(outcome);
                        }
                        let has_budget = self.take_retry()?;
                        if !has_budget {
                            return Err(outcome);
                        }
                    }
                },
            }
            tries.retries -= 1;
            self.body.rewind();
            let again = Instant::now() + retry.map(|retry| retry.backoff).unwrap_or_default();
            match self.unless_interrupted(&mut Deadline::at(self.deadline), sleep_until(again)).await {
                Ok(()) => endpoint = self.for_retry(endpoint, &mut tries),
                Err(Interrupted::Client(error)) => return Err(Unanswered::Client(error)),
                Err(_) => return Err(Reason::Timeout.into()),
            }
        }
    }

    /// Records what a response head says about its endpoint, unless that depends on a gRPC status that is yet to come.
    fn judge(&self, endpoint: &Endpoint, head: &ResponseHead) -> Option<PendingOutcome> {
        if outcome::is_failure(&head.parts, self.is_grpc_call) {
            self.blame(endpoint, Cause::Errors);
        } else if self.waited >= outcome::MIN_WAIT && self.downstream.has_sent_fin() {
            self.blame(endpoint, Cause::Timeouts);
        } else if self.is_grpc_call
            && GrpcStatus::in_head(&head.parts).is_none()
            && let Target::Pods(id) = self.choice.backend.target
        {
            return Some(PendingOutcome::new(id, endpoint));
        } else {
            endpoint.load.succeeded();
        }
        None
    }

    fn may_retry(&self, tries: &Tries) -> bool {
        tries.retries > 0 && self.body.can_rewind()
    }

    fn prepare(&mut self, retry: Option<&Retry>) -> Tries {
        let retries = retry.map_or(0, |retry| retry.attempts);
        self.connection.worker.proxy.retry_budgets.count_request(
            self.upstream.endpoints,
            retries > 0,
            self.caller.now_ms,
        );
        let may_repeat = self.head.parts.method.is_idempotent() && retry.is_none_or(|retry| retry.attempts > 0);
        if retries > 0 || may_repeat || self.upstream.version != HttpVersion::Http1 {
            self.body.keep_for_replay(self.connection.budget(), self.head.length, retries > 0);
        }
        let fits = match self.head.length {
            BodyLength::Empty => true,
            BodyLength::Known(bytes) => bytes <= MAX_RESENT,
            BodyLength::Unknown => false,
        };
        let is_first = self.connection.is_new.replace(false);
        let takes_any = may_repeat && fits || self.connection.login().is_some();
        let reuse = if takes_any { Reuse::Any } else { Reuse::Safe { is_first } };
        let may_resend = may_repeat && retry.is_none();
        Tries {
            retries,
            may_resend,
            unprocessed: 0,
            processed: false,
            unreachable: Vec::new(),
            failed: Vec::new(),
            reuse,
        }
    }

    async fn attempt(&mut self, endpoint: &Endpoint, tries: &Tries) -> Result<(Box<Attempt>, Box<ResponseHead>), Miss> {
        let connection = self.connection;
        let pending = PendingRequestGuard::new(endpoint);
        let own = self.upstream.rule.timeouts.backend_request.and_then(|time| Instant::now().checked_add(time));
        let mut deadline = Deadline::at(own.into_iter().chain(self.deadline).min());
        let pool = connection.login().map_or(&connection.active.pool, |login| &login.pool);
        let tls = self.upstream.tls.clone();
        let wanted = Checkout {
            key: connection.pool_key(endpoint, tls.as_ref()),
            tls: tls.as_ref(),
            version: self.upstream.version,
            reuse: tries.reuse,
            client: (!self.is_http2_client).then_some(connection.id),
            budget: connection.budget(),
        };
        let mut request = match pool.checkout(&wanted) {
            Some(request) => request,
            None => {
                let is_last = tries.unreachable.len() + 1 >= self.upstream.endpoints.endpoints.len();
                let timeout = connection.limits().connect_timeout * if is_last { 2 } else { 1 };
                let connected = self.unless_interrupted(&mut deadline, pool.connect(&wanted, timeout)).await;
                match connected {
                    Ok(connected) => connected.map_err(Miss::Connect)?,
                    Err(Interrupted::Timeout) => return Err(Miss::ConnectTimeout),
                    Err(interrupted) => {
                        self.blame_for_wait(endpoint);
                        return Err(Miss::Interrupted(interrupted));
                    }
                }
            }
        };
        request.send_head(self.head, connection.info.original_dst, self.keep_alive);
        let sessions = &connection.worker.proxy.sessions;
        if !self.is_http2_client && !self.has_filters && sessions.needs_only_set_cookie(self.choice, self.caller) {
            request.allow_verbatim();
        }
        let heads = connection.budget().charge(Use::Buffer, 0);
        let mut attempt = Attempt::new(request, self.head.length, deadline, heads, pending);
        match poll_fn(|cx| attempt.poll_head(cx, self.body, self.downstream)).await {
            Ok(head) => Ok((attempt, head)),
            Err(interrupted) => {
                if let Interrupted::Client(cause) = interrupted {
                    attempt.upstream.abort(cause);
                    if attempt.upload == Upload::Complete {
                        self.blame_for_wait(endpoint);
                    }
                }
                Err(Miss::Interrupted(interrupted))
            }
        }
    }

    /// `work` is boxed, so that requests that need none do not carry the space for it.
    fn unless_interrupted<T>(
        &mut self,
        deadline: &mut Deadline,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Interrupted>> {
        let mut work = Box::pin(work);
        poll_fn(move |cx| match deadline.has_passed(cx) {
            true => Poll::Ready(Err(Interrupted::Timeout)),
            false => match work.as_mut().poll(cx) {
                Poll::Ready(done) => Poll::Ready(Ok(done)),
                Poll::Pending => self.downstream.poll_reset(cx).map(|error| Err(Interrupted::Client(error))),
            },
        })
    }

    fn after(&mut self, miss: Miss, endpoint: &'s Endpoint, tries: &mut Tries) -> Result<Next<'s>, Unanswered> {
        match miss {
            Miss::Connect(error) => {
                self.log_try(endpoint, format_args!("cannot connect: {error}"));
                self.after_connect_error(error, endpoint, tries)
            }
            Miss::Interrupted(Interrupted::Backend(error)) => {
                self.log_try(endpoint, format_args!("failed: {error}"));
                Ok(self.after_backend_error(error, endpoint, tries))
            }
            Miss::ConnectTimeout | Miss::Interrupted(Interrupted::Timeout) => {
                self.log_try(endpoint, format_args!("timed out"));
                self.blame(endpoint, Cause::Timeouts);
                if !matches!(miss, Miss::ConnectTimeout) {
                    self.note_processed(tries);
                }
                let detail = format!("{} did not answer in time", endpoint.address);
                Ok(Next::RetryOr(Reason::Timeout.because(detail).into()))
            }
            Miss::Interrupted(Interrupted::Client(error)) => Err(Unanswered::Client(error)),
        }
    }

    fn after_connect_error(
        &mut self,
        error: ConnectError,
        endpoint: &Endpoint,
        tries: &mut Tries,
    ) -> Result<Next<'s>, Unanswered> {
        let reason = match error {
            ConnectError::Exhausted => return Err(Reason::ConnectionLimit.into()),
            ConnectError::Source(_) => return Err(Reason::ConnectFailed.because(error.to_string()).into()),
            ConnectError::Failed(_) => Reason::ConnectFailed,
            ConnectError::Tls(_) => Reason::BackendTls,
            // In TLS 1.3 a backend refuses a client's certificate only after the handshake has seemed to succeed.
            ConnectError::NotHttp2 { answered: false } if self.upstream.tls.is_some() => Reason::BackendTls,
            ConnectError::NotHttp2 { .. } => Reason::BackendFailed,
        };
        self.blame(endpoint, Cause::Unreachable);
        tries.unreachable.push(endpoint.address);
        let sessions = &self.connection.worker.proxy.sessions;
        if let Some(next) = sessions.fail_over(self.choice, &tries.unreachable, self.caller) {
            return Ok(Next::Again(next));
        }
        let detail = format!("{}: {error} (pods tried: {})", endpoint.address, tries.unreachable.len());
        tries.unreachable.clear();
        Ok(Next::RetryOr(reason.because(detail).into()))
    }

    fn after_backend_error(&mut self, error: StreamError, endpoint: &'s Endpoint, tries: &mut Tries) -> Next<'s> {
        tries.reuse = Reuse::Never;
        if error != StreamError::Unprocessed {
            self.note_processed(tries);
            // The kernel gives up on a peer only after it has vanished.
            let is_gone = matches!(error, StreamError::Io(ErrorKind::TimedOut | ErrorKind::HostUnreachable));
            self.blame(endpoint, if is_gone { Cause::Unreachable } else { Cause::Errors });
        }
        let (may_repeat, code) = match error {
            StreamError::Unprocessed => {
                tries.unprocessed += 1;
                // REFUSED_STREAM tells the client that repeating is safe, so no earlier try may have been processed.
                (tries.unprocessed <= MAX_UNPROCESSED, (!tries.processed).then_some(ResetCode::REFUSED_STREAM))
            }
            StreamError::Reset(code) => (false, Some(code)),
            _ => (std::mem::take(&mut tries.may_resend), None),
        };
        if may_repeat && self.body.can_rewind() {
            self.body.rewind();
            return Next::Again(self.for_retry(endpoint, tries));
        }
        Next::RetryOr(match code.filter(|_| self.is_http2_client) {
            Some(code) => Unanswered::Reset(code),
            None if error == StreamError::Io(ErrorKind::InvalidData) && self.upstream.tls.is_some() => {
                let detail = format!("{} sent a TLS alert; does it want a client certificate?", endpoint.address);
                Reason::BackendTls.because(detail).into()
            }
            None => Reason::BackendFailed.because(format!("{}: {error}", endpoint.address)).into(),
        })
    }

    #[inline]
    fn log_try(&self, endpoint: &Endpoint, outcome: std::fmt::Arguments<'_>) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let (rule, listener) = (self.upstream.rule, self.connection.listener());
        let (pod, address) = (endpoint.name.as_deref().unwrap_or("an endpoint"), endpoint.address);
        tracing::debug!("tried {pod} at {address} ({listener}, {} rule {}): {outcome}", rule.route, rule.index);
    }

    /// The backend may have acted on a try that it did not answer. Only an idempotent request may be repeated then.
    fn note_processed(&self, tries: &mut Tries) {
        tries.processed = true;
        if !self.head.parts.method.is_idempotent() {
            tries.retries = 0;
        }
    }

    fn blame(&self, endpoint: &Endpoint, cause: Cause) {
        outcome::record_failure(self.connection, self.upstream.endpoints, endpoint, cause);
    }

    /// For a client that has left, whose own timeout is the only sign of a slow pod where the rule has none.
    fn blame_for_wait(&self, endpoint: &Endpoint) {
        if self.started.elapsed() >= outcome::MIN_WAIT {
            self.blame(endpoint, Cause::Timeouts);
        }
    }

    /// A retry goes to another pod, unless that would take a user away from their session, affinity or login.
    fn for_retry(&mut self, last: &'s Endpoint, tries: &mut Tries) -> &'s Endpoint {
        if self.choice.is_sticky() || self.connection.login().is_some() {
            return last;
        }
        let endpoints = self.upstream.endpoints;
        let of_last = endpoints.endpoints.iter().filter(|it| it.pod == last.pod).map(|it| it.address);
        let of_last: Vec<_> = of_last.collect();
        tries.failed.extend(&of_last);
        let other_than =
            |used: &[SocketAddr]| self.choice.another_pod(self.caller, &[&tries.unreachable, used].concat());
        let next = other_than(&tries.failed).or_else(|| other_than(&of_last)).unwrap_or(last);
        self.choice.endpoint = Some(next);
        next
    }

    /// Whether the backend's budget has room for a retry. Gateway API asks for 503 where a policy's has none.
    fn take_retry(&self) -> Result<bool, Unanswered> {
        let (worker, endpoints) = (&self.connection.worker, self.upstream.endpoints);
        let has_room = worker.proxy.retry_budgets.take_retry(endpoints, worker.unix_millis(std::time::Instant::now()));
        let outcome = if has_room { RetryOutcome::Sent } else { RetryOutcome::Refused };
        worker.proxy.retries.count(outcome as usize);
        if !has_room && endpoints.retry_limit.is_some() {
            return Err(Reason::RetryBudget.because(endpoints.to_string()).into());
        }
        Ok(has_room)
    }
}
