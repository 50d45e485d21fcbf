//! The client's side of one request, as each HTTP version provides it.

use std::task::{Context, Poll};

use crate::protocol::message::{Frame, ResponseHead, StreamError};
use crate::proxy::wire::{BodySink, Piece};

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
