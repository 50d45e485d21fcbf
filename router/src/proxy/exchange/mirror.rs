//! Sends a copy of a request to another backend. The copy never holds up the original: it is dropped instead.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};

use super::outgoing::Outgoing;
use super::upload::{Polled, copy_of, weight};
use crate::snapshot::Endpoint;
use crate::upstream::{BoxError, Pool, Reuse, Speak, Upload};

/// How far a mirror may fall behind the original's body.
const MAX_LAG: usize = 1024 * 1024;
const PATIENCE: Duration = Duration::from_secs(10);
/// Copies in flight on one worker for one caller. A mirror that hangs must not use up the caller's sockets.
pub const MAX_COPIES: usize = 128;

#[derive(Default)]
struct Queue {
    frames: VecDeque<Frame<Bytes>>,
    bytes: usize,
    end: Option<End>,
    reader: Option<Waker>,
}

#[derive(Clone, Copy)]
enum End {
    Whole,
    Cut,
}

impl Queue {
    fn finish(&mut self, end: End) {
        if let End::Cut = self.end.get_or_insert(end) {
            self.frames.clear();
        }
        self.wake();
    }

    fn push(&mut self, frame: &Frame<Bytes>) {
        self.bytes += weight(frame);
        if self.end.is_some() || self.bytes > MAX_LAG {
            return self.finish(End::Cut);
        }
        self.frames.push_back(copy_of(frame));
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

/// The original body, which fills the queue as it is read.
struct Tee {
    body: Upload,
    queue: Rc<RefCell<Queue>>,
}

impl Body for Tee {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let mut queue = self.queue.borrow_mut();
        match &frame {
            Some(Ok(frame)) => {
                queue.push(frame);
                if frame.is_trailers() || self.body.is_end_stream() {
                    queue.finish(End::Whole);
                }
            }
            Some(Err(_)) => queue.finish(End::Cut),
            None => queue.finish(End::Whole),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Tee {
    fn drop(&mut self) {
        self.queue.borrow_mut().finish(End::Cut);
    }
}

struct Copied {
    queue: Rc<RefCell<Queue>>,
    length: SizeHint,
}

impl Body for Copied {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut queue = self.queue.borrow_mut();
        match (queue.frames.pop_front(), queue.end) {
            (Some(frame), _) => {
                queue.bytes -= weight(&frame);
                Poll::Ready(Some(Ok(frame)))
            }
            (None, Some(End::Whole)) => Poll::Ready(None),
            (None, Some(End::Cut)) => Poll::Ready(Some(Err("the mirror fell behind".into()))),
            (None, None) => {
                queue.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        self.length
    }
}

impl Drop for Copied {
    fn drop(&mut self) {
        self.queue.borrow_mut().finish(End::Cut);
    }
}

/// Makes `body` feed a second body as it is read, and returns that one.
pub fn tee(body: &mut Upload) -> Upload {
    if body.is_end_stream() {
        return Upload::default();
    }
    let (queue, length) = (Rc::<RefCell<Queue>>::default(), body.size_hint());
    *body = Upload::new(Tee { body: std::mem::take(body), queue: queue.clone() });
    Upload::new(Copied { queue, length })
}

/// Sends the copy in the background, and discards the response. `slot` counts it while it runs.
pub fn send(pool: Rc<Pool>, slot: Rc<()>, endpoint: Endpoint, speak: Speak, mut copy: Outgoing) {
    tokio::task::spawn_local(tokio::time::timeout(PATIENCE, async move {
        let _slot = slot;
        let link = match pool.kept(&endpoint, speak, Reuse::Allowed) {
            Some(link) => link,
            None => pool.dial(&endpoint, speak, PATIENCE).await.ok()?,
        };
        let body = copy.take_body()?;
        let mut response = link.send(&copy.head, &copy.spelling, body).await.ok()?.into_body();
        while response.frame().await.is_some_and(|frame| frame.is_ok()) {}
        Some(())
    }));
}
