//! Carries a request's body to the task that sends its copy. The sender never waits.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::frames::FrameQueue;
use crate::protocol::message::{BodyLength, Frame};
use crate::proxy::limits::{Budget, Use};
use crate::proxy::telemetry::MirrorDrop;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// The last frame has been queued.
    Complete,
    Dropped(MirrorDrop),
}

struct Channel {
    queue: FrameQueue,
    state: State,
    reader: Option<Waker>,
}

impl Channel {
    fn drop_copy(&mut self, reason: MirrorDrop) {
        self.state = State::Dropped(reason);
        self.queue.clear();
    }

    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

/// It lives as long as the original request, unless the copy is dropped.
pub struct MirrorSender(Rc<RefCell<Channel>>);

pub struct MirrorReceiver(Rc<RefCell<Channel>>);

pub fn mirror_channel(budget: &Budget, length: BodyLength) -> (MirrorSender, MirrorReceiver) {
    let state = if length == BodyLength::Empty { State::Complete } else { State::Open };
    let channel = Rc::new(RefCell::new(Channel { queue: FrameQueue::new(budget, Use::Mirror), state, reader: None }));
    (MirrorSender(channel.clone()), MirrorReceiver(channel))
}

impl MirrorSender {
    /// Whether the copy still takes frames.
    pub fn is_wanted(&self) -> bool {
        Rc::strong_count(&self.0) > 1 && !matches!(self.0.borrow().state, State::Dropped(_))
    }

    /// Drops the copy if the caller has no memory for the frame.
    pub fn send(&self, frame: &Frame) {
        let mut channel = self.0.borrow_mut();
        if channel.queue.has_room_for(frame) {
            channel.queue.push(frame);
            channel.state = if frame.end { State::Complete } else { State::Open };
        } else {
            channel.drop_copy(MirrorDrop::Behind);
        }
        channel.wake_reader();
    }
}

impl Drop for MirrorSender {
    fn drop(&mut self) {
        let mut channel = self.0.borrow_mut();
        if channel.state == State::Open {
            channel.drop_copy(MirrorDrop::Incomplete);
        }
        channel.wake_reader();
    }
}

impl MirrorReceiver {
    /// Fails once the copy has been dropped. Otherwise the task is woken at the next frame, and at the original's end.
    pub fn check(&self, cx: &mut Context<'_>) -> Result<(), MirrorDrop> {
        let mut channel = self.0.borrow_mut();
        if let State::Dropped(reason) = channel.state {
            return Err(reason);
        }
        channel.reader = Some(cx.waker().clone());
        Ok(())
    }

    /// To be called after [`Self::check`], which arranges the wake-up.
    pub fn next_frame(&self) -> Poll<Frame> {
        self.0.borrow_mut().queue.pop().map_or(Poll::Pending, Poll::Ready)
    }

    pub fn has_original_ended(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }
}
