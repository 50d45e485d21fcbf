//! A copy of a request's body, charged to the caller.

use std::collections::VecDeque;

use crate::protocol::message::{Frame, memory_of};
use crate::proxy::limits::{Budget, Charge, Use};

/// Smaller frames are joined until they have this much, so that a body of tiny chunks costs about its bytes.
const JOINED_BYTES: usize = 16 * 1024;
/// A copy may grow to this many times the room that is left, so that a few large ones leave room for small ones.
const TIMES_THE_ROOM: usize = 3;

pub struct FrameQueue {
    frames: VecDeque<Frame>,
    /// The memory of `frames`.
    frame_bytes: usize,
    /// The data that follows `frames`.
    tail: Vec<u8>,
    kind: Use,
    charge: Charge,
}

fn memory_of_frame(frame: &Frame) -> usize {
    2 * size_of::<Frame>() + frame.data.len() + frame.trailers.as_ref().map_or(0, |it| memory_of(&it.fields))
}

impl FrameQueue {
    pub fn new(budget: &Budget, kind: Use) -> Self {
        Self { frames: VecDeque::new(), frame_bytes: 0, tail: Vec::new(), kind, charge: budget.charge(kind, 0) }
    }

    fn bytes(&self) -> usize {
        self.frame_bytes + self.tail.capacity()
    }

    pub fn has_room_for(&self, frame: &Frame) -> bool {
        self.bytes() + memory_of_frame(frame) <= TIMES_THE_ROOM * self.charge.budget().room_for_copies(self.kind)
    }

    /// The data is copied, since a slice would keep the whole buffer that it was read into.
    pub fn push(&mut self, frame: &Frame) {
        self.tail.extend_from_slice(&frame.data);
        if frame.end || self.tail.len() >= JOINED_BYTES {
            self.push_tail(Frame { end: frame.end, trailers: frame.trailers.clone(), ..Frame::default() });
        }
        self.charge.set(self.bytes());
    }

    fn push_tail(&mut self, mut frame: Frame) {
        frame.data = std::mem::take(&mut self.tail).into_boxed_slice().into();
        self.frame_bytes += memory_of_frame(&frame);
        self.frames.push_back(frame);
    }

    /// Makes all the data so far available to [`Self::get`], and returns the number of frames.
    pub fn flush(&mut self) -> usize {
        if !self.tail.is_empty() {
            self.push_tail(Frame::default());
        }
        self.frames.len()
    }

    pub fn get(&self, index: usize) -> Option<&Frame> {
        self.frames.get(index)
    }

    /// The frame stays charged until the next call, since its reader holds it until then.
    pub fn pop(&mut self) -> Option<Frame> {
        if self.frames.is_empty() {
            self.flush();
        }
        self.charge.set(self.bytes());
        let frame = self.frames.pop_front()?;
        self.frame_bytes -= memory_of_frame(&frame);
        Some(frame)
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.charge.budget(), self.kind);
    }
}
