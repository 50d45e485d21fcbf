//! One client connection, from its first byte to its close.

mod close;
mod http1;
mod http2;
mod proxy_protocol;
mod reason;
mod streams;
mod tls;

use std::convert::Infallible;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use close::LAST_REQUEST;
pub use close::{LINGER, linger};
use http1::TICK;
use reason::CloseReason;
use streams::Opened;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::state::{DownstreamConnection, Phase};
use super::stream::{self, Stream};
use crate::proxy::limits::{REQUEST_BYTES, Use};
use crate::proxy::wire::http2::CONNECTION_BYTES;
use crate::proxy::wire::{TLS_BYTES, Transport, Wire, poll_append};
use crate::routing::snapshot::{GatewayProtocol, StreamMode};

/// The start of HTTP/2's preface, with which no HTTP/1 request starts.
const PREFACE: &[u8] = b"PRI * HTTP/2";
/// The most that is read from an idle connection.
const FIRST_READ: usize = 4 * 1024;
/// How often an idle TLS connection checks whether its caller needs its memory.
const EVICTION_CHECK: Duration = Duration::from_secs(5);

/// Each connection is a task, so a panic ends only that connection.
pub fn spawn(connection: DownstreamConnection, wire: Wire) {
    let mut connection = Rc::new(connection);
    let span = connection.span();
    let task = async move {
        tracing::debug!("accepted a connection from {} ({})", connection.info.source, connection.listener());
        let Err(reason) = run(&mut connection, wire).await;
        tracing::debug!("closed the connection from {} ({}): {reason}", connection.info.source, connection.listener());
    };
    tokio::task::spawn_local(task.instrument(span));
}

async fn run(connection: &mut Rc<DownstreamConnection>, mut wire: Wire) -> Result<Infallible, CloseReason> {
    let new = Rc::get_mut(connection).expect("only requests share a connection, and none has been read");
    if proxy_protocol::is_expected(new) {
        Box::pin(proxy_protocol::accept(new, &mut wire)).await?;
    }
    wire.charge_to(new.budget());
    let protocol = new.gateway_port().map(|port| port.protocol);
    let socket = match protocol {
        None | Some(GatewayProtocol::Http) => Transport::Plain(wire),
        Some(GatewayProtocol::Https) => {
            let charge = new.grow(TLS_BYTES).ok_or(CloseReason::NoMemory)?;
            Box::pin(tls::accept(new, wire, charge, None, None)).await.ok_or(CloseReason::TlsHandshake)?
        }
        Some(GatewayProtocol::Tls | GatewayProtocol::HttpsOrTls) => match Box::pin(streams::open(new, wire)).await? {
            Opened::Https(socket) => socket,
            Opened::Stream(stream) => return serve_stream(new, stream).await,
        },
        Some(GatewayProtocol::Tcp) => {
            let client = Transport::Plain(wire);
            let stream = Stream { client, mode: StreamMode::Tcp, server_name: "".into(), first: Bytes::new() };
            return serve_stream(new, stream).await;
        }
    };
    serve(connection, socket).await
}

async fn serve_stream(connection: &DownstreamConnection, stream: Stream) -> Result<Infallible, CloseReason> {
    Box::pin(stream::serve(connection, stream)).await;
    Err(CloseReason::StreamEnded)
}

/// The protocol's state is boxed, and exists only while requests come: an idle connection costs little more than its
/// socket.
async fn serve(connection: &Rc<DownstreamConnection>, mut socket: Transport) -> Result<Infallible, CloseReason> {
    let limits = connection.limits();
    let mut unread = Bytes::new();
    // Pods open connections ahead of need, as they may without a router. A Gateway's client must start at once.
    let mut wait = if connection.info.is_from_pod() { limits.idle_timeout } else { limits.head_timeout };
    while unread.len() < PREFACE.len() && PREFACE.starts_with(&unread) {
        wait_for_bytes(connection, &mut socket, &mut unread, wait).await?;
        wait = limits.head_timeout / PREFACE.len() as u32;
    }
    if unread.starts_with(PREFACE) {
        let _charge = connection.grow(CONNECTION_BYTES).ok_or(CloseReason::NoMemory)?;
        return Err(Box::pin(http2::serve(connection, socket, unread)).await);
    }
    loop {
        let charge = connection.budget().charge(Use::State, REQUEST_BYTES);
        Box::pin(http1::serve(connection, &mut socket, std::mem::take(&mut unread))).await?;
        drop(charge);
        wait_for_bytes(connection, &mut socket, &mut unread, limits.idle_timeout).await?;
    }
}

/// Adds to `unread`.
async fn wait_for_bytes(
    connection: &DownstreamConnection,
    socket: &mut Transport,
    unread: &mut Bytes,
    limit: Duration,
) -> Result<(), CloseReason> {
    let listener = connection.listener();
    let mut read = poll_fn(|cx| {
        poll_append(socket, cx, unread, FIRST_READ).map(|read| match read {
            Ok(0) => Err(CloseReason::ClientClosed),
            Ok(_) => Ok(()),
            Err(_) => Err(CloseReason::Broken),
        })
    });
    if let Ok(read) = timeout(TICK.min(limit), &mut read).await {
        return read;
    }
    let drained = async {
        listener.reaches(Phase::Draining).await;
        let _ = timeout(LAST_REQUEST, listener.reaches(Phase::Gone)).await;
    };
    let timed_out = async {
        let mut left = limit.saturating_sub(TICK);
        let step = if connection.info.tls.is_some() { EVICTION_CHECK } else { left };
        while !left.is_zero() {
            sleep(step.min(left)).await;
            if connection.budget().is_full() {
                return CloseReason::Evicted;
            }
            left = left.saturating_sub(step);
        }
        CloseReason::IdleTimeout
    };
    tokio::select! {
        biased;
        read = read => read,
        () = drained => Err(CloseReason::Draining),
        reason = timed_out => Err(reason),
    }
}
