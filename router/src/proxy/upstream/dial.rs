//! Opens a connection to a backend on behalf of one caller.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::IpBindAddressNoPort};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpSocket;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use super::checkout::PoolKey;
use super::vanished;
use crate::ipc::CallingPod;
use crate::protocol::tls::{TlsClient, describe_refusal};
use crate::proxy::limits::{Budget, Limits, Quota, Side, Use};
use crate::proxy::wire::{TLS_BYTES, Transport, Wire};
use crate::sys::skip_time_wait;

pub const ALPN_HTTP1: &[u8] = b"http/1.1";

#[derive(Clone, Debug, thiserror::Error)]
pub enum ConnectError {
    /// Not the backend's fault, so another pod would fare no better.
    #[error("the router has no socket to spare for this caller")]
    Exhausted,
    /// Not the backend's fault either.
    #[error("cannot bind the caller's source address: {0}")]
    Source(io::ErrorKind),
    /// Nor is this, which the kernel also reports if the caller has no address of the backend's IP family.
    #[error("the caller has no source port or address left for it")]
    NoSourcePort,
    #[error("{0}")]
    Failed(io::ErrorKind),
    #[error("the TLS handshake failed: {0}")]
    Tls(Arc<io::Error>),
    #[error("it sent GOAWAY before any request")]
    GoingAway,
    /// `answered` is false if it closed the connection without a word, as it also would while shutting down.
    #[error("it does not speak HTTP/2")]
    NotHttp2 { answered: bool },
}

impl From<io::Error> for ConnectError {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            // ENOSPC is epoll's, for too many watched descriptors.
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS | libc::ENOSPC | libc::EAGAIN) => {
                Self::Exhausted
            }
            Some(libc::EADDRNOTAVAIL | libc::EADDRINUSE) => Self::NoSourcePort,
            _ => Self::Failed(error.kind()),
        }
    }
}

#[derive(Clone)]
pub struct Dialer {
    /// Whose namespace the sockets are made in; the router's own for a Gateway.
    pub pod: Option<Arc<CallingPod>>,
    pub quota: Arc<Quota>,
    pub limits: Arc<Limits>,
}

impl Dialer {
    /// `protocols` are those of ALPN, and `timeout` is for the TCP connect. It also returns the deadline that TLS
    /// shares with the backend's first HTTP/2 frame.
    pub async fn dial(
        &self,
        key: PoolKey,
        tls: Option<&TlsClient>,
        protocols: &[&[u8]],
        budget: &Budget,
        timeout: Duration,
    ) -> Result<(Transport, Instant), ConnectError> {
        let wire = self.connect(key, timeout).await?;
        wire.charge_to(budget);
        wire.keep_alive_later(&vanished::KEEPALIVE);
        let deadline = Instant::now() + (2 * timeout).max(Duration::from_secs(2));
        let Some(tls) = tls else { return Ok((Transport::Plain(wire), deadline)) };
        match Box::pin(secure(wire, tls, protocols, budget, deadline)).await {
            Ok(transport) => Ok((transport, deadline)),
            Err(error) => Err(ConnectError::Tls(Arc::new(describe_refusal(&error).map_or(error, io::Error::other)))),
        }
    }

    async fn connect(&self, key: PoolKey, timeout: Duration) -> Result<Wire, ConnectError> {
        let address = key.address;
        let permit = self.quota.take(Side::Upstream).ok_or(ConnectError::Exhausted)?;
        let socket = match &self.pod {
            Some(pod) => pod.socket_for(address).await?,
            None => Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?,
        };
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_user_timeout(Some(vanished::TIMEOUT))?;
        // Otherwise each connection that the router closes would hold its source port for another minute.
        skip_time_wait(&socket)?;
        if let Some(source) = key.source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
            // Otherwise each connection would take a source port for itself, whatever its destination.
            setsockopt(&socket, IpBindAddressNoPort, &true).map_err(io::Error::from)?;
            socket.bind(&SocketAddr::new(source, 0).into()).map_err(|error| ConnectError::Source(error.kind()))?;
        }
        let connecting = TcpSocket::from_std_stream(socket.into()).connect(address);
        match tokio::time::timeout(timeout, connecting).await {
            Ok(stream) => Ok(Wire::new(stream?, permit)),
            Err(_) => Err(ConnectError::Failed(io::ErrorKind::TimedOut)),
        }
    }
}

async fn secure(
    wire: Wire,
    tls: &TlsClient,
    protocols: &[&[u8]],
    budget: &Budget,
    deadline: Instant,
) -> io::Result<Transport> {
    let charge = budget.for_pooled_connection().charge(Use::State, TLS_BYTES);
    let config = tls.config(protocols).map_err(io::Error::other)?;
    let connecting = TlsConnector::from(Arc::new(config)).connect(tls.backend.server_name.clone(), wire);
    let stream = timeout_at(deadline, connecting).await??;
    Ok(Transport::Tls { stream: Box::new(stream.into()), _charge: charge })
}
