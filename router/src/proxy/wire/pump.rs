//! Moves one body from its source to its sink.

use std::task::{Context, Poll, ready};

use super::pipe::Pipe;
use crate::protocol::message::{BodyLength, Frame, StreamError};

/// Where a body is written.
pub trait BodySink {
    /// Takes a frame, once [`Self::poll_ready`] has said that it can.
    fn send_frame(&mut self, frame: Frame);

    /// Whether the next piece may be a pipe.
    fn takes_pipe(&self) -> bool {
        false
    }

    /// As [`Self::send_frame`], and only after [`Self::takes_pipe`] has said so.
    fn send_pipe(&mut self, _: Pipe) {}

    /// Waits until it can take another frame, and holds too little of the earlier ones for that to need a charge.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>> {
        self.poll_flush(cx)
    }

    /// Waits until the router no longer holds what was sent.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>>;
}

pub enum Piece {
    Frame(Frame),
    /// Never the last piece.
    Pipe(Pipe),
}

impl Piece {
    pub fn len(&self) -> usize {
        match self {
            Self::Frame(frame) => frame.data.len(),
            Self::Pipe(pipe) => pipe.len(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum PumpError {
    Source(StreamError),
    Sink(StreamError),
}

/// It reads a frame only once the sink is ready for it. So a slow sink slows the source, and the source can take
/// each poll as the sign that its last frame is gone.
pub struct Pump {
    /// The head waits for the first frame, if that is there already, so that both leave in one write.
    head_unflushed: bool,
    needs_flush: bool,
    ended: bool,
}

impl Pump {
    /// For a body whose head has just been sent to the sink.
    pub fn new(length: BodyLength) -> Self {
        let ended = length == BodyLength::Empty;
        Self { head_unflushed: !ended, needs_flush: ended, ended }
    }

    /// Keeps the head back until the first frame is there.
    pub fn hold_head(&mut self) {
        self.head_unflushed = false;
    }

    /// Whether it waits for the sink rather than the source.
    pub fn is_blocked(&self) -> bool {
        self.needs_flush
    }

    /// `source` is told whether it may return a pipe.
    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut (impl BodySink + ?Sized),
        mut source: impl FnMut(&mut Context<'_>, bool) -> Poll<Result<Piece, StreamError>>,
    ) -> Poll<Result<(), PumpError>> {
        loop {
            if self.needs_flush {
                let taken = if self.ended { sink.poll_flush(cx) } else { sink.poll_ready(cx) };
                ready!(taken).map_err(PumpError::Sink)?;
                self.needs_flush = false;
            }
            if self.ended {
                return Poll::Ready(Ok(()));
            }
            match source(cx, sink.takes_pipe()).map_err(PumpError::Source)? {
                Poll::Ready(Piece::Pipe(pipe)) => sink.send_pipe(pipe),
                Poll::Ready(Piece::Frame(frame)) => {
                    self.ended = frame.end;
                    sink.send_frame(frame);
                }
                Poll::Pending if self.head_unflushed => {}
                Poll::Pending => return Poll::Pending,
            }
            self.head_unflushed = false;
            self.needs_flush = true;
        }
    }
}
