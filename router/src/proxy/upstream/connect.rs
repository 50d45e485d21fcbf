//! Connects to the chosen pod of a backend, and fails over to its other pods.
//!
//! Nothing has been sent when a connect fails, so failing over is safe whatever the connection is going to carry.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use super::dial::ConnectError;
use crate::ipc::CallingPod;
use crate::proxy::telemetry::Tally;
use crate::routing::balance::Caller;
use crate::routing::balance::outliers::{Cause, MIN_WAIT};
use crate::routing::error::{Failure, Reason};
use crate::routing::session::Choice;
use crate::routing::snapshot::{Endpoint, EndpointSet};

/// With this many tries at most, a failure costs no more in a larger backend.
const MAX_TRIES: usize = 32;
/// For all connects in a row that fail. It is longer only where one pod and the last would not fit in it.
const TIME_LIMIT: Duration = Duration::from_secs(9);
/// A full timeout allows for a lost SYN. After so many have passed, it is likelier that many pods are gone, and the
/// time is better spent on trying more of them.
const FULL_TIMEOUTS: u32 = 2;

/// Who connects to which backend.
pub struct Connector<'a> {
    pub caller: &'a Caller,
    /// `None` at a Gateway.
    pub pod: Option<&'a CallingPod>,
    /// The moment of the caller's `now_ms`.
    pub started: Instant,
    pub endpoints: &'a EndpointSet,
    pub has_tls: bool,
    pub ejections: &'a Tally,
    /// For one pod.
    pub timeout: Duration,
}

pub enum NotConnected<E> {
    /// The caller's own reason to stop.
    Interrupted(E),
    /// There is no pod, or the router is at fault, so a retry would fare no better.
    Impossible(Failure),
    /// With the last pod's error.
    Unreachable(Failure),
}

/// The failed connects of one request or stream, over all of its retries.
#[derive(Default)]
pub struct Failover {
    unreachable: Vec<SocketAddr>,
    /// How many connects have run out of time.
    timeouts: u32,
    /// Set by the first connect.
    deadline: Option<Instant>,
}

impl Failover {
    /// Calls `open` with one endpoint after another and the time that each has, until one is connected. `choice` then
    /// names that endpoint.
    pub async fn connect<'s, T, E>(
        &mut self,
        connector: &Connector<'_>,
        choice: &mut Choice<'s>,
        mut open: impl AsyncFnMut(&'s Endpoint, Duration) -> Result<Result<T, ConnectError>, E>,
    ) -> Result<T, NotConnected<E>> {
        let deadline = *self.deadline.get_or_insert(Instant::now() + TIME_LIMIT.max(3 * connector.timeout));
        loop {
            let endpoint = choice.endpoint.ok_or_else(|| NotConnected::Impossible(Reason::NoEndpoint.into()))?;
            let timeout = self.next_timeout(connector);
            let started = Instant::now();
            let Ok(opened) = timeout_at(deadline.into(), open(endpoint, timeout)).await else {
                self.unreachable.push(endpoint.address);
                return Err(self.give_up(connector, endpoint, ConnectError::Failed(ErrorKind::TimedOut)));
            };
            let error = match opened {
                Ok(Ok(connection)) => {
                    endpoint.load.reached(connector.caller);
                    return Ok(connection);
                }
                Ok(Err(ConnectError::Exhausted)) => {
                    return Err(NotConnected::Impossible(Reason::ConnectionLimit.into()));
                }
                Ok(Err(error @ ConnectError::Source(_))) => {
                    return Err(NotConnected::Impossible(Reason::ConnectFailed.because(error.to_string())));
                }
                Ok(Err(error)) => error,
                Err(interrupted) => {
                    // The time may have gone on waiting for a socket, before anything was sent to the endpoint.
                    if started.elapsed() >= MIN_WAIT && !connector.pod.is_some_and(CallingPod::waits_for_sockets) {
                        connector.record_unreachable(endpoint);
                    }
                    return Err(NotConnected::Interrupted(interrupted));
                }
            };
            self.unreachable.push(endpoint.address);
            self.timeouts += u32::from(started.elapsed() >= timeout);
            // Source ports are counted for each destination, so another address may still have one.
            let is_local = matches!(error, ConnectError::NoSourcePort);
            if !is_local {
                connector.record_unreachable(endpoint);
            }
            if self.unreachable.len() >= MAX_TRIES {
                return Err(self.give_up(connector, endpoint, error));
            }
            let next = choice.fail_over(&self.unreachable, &connector.caller_now());
            // A user is not taken from their pod for what the router lacks.
            if next.is_none_or(|next| is_local && choice.is_sticky() && next.pod != endpoint.pod) {
                choice.endpoint = Some(endpoint);
                return Err(self.give_up(connector, endpoint, error));
            }
        }
    }

    fn next_timeout(&self, connector: &Connector<'_>) -> Duration {
        if self.unreachable.len() + 1 >= connector.endpoints.endpoints.len() {
            connector.timeout * 2
        } else if self.timeouts < FULL_TIMEOUTS {
            connector.timeout
        } else {
            connector.timeout / 4
        }
    }

    fn give_up<E>(&mut self, connector: &Connector<'_>, last: &Endpoint, error: ConnectError) -> NotConnected<E> {
        let reason = match error {
            ConnectError::Tls(_) => Reason::BackendTls,
            // In TLS 1.3 a backend refuses a client's certificate only after the handshake has seemed to succeed.
            ConnectError::NotHttp2 { answered: false } if connector.has_tls => Reason::BackendTls,
            ConnectError::NotHttp2 { .. } => Reason::BackendFailed,
            _ => Reason::ConnectFailed,
        };
        let tried = std::mem::take(&mut self.unreachable).len();
        NotConnected::Unreachable(reason.because(format!("{}: {error} (pods tried: {tried})", last.address)))
    }

    /// The addresses that it has moved on from. There are none after it has given up, so a retry may use any.
    pub fn unreachable(&self) -> &[SocketAddr] {
        &self.unreachable
    }

    /// Whether there would be time left to connect after `pause`.
    pub fn has_time_after(&self, pause: Duration) -> bool {
        self.deadline.is_none_or(|deadline| pause < deadline.saturating_duration_since(Instant::now()))
    }

    /// To be called once a pod has been reached. A later retry then has the whole time limit again.
    pub fn stop_clock(&mut self) {
        self.deadline = None;
    }
}

impl Connector<'_> {
    pub fn record_unreachable(&self, endpoint: &Endpoint) {
        let is_set_aside = endpoint.load.connect_failed(&self.caller_now());
        if is_set_aside {
            self.ejections.count(Cause::Unreachable as usize);
            tracing::debug!("set aside {} of {} for this caller: unreachable", endpoint.address, self.endpoints);
        }
    }

    fn caller_now(&self) -> Caller {
        Caller { now_ms: self.caller.now_ms + self.started.elapsed().as_millis() as u64, ..*self.caller }
    }
}
