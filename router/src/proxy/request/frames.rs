//! Copies of a request's frames, charged to the caller.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::limits::{Budget, Charge, Pressure, Use};
use crate::message::{Frame, StreamError, memory_of};

/// How far a mirror may fall behind the original's body.
const MAX_MIRROR_LAG: usize = 1024 * 1024;

pub struct FrameQueue {
    frames: VecDeque<Frame>,
    bytes: usize,
    charge: Charge,
}

fn memory_of_frame(frame: &Frame) -> usize {
    2 * size_of::<Frame>() + frame.data.len() + frame.trailers.as_ref().map_or(0, |it| memory_of(&it.fields))
}

impl FrameQueue {
    pub fn new(budget: &Budget) -> Self {
        Self { frames: VecDeque::new(), bytes: 0, charge: budget.charge(Use::Buffer, 0) }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn budget(&self) -> &Budget {
        self.charge.budget()
    }

    pub fn get(&self, index: usize) -> Option<&Frame> {
        self.frames.get(index)
    }

    /// The data is copied, since a slice would keep the whole buffer that it was read into.
    pub fn push(&mut self, frame: &Frame) {
        self.frames.push_back(Frame { data: Bytes::copy_from_slice(&frame.data), ..frame.clone() });
        self.bytes += memory_of_frame(frame);
        self.charge.set(self.bytes);
    }

    /// The frame stays charged until the next call, since its reader holds it until then.
    fn pop(&mut self) -> Option<Frame> {
        self.charge.set(self.bytes);
        self.frames.pop_front().inspect(|frame| self.bytes -= memory_of_frame(frame))
    }
}

struct Channel {
    queue: FrameQueue,
    /// No more frames will be added.
    closed: bool,
    reader: Option<Waker>,
}

/// Feeds a mirror. It never waits: a mirror that falls behind loses its body.
pub struct MirrorSender(Rc<RefCell<Channel>>);

pub struct MirrorReceiver(Rc<RefCell<Channel>>);

pub fn mirror_channel(budget: &Budget) -> (MirrorSender, MirrorReceiver) {
    let channel = Rc::new(RefCell::new(Channel { queue: FrameQueue::new(budget), closed: false, reader: None }));
    (MirrorSender(channel.clone()), MirrorReceiver(channel))
}

impl MirrorSender {
    /// Returns false if the sender is to be dropped.
    pub fn send(&self, frame: &Frame) -> bool {
        let Channel { queue, reader, .. } = &mut *self.0.borrow_mut();
        let is_behind = queue.bytes() > MAX_MIRROR_LAG || queue.budget().pressure(Use::Buffer) == Pressure::Full;
        if is_behind || Rc::strong_count(&self.0) == 1 {
            return false;
        }
        queue.push(frame);
        reader.take().inspect(Waker::wake_by_ref);
        true
    }
}

impl Drop for MirrorSender {
    fn drop(&mut self) {
        let Channel { queue, closed, reader } = &mut *self.0.borrow_mut();
        *closed = true;
        if !queue.frames.back().is_some_and(|last| last.end) {
            *queue = FrameQueue::new(queue.budget());
        }
        reader.take().inspect(Waker::wake_by_ref);
    }
}

impl MirrorReceiver {
    pub fn poll_frame(&self, cx: &mut Context<'_>) -> Poll<Result<Frame, StreamError>> {
        let mut channel = self.0.borrow_mut();
        match channel.queue.pop() {
            Some(frame) => Poll::Ready(Ok(frame)),
            None if channel.closed => Poll::Ready(Err(StreamError::Eof)),
            None => {
                channel.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}
