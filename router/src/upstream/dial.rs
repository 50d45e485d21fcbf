//! Opens a connection to a backend on behalf of one caller.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpSocket;

use crate::datapath::Pod;
use crate::limits::{Quota, Side};
use crate::wire::Wire;

/// Finds a backend whose node vanished under a quiet stream, which no FIN would report.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum ConnectError {
    /// Not the backend's fault, so another pod would fare no better.
    #[error("the router has no socket to spare for this caller")]
    Exhausted,
    #[error("{0}")]
    Failed(io::ErrorKind),
}

impl From<io::Error> for ConnectError {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS) => Self::Exhausted,
            _ => Self::Failed(error.kind()),
        }
    }
}

#[derive(Clone)]
pub struct Dialer {
    /// Whose namespace the sockets are made in; the router's own for a Gateway.
    pub pod: Option<Arc<Pod>>,
    pub quota: Arc<Quota>,
}

impl Dialer {
    pub async fn dial(&self, address: SocketAddr, patience: Duration) -> Result<Wire, ConnectError> {
        let permit = self.quota.take(Side::Upstream).ok_or(ConnectError::Exhausted)?;
        let domain = Domain::for_address(address);
        let socket = match &self.pod {
            Some(pod) => pod.socket(domain)?,
            None => Socket::new(domain, Type::STREAM.nonblocking(), None)?,
        };
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&KEEPALIVE)?;
        let connecting = TcpSocket::from_std_stream(socket.into()).connect(address);
        match tokio::time::timeout(patience, connecting).await {
            Ok(stream) => Ok(Wire::new(stream?, permit)),
            Err(_) => Err(ConnectError::Failed(io::ErrorKind::TimedOut)),
        }
    }
}
