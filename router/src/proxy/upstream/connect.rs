//! Connects to the chosen pod of a backend, and fails over to its other pods.
//!
//! Nothing has been sent when a connect fails, so failing over is safe whatever the connection is going to carry.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::dial::ConnectError;
use crate::proxy::telemetry::Tally;
use crate::routing::balance::Caller;
use crate::routing::balance::outliers::Cause;
use crate::routing::session::{Choice, Sessions};
use crate::routing::snapshot::{Endpoint, EndpointSet};

/// Who connects to which backend.
pub struct Connector<'a> {
    pub caller: &'a Caller,
    /// The moment of the caller's `now_ms`.
    pub started: Instant,
    pub endpoints: &'a EndpointSet,
    pub sessions: &'a Sessions,
    pub ejections: &'a Tally,
    /// For one pod.
    pub timeout: Duration,
}

pub enum NotConnected<E> {
    NoEndpoint,
    /// The caller's own reason to stop.
    Interrupted(E),
    /// The router is at fault, and no pod.
    Local(ConnectError),
    /// With the last pod's error.
    Unreachable {
        address: SocketAddr,
        error: ConnectError,
        tried: usize,
    },
}

/// The failed connects of one request or stream.
#[derive(Default)]
pub struct Failover {
    unreachable: Vec<SocketAddr>,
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
        loop {
            let endpoint = choice.endpoint.ok_or(NotConnected::NoEndpoint)?;
            let is_last = self.unreachable.len() + 1 >= connector.endpoints.endpoints.len();
            let timeout = connector.timeout * if is_last { 2 } else { 1 };
            let error = match open(endpoint, timeout).await.map_err(NotConnected::Interrupted)? {
                Ok(connection) => return Ok(connection),
                Err(error @ (ConnectError::Exhausted | ConnectError::Source(_))) => {
                    return Err(NotConnected::Local(error));
                }
                Err(error) => error,
            };
            connector.record_unreachable(endpoint);
            self.unreachable.push(endpoint.address);
            let next = connector.sessions.fail_over(choice, &self.unreachable, connector.caller);
            if next.is_none() {
                let tried = std::mem::take(&mut self.unreachable).len();
                return Err(NotConnected::Unreachable { address: endpoint.address, error, tried });
            }
        }
    }

    /// The addresses that it has moved on from. There are none after it has given up, so a retry may use any.
    pub fn unreachable(&self) -> &[SocketAddr] {
        &self.unreachable
    }
}

impl Connector<'_> {
    pub fn record_unreachable(&self, endpoint: &Endpoint) {
        let now_ms = self.caller.now_ms + self.started.elapsed().as_millis() as u64;
        if endpoint.load.set_aside(now_ms).is_none() {
            endpoint.load.failed(now_ms);
            self.ejections.count(Cause::Unreachable as usize);
            tracing::debug!("set aside {} of {}: unreachable", endpoint.address, self.endpoints);
        }
    }
}
