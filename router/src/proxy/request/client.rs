//! The client's side of one request, as each HTTP version provides it.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::protocol::message::{Frame, ResponseHead, StreamError};
use crate::proxy::wire::{BodySink, Piece};

/// How long a client gets to answer a probe with a reset, and how often the router looks for one.
const PROBE_WAIT: Duration = Duration::from_millis(200);
const PROBE_STEP: Duration = Duration::from_millis(5);

/// Whether a client still waits for its response.
pub enum Presence {
    Waiting,
    Left(StreamError),
    /// It has sent a FIN, and may have given up. It may also have half-closed.
    Unknown,
}

/// Fails if the client has left, so that its request is not sent to a backend.
pub async fn check_waiting(downstream: &mut dyn Downstream, arrived: Instant) -> Result<(), StreamError> {
    match downstream.presence(arrived) {
        Presence::Waiting => Ok(()),
        Presence::Left(error) => Err(error),
        Presence::Unknown => Box::pin(probe(downstream, arrived)).await,
    }
}

async fn probe(downstream: &mut dyn Downstream, arrived: Instant) -> Result<(), StreamError> {
    downstream.probe();
    let end = Instant::now() + PROBE_WAIT;
    while Instant::now() < end {
        if let Ok(error) = tokio::time::timeout(PROBE_STEP, poll_fn(|cx| downstream.poll_reset(cx))).await {
            return Err(error);
        }
        if let Presence::Left(error) = downstream.presence(arrived) {
            return Err(error);
        }
    }
    Ok(())
}

/// As a [`BodySink`] it takes the response's body.
pub trait Downstream: BodySink {
    /// The next frame of the request's body. The frame before must no longer be held.
    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, StreamError>>;

    /// As [`Self::poll_body`], for a sink that takes pipes.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, StreamError>> {
        self.poll_body(cx).map_ok(Piece::Frame)
    }

    /// Waits until the client has left or is given up on. To be called before each wait for anything else.
    fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<StreamError>;

    /// As [`Self::poll_reset`], but it looks now. `arrived` is when the request's head was read.
    fn presence(&mut self, arrived: Instant) -> Presence;

    /// Queues an interim or final head.
    fn send_head(&mut self, head: Box<ResponseHead>);

    /// Ends a response that is not complete in a way that the client can tell from a proper end.
    fn abort(&mut self, cause: StreamError);

    /// Whether the client has sent a FIN after its last request. It may have left, or only closed its sending side.
    fn is_half_closed(&self) -> bool {
        false
    }

    /// As [`Self::is_half_closed`], without waiting for the next check of the connection.
    fn has_sent_fin(&self) -> bool {
        false
    }

    /// Makes [`Self::poll_reset`] find out whether a half-closed client has left.
    fn probe(&mut self) {}

    /// Passes on the FIN that a backend sent after its response.
    fn poll_half_close(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    /// After a 101, [`Self::poll_body`] returns whatever the client sends.
    fn switch_protocols(&mut self) {}
}
