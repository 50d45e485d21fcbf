//! Serves an HTTP/2 connection.

use std::pin::pin;
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::sleep;

use super::LAST_REQUEST;
use super::client::{Client, InFlight, Stage};
use super::stream::ClientStream;
use crate::proxy::entrance::Phase;
use crate::proxy::exchange;
use crate::upstream::LocalExecutor;

const STREAM_WINDOW: u32 = 1024 * 1024;
/// The most of its uploads that one connection can make the router hold.
const CONNECTION_WINDOW: u32 = 8 * STREAM_WINDOW;
/// Streams that the client may reset before we have looked at them, or that we reset for its errors. Past either
/// count the connection gets GOAWAY.
const MAX_RESETS: usize = 1024;
/// A head of up to this many times the limit is read, so that it can be answered with 431 and a reason.
const HEAD_ALLOWANCE: u32 = 4;

pub async fn serve(stream: ClientStream) {
    let client = stream.client.clone();
    let limits = &client.worker.proxy.limits;
    let entrance = &client.site.entrance;
    client.stage.set(Stage::Serving);
    client.listener.borrow_mut().stop();
    let (caller, socket) = (client.clone(), stream.lookout());
    let mut connection = pin!(
        Builder::new(LocalExecutor)
            .auto_date_header(false)
            .max_concurrent_streams(limits.max_streams)
            .max_pending_accept_reset_streams(MAX_RESETS)
            .max_local_error_reset_streams(MAX_RESETS)
            .max_header_list_size(limits.max_head_bytes * HEAD_ALLOWANCE)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(crate::limits::STREAM_SEND_BYTES)
            .serve_connection(
                TokioIo::new(stream),
                service_fn(move |request| exchange::serve(InFlight::new(&caller), request))
            )
    );
    // A client stops reading by leaving its socket full, or a stream's window shut.
    let is_stalled = || client.write_blocked.get() || client.unread.get() > 0;
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = entrance.reaches(Phase::Draining) => {}
        () = quiet_for(&client, limits.idle_timeout, || client.is_idle() || is_stalled()) => {
            if !client.is_idle() {
                return socket.abandon();
            }
        }
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        biased;
        () = entrance.reaches(Phase::Gone) => {}
        _ = &mut connection => {}
        // A graceful shutdown waits for the answer to a ping, which a client that does not read never gives.
        () = quiet_for(&client, LAST_REQUEST, || client.is_idle()) => {}
    }
}

/// Ends once `time` has passed with nothing sent or received, and `counts` true throughout.
async fn quiet_for(client: &Client, time: Duration, counts: impl Fn() -> bool) {
    const LOOKS: u32 = 4;
    let mut quiet_looks = 0;
    while quiet_looks < LOOKS {
        sleep(time / LOOKS).await;
        quiet_looks = if client.active.take() || !counts() { 0 } else { quiet_looks + 1 };
    }
}
