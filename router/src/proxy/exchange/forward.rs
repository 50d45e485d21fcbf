//! Gets a request to a pod: moves on from pods that cannot be reached, and repeats it only where that is safe.

use std::net::SocketAddr;

use http::Response;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::outgoing::Outgoing;
use super::reply::{Busy, Content};
use crate::proxy::connection::Client;
use crate::proxy::failure::{Failure, Reason};
use crate::routing::Rule;
use crate::session::{Caller, Choice, balance};
use crate::snapshot::{Endpoint, Pool};
use crate::upstream::{ConnectError, Download, Reuse, SendError, Speak};

/// Tries that the backend provably did not act on, and so count against no rule. The bound stops a loop.
const MAX_UNSENT: u32 = 3;

enum Miss {
    Connect(ConnectError),
    Send(SendError),
    TimedOut,
}

pub struct Forward<'a, 's> {
    pub client: &'a Client,
    pub caller: &'a Caller,
    pub rule: &'s Rule,
    pub pool: &'s Pool,
    pub choice: &'a mut Choice<'s>,
    pub speak: Speak,
    /// From the request timeouts of the rule and of those that delegated to it.
    pub deadline: Option<Instant>,
}

impl<'s> Forward<'_, 's> {
    pub async fn run(&mut self, outgoing: &mut Outgoing) -> Result<Response<Content>, Failure> {
        let mut endpoint = self.choice.endpoint.ok_or(Reason::NoEndpoint)?;
        let retry = self.rule.retry.as_deref();
        let mut retries = retry.map_or(0, |retry| retry.attempts);
        // Once is enough for a connection that died as it was reused, and spares the other pods a request that kills.
        // A rule's own retries take its place.
        let mut may_resend = outgoing.head.method.is_idempotent() && retries == 0;
        if retries > 0 || may_resend || self.speak == Speak::Http2 {
            outgoing.record_body();
        }
        let (mut tried, mut unsent, mut reuse) = (Vec::new(), 0, Reuse::Allowed);
        loop {
            let busy = Busy::on(endpoint);
            let deadline = self.attempt_deadline();
            let outcome = match deadline {
                None => self.attempt(endpoint, outgoing, reuse, tried.len()).await,
                Some(deadline) => {
                    let attempt = self.attempt(endpoint, outgoing, reuse, tried.len());
                    Box::pin(timeout_at(deadline, attempt)).await.unwrap_or(Err(Miss::TimedOut))
                }
            };
            let failure = match outcome {
                Ok(response) => {
                    endpoint.load.succeeded();
                    let listed = retry.is_some_and(|retry| retry.codes.contains(&response.status()));
                    if !(listed && retries > 0 && outgoing.rewind()) {
                        let deadline = deadline.map(|at| Box::pin(sleep_until(at)));
                        return Ok(response.map(|body| Content::Backend { body, deadline, _busy: busy }));
                    }
                    None
                }
                Err(Miss::Connect(ConnectError::Exhausted)) => return Err(Reason::ConnectionLimit.into()),
                Err(Miss::Connect(error)) => {
                    self.blame(endpoint);
                    tried.push(endpoint.address);
                    let sessions = &self.client.worker.proxy.sessions;
                    if let Some(next) = sessions.fail_over(self.choice, &tried, self.caller) {
                        endpoint = next;
                        continue;
                    }
                    let detail = format!("{}: {error} (pods tried: {})", endpoint.address, tried.len());
                    tried.clear();
                    Some(Reason::ConnectFailed.because(detail))
                }
                Err(Miss::Send(SendError::Client)) => return Err(Reason::BadRequest.because("the request body failed")),
                Err(Miss::Send(error)) => {
                    reuse = Reuse::Never;
                    let (safe, detail) = match error {
                        SendError::Broken(error) => {
                            self.blame(endpoint);
                            (std::mem::take(&mut may_resend), error.to_string())
                        }
                        _ => {
                            unsent += 1;
                            (unsent <= MAX_UNSENT, "it took no request".to_owned())
                        }
                    };
                    if safe && outgoing.rewind() {
                        continue;
                    }
                    Some(Reason::BackendFailed.because(format!("{}: {detail}", endpoint.address)))
                }
                Err(Miss::TimedOut) => {
                    Some(Reason::Timeout.because(format!("{} did not answer in time", endpoint.address)))
                }
            };
            let out_of_time = self.deadline.is_some_and(|at| at <= Instant::now());
            if let Some(failure) = failure
                && (retries == 0 || out_of_time || !outgoing.rewind())
            {
                return Err(failure);
            }
            drop(busy);
            retries -= 1;
            let backoff = retry.map(|retry| retry.backoff).unwrap_or_default();
            let again = Instant::now() + backoff;
            Box::pin(sleep_until(self.deadline.map_or(again, |deadline| deadline.min(again)))).await;
            if self.deadline.is_some_and(|deadline| deadline <= again) {
                return Err(Reason::Timeout.into());
            }
            endpoint = self.for_retry(endpoint, &tried);
        }
    }

    async fn attempt(
        &self,
        endpoint: &Endpoint,
        outgoing: &mut Outgoing,
        reuse: Reuse,
        tried: usize,
    ) -> Result<Response<Download>, Miss> {
        let is_last = tried + 1 >= self.pool.endpoints.len();
        let patience = self.client.worker.proxy.limits.connect_timeout * if is_last { 2 } else { 1 };
        let pool = &self.client.site.pool;
        let link = match pool.kept(endpoint, self.speak, reuse) {
            Some(link) => link,
            // Boxed, so that requests on kept connections do not carry the space for dialling.
            None => Box::pin(pool.dial(endpoint, self.speak, patience)).await.map_err(Miss::Connect)?,
        };
        let body = outgoing.take_body().ok_or(Miss::Send(SendError::Client))?;
        link.send(&outgoing.head, &outgoing.spelling, body).await.map_err(Miss::Send)
    }

    fn attempt_deadline(&self) -> Option<Instant> {
        let own = self.rule.timeouts.backend_request.and_then(|time| Instant::now().checked_add(time));
        own.into_iter().chain(self.deadline).min()
    }

    fn blame(&self, endpoint: &Endpoint) {
        endpoint.load.failed(self.client.worker.unix_millis(std::time::Instant::now()));
    }

    /// A retry goes to another pod, unless that would take a user away from their session.
    fn for_retry(&mut self, last: &'s Endpoint, unreachable: &[SocketAddr]) -> &'s Endpoint {
        if self.rule.persistence.is_some() || self.rule.affinity.is_some() || self.pool.client_ip.is_some() {
            return last;
        }
        let next = balance::pick(self.pool, self.caller, &[unreachable, &[last.address]].concat()).unwrap_or(last);
        self.choice.endpoint = Some(next);
        next
    }
}
