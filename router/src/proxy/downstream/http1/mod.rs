//! Serves HTTP/1 requests, one after another, for as long as they keep coming.

mod stream;
mod watch;

use std::future::poll_fn;

use bytes::Bytes;
use stream::{Stop, Stream};
use tokio::io::AsyncWriteExt;
use tracing::Instrument;
pub use watch::TICK;

use super::CloseReason;
use super::close::{LINGER, UPLOAD_LINGER, linger};
use crate::proxy::request;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::wire::Transport;
use crate::routing::error::Reason;

/// Returns `Ok` when the connection falls idle between requests.
pub async fn serve(
    connection: &DownstreamConnection,
    socket: &mut Transport,
    unread: Bytes,
) -> Result<(), CloseReason> {
    let mut stream = Stream::new(connection, socket, unread);
    let stop = loop {
        let mut head = match poll_fn(|cx| stream.poll_request(cx)).await {
            Ok(head) => head,
            Err(stop) => break stop,
        };
        let span = connection.next_request_span();
        if let Err(reason) = connection.budget().admit() {
            span.in_scope(|| request::refuse(connection, &mut head.parts, reason));
            break Stop::Refuse(reason);
        }
        request::serve(connection, &mut stream, head).instrument(span).await;
        if let Some(stop) = stream.after_request() {
            break stop;
        }
    };
    drop(stream);
    match stop {
        Stop::Idle => Ok(()),
        Stop::Closed(reason) => {
            socket.as_ref().mark_closing();
            Err(reason)
        }
        Stop::Linger(reason) => {
            Box::pin(linger(socket, UPLOAD_LINGER)).await;
            Err(reason)
        }
        Stop::Reset => {
            socket.as_ref().reset_on_close();
            Err(CloseReason::ResponseCut)
        }
        Stop::Abandon(reason) => {
            socket.as_ref().abandon();
            Err(reason)
        }
        Stop::Refuse(reason) => {
            Box::pin(send_local_reply(socket, reason)).await;
            Err(CloseReason::Refused)
        }
    }
}

/// Answers a request that was not read or not admitted, and closes its connection.
async fn send_local_reply(socket: &mut Transport, reason: Reason) {
    let response = reason.raw_http1_response();
    if let Ok(Ok(())) = tokio::time::timeout(LINGER, socket.write_all(response.as_bytes())).await {
        linger(socket, LINGER).await;
    }
}
