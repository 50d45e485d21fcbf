//! One client connection, from its first byte to its close.

mod close;
mod http1;
mod http2;
mod proxy_protocol;
mod tls;

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use close::LAST_REQUEST;
pub use close::{LINGER, linger};
use http1::TICK;
use tokio::time::{sleep, timeout};

use super::state::{DownstreamConnection, Phase};
use crate::proxy::limits::{Charge, REQUEST_BYTES, Use};
use crate::proxy::wire::http2::CONNECTION_BYTES;
use crate::proxy::wire::{Transport, Wire, poll_append};

/// The start of HTTP/2's preface, with which no HTTP/1 request starts.
const PREFACE: &[u8] = b"PRI * HTTP/2";
/// The most that is read before a connection has been admitted, if its caller has memory to spare.
const FIRST_READ: usize = 4 * 1024;
/// How often an idle TLS connection checks whether its caller's new connections are waiting for its memory.
const EVICTION_CHECK: Duration = Duration::from_secs(5);

/// Each connection is a task, so a panic ends only that connection.
pub fn spawn(connection: DownstreamConnection, mut wire: Wire) {
    let mut connection = Rc::new(connection);
    tokio::task::spawn_local(async move {
        if proxy_protocol::is_expected(&connection) {
            Box::pin(proxy_protocol::accept(Rc::get_mut(&mut connection)?, &mut wire)).await?;
        }
        let socket = match tls::is_expected(&connection) {
            true => Box::pin(tls::accept(Rc::get_mut(&mut connection)?, wire)).await?,
            false => Transport::Plain(wire),
        };
        serve(&connection, socket).await
    });
}

/// The protocol's state is boxed, and exists only while requests come: an idle connection costs little more than its
/// socket.
async fn serve(connection: &Rc<DownstreamConnection>, mut socket: Transport) -> Option<()> {
    let limits = connection.limits();
    let mut unread = Bytes::new();
    // Pods open connections ahead of need, as they may without a router. A Gateway's client must start at once.
    let mut wait = if connection.pod.is_some() { limits.idle_timeout } else { limits.head_timeout };
    while unread.len() < PREFACE.len() && PREFACE.starts_with(&unread) {
        wait_for_bytes(connection, &mut socket, &mut unread, wait).await?;
        if PREFACE.starts_with(&unread) || unread.starts_with(PREFACE) {
            connection.acknowledge_first_bytes(socket.as_ref(), || true);
        }
        wait = limits.head_timeout / PREFACE.len() as u32;
    }
    if unread.starts_with(PREFACE) {
        let _charge = admit(connection, Use::Connection, CONNECTION_BYTES).await?;
        return Box::pin(http2::serve(connection, socket, unread)).await;
    }
    loop {
        let charge = admit(connection, Use::Request, REQUEST_BYTES).await?;
        Box::pin(http1::serve(connection, &mut socket, std::mem::take(&mut unread))).await?;
        drop(charge);
        wait_for_bytes(connection, &mut socket, &mut unread, limits.idle_timeout).await?;
    }
}

/// Waits until the caller has the memory. `None` if its pod ends first.
async fn admit(connection: &DownstreamConnection, kind: Use, bytes: usize) -> Option<Charge> {
    if let Some(charge) = connection.budget().try_admit(kind, bytes) {
        return Some(charge);
    }
    let wait = async {
        tokio::select! {
            charge = connection.budget().admit(kind, bytes) => Some(charge),
            () = connection.listener().reaches(Phase::Gone) => None,
        }
    };
    Box::pin(wait).await
}

/// Adds to `unread`. `None` if the connection ends, or is to be closed, first.
async fn wait_for_bytes(
    connection: &DownstreamConnection,
    socket: &mut Transport,
    unread: &mut Bytes,
    limit: Duration,
) -> Option<()> {
    let (budget, listener) = (connection.budget(), connection.listener());
    let mut read = poll_fn(|cx| {
        let has_room = budget.has_room_for(Use::Connection) && !budget.has_waiters(Use::Request);
        let read = poll_append(socket, cx, unread, if has_room { FIRST_READ } else { PREFACE.len() });
        read.map(|read| read.ok().filter(|length| *length > 0).map(drop))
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
            left = if budget.has_waiters(Use::Connection) { Duration::ZERO } else { left.saturating_sub(step) };
        }
    };
    tokio::select! {
        biased;
        read = read => read,
        () = drained => None,
        () = timed_out => None,
    }
}
