//! Finds out whether a backend has accepted a stream.
//!
//! A GOAWAY that is already on its way refuses the streams that were opened meanwhile. An upload can be sent again only
//! while the router has a copy of it, so it goes past the size of that copy only once its stream is known to be accepted.
//! That is so when the backend has sent anything but a reset on that stream or a later one, or has acknowledged SETTINGS
//! that followed the stream's head. PING would not do: gRPC servers close a connection that pings often.

use std::cell::{Cell, OnceCell, RefCell};
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use crate::proxy::wire::http2::Activity;

/// Servers such as Jetty close a connection that sends more than about 100 control frames in a second.
const PAUSE_AFTER_SETTINGS: Duration = Duration::from_millis(20);

/// What the streams of a connection share with its task.
#[derive(Default)]
pub struct Acceptance {
    /// The streams up to this id have been accepted, unless they have failed.
    accepted: Cell<u32>,
    /// The streams that wait for that.
    waiting: RefCell<Vec<(u32, Waker)>>,
    task: OnceCell<Waker>,
}

impl Acceptance {
    pub fn covers(&self, stream: u32) -> bool {
        stream <= self.accepted.get()
    }

    /// Wakes the caller once [`Self::covers`] holds. The stream's head must have been written.
    pub fn wait_for(&self, stream: u32, cx: &mut Context<'_>) {
        let mut waiting = self.waiting.borrow_mut();
        if waiting.iter().all(|(other, _)| *other != stream) {
            waiting.push((stream, cx.waker().clone()));
            if let Some(task) = self.task.get() {
                task.wake_by_ref();
            }
        }
    }
}

/// The part that the connection's task keeps.
#[derive(Default)]
pub struct Inquiry {
    asked: Option<Asked>,
    pause: Option<Pin<Box<Sleep>>>,
}

/// SETTINGS that have been sent.
struct Asked {
    stream: u32,
    earlier_acks: u64,
}

impl Inquiry {
    /// To be called after each poll of the connection. `send_settings` fails while earlier ones are unacknowledged.
    pub fn advance(
        &mut self,
        cx: &mut Context<'_>,
        acceptance: &Acceptance,
        activity: &Activity,
        send_settings: impl FnOnce() -> bool,
    ) {
        acceptance.task.get_or_init(|| cx.waker().clone());
        let acks = activity.settings_acks.get();
        let acknowledged = self.asked.take_if(|asked| acks > asked.earlier_acks).map_or(0, |asked| asked.stream);
        acceptance.accepted.update(|accepted| accepted.max(acknowledged).max(activity.last_answered_stream.get()));
        let mut waiting = acceptance.waiting.borrow_mut();
        for (_, waker) in waiting.extract_if(.., |(stream, _)| acceptance.covers(*stream)) {
            waker.wake();
        }
        let Some(stream) = waiting.iter().map(|(stream, _)| *stream).max() else { return };
        if self.asked.is_some() {
            return;
        }
        if let Some(pause) = &mut self.pause
            && pause.as_mut().poll(cx).is_pending()
        {
            return;
        }
        let is_sent = send_settings();
        if is_sent {
            self.asked = Some(Asked { stream, earlier_acks: acks });
            self.pause = Some(Box::pin(sleep(PAUSE_AFTER_SETTINGS)));
            // They are written by the next poll.
            cx.waker().wake_by_ref();
        }
    }
}
