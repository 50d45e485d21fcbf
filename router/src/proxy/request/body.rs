//! A request's body on its way from the client, with the copies that retries and mirrors need.

use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::client::Downstream;
use super::frames::{FrameQueue, MirrorSender};
use crate::limits::{Budget, Pressure, Use};
use crate::message::{BodyLength, Frame, StreamError};
use crate::wire::Piece;

/// A request is not sent again once more of its body than this has been read.
pub const MAX_REPLAYED: usize = 64 * 1024;

pub struct RequestBody {
    /// The client's last frame has been read.
    ended: bool,
    /// Read from the client so far.
    pub bytes: u64,
    /// The frame that takes `bytes` past this is an error.
    pub max_bytes: u64,
    /// False once a frame has been read that `replay` does not hold.
    replayable: bool,
    replay: Option<Box<ReplayBuffer>>,
    mirrors: Vec<MirrorSender>,
}

struct ReplayBuffer {
    frames: FrameQueue,
    /// The frame that the current try sends next.
    next: usize,
}

impl RequestBody {
    pub fn new(length: BodyLength) -> Self {
        Self {
            ended: length == BodyLength::Empty,
            bytes: 0,
            max_bytes: u64::MAX,
            replayable: true,
            replay: None,
            mirrors: Vec::new(),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Keeps the start of the body, so that the request can be sent again.
    pub fn keep_for_replay(&mut self, budget: &Budget) {
        self.replay = (!self.ended).then(|| Box::new(ReplayBuffer { frames: FrameQueue::new(budget), next: 0 }));
    }

    pub fn copy_to(&mut self, mirror: MirrorSender) {
        self.mirrors.push(mirror);
    }

    pub fn can_rewind(&self) -> bool {
        self.replayable
    }

    /// Starts again from the first frame. [`Self::can_rewind`] must hold.
    pub fn rewind(&mut self) {
        if let Some(replay) = &mut self.replay {
            replay.next = 0;
        }
    }

    /// Frees the replay buffer, unless the current try is still reading from it.
    pub fn stop_replay(&mut self) {
        self.replayable = false;
        self.replay.take_if(|replay| replay.next == replay.frames.len());
    }

    /// After a 101 the client's further bytes count as the body.
    pub fn reopen(&mut self) {
        (self.ended, self.replay, self.mirrors) = (false, None, Vec::new());
        self.max_bytes = u64::MAX;
    }

    /// A body comes as pipes only once nothing needs a copy of it.
    pub fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        downstream: &mut dyn Downstream,
        as_pipe: bool,
    ) -> Poll<Result<Piece, StreamError>> {
        if !as_pipe || self.ended || self.replay.is_some() || !self.mirrors.is_empty() {
            return self.poll_frame(cx, downstream).map_ok(Piece::Frame);
        }
        let piece = ready!(downstream.poll_piece(cx))?;
        self.ended = matches!(&piece, Piece::Frame(frame) if frame.end);
        self.count(piece.len())?;
        self.replayable = false;
        Poll::Ready(Ok(piece))
    }

    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        downstream: &mut dyn Downstream,
    ) -> Poll<Result<Frame, StreamError>> {
        if let Some(replay) = &mut self.replay
            && let Some(frame) = replay.frames.get(replay.next)
        {
            replay.next += 1;
            return Poll::Ready(Ok(frame.clone()));
        }
        if self.ended {
            return Poll::Ready(Ok(Frame::last(Bytes::new())));
        }
        let frame = ready!(downstream.poll_body(cx))?;
        self.ended = frame.end;
        self.count(frame.data.len())?;
        self.mirrors.retain(|mirror| mirror.send(&frame));
        match &mut self.replay {
            Some(replay) if self.replayable && replay.has_room() => {
                replay.frames.push(&frame);
                replay.next += 1;
            }
            _ => (self.replayable, self.replay) = (false, None),
        }
        Poll::Ready(Ok(frame))
    }

    fn count(&mut self, bytes: usize) -> Result<(), StreamError> {
        self.bytes += bytes as u64;
        if self.bytes > self.max_bytes { Err(StreamError::TooLarge) } else { Ok(()) }
    }

    /// Reads and drops the rest of the body. tokio's budget for a task bounds how much one call reads.
    pub fn poll_discard(
        &mut self,
        cx: &mut Context<'_>,
        downstream: &mut dyn Downstream,
    ) -> Poll<Result<(), StreamError>> {
        (self.replayable, self.replay) = (false, None);
        while !self.ended {
            ready!(self.poll_frame(cx, downstream))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl ReplayBuffer {
    fn has_room(&self) -> bool {
        self.frames.bytes() < MAX_REPLAYED && self.frames.budget().pressure(Use::Buffer) < Pressure::Full
    }
}
