//! A body that leaves on an HTTP/2 stream.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream};
use http::HeaderMap;

use super::io::Activity;
use crate::protocol::message::{Frame, StreamError, is_hop_by_hop};

/// A stream goes on while h2 still holds one chunk of up to this size. Its task then need not be woken again when the
/// chunk has been written, which halves the wake-ups for a stream of small messages. It does wait for its first chunk, which
/// shows that its head has been written.
const SMALL_CHUNK: usize = 1024;

/// Data that h2 holds until the peer's window and the socket take it. Dropping it tells the stream's task.
pub struct Chunk {
    data: Bytes,
    progress: Rc<Progress>,
}

struct Progress {
    /// The chunks that are with h2.
    pending: Cell<usize>,
    /// A chunk was dropped unwritten, as happens when the stream or its connection fails.
    lost: Cell<bool>,
    waker: Cell<Option<Waker>>,
    activity: Rc<Activity>,
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.data.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.data
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
    }
}

/// It runs under h2's locks, so it must not call h2.
impl Drop for Chunk {
    fn drop(&mut self) {
        let Progress { pending, lost, waker, activity } = &*self.progress;
        pending.update(|chunks| chunks - 1);
        lost.set(lost.get() || !self.data.is_empty());
        activity.unsent_chunks.set(activity.unsent_chunks.get() - 1);
        if let Some(waker) = waker.take() {
            waker.wake();
        }
    }
}

pub struct SendBody {
    stream: SendStream<Chunk>,
    /// Most messages in one direction have no body, and need none.
    progress: Option<Rc<Progress>>,
    /// The latest chunk need not be waited for. See [`SMALL_CHUNK`].
    may_run_ahead: bool,
    failed: bool,
}

impl SendBody {
    pub fn new(stream: SendStream<Chunk>) -> Self {
        Self { stream, progress: None, may_run_ahead: false, failed: false }
    }

    pub fn send_frame(&mut self, frame: Frame, activity: &Rc<Activity>) {
        let Frame { mut data, end, trailers } = frame;
        if !data.is_empty() || end && trailers.is_none() {
            let new = || {
                Rc::new(Progress {
                    pending: Cell::new(0),
                    lost: Cell::new(false),
                    waker: Cell::new(None),
                    activity: activity.clone(),
                })
            };
            self.may_run_ahead = self.progress.is_some() && !end && data.len() <= SMALL_CHUNK;
            let progress = self.progress.get_or_insert_with(new).clone();
            progress.pending.update(|chunks| chunks + 1);
            if self.may_run_ahead {
                // A slice would keep its whole buffer, for which the source is then no longer charged.
                data = Bytes::copy_from_slice(&data);
            }
            activity.unsent_chunks.set(activity.unsent_chunks.get() + 1);
            self.failed |= self.stream.send_data(Chunk { data, progress }, end && trailers.is_none()).is_err();
        }
        if let Some(mut trailers) = trailers {
            remove_connection_fields(&mut trailers.fields);
            self.failed |= self.stream.send_trailers(trailers.fields).is_err();
        }
    }

    pub fn has_unsent_data(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| progress.pending.get() > 0)
    }

    /// Waits until h2 holds at most one small chunk.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>> {
        let holds_one = self.progress.as_ref().is_some_and(|it| it.pending.get() == 1 && !it.lost.get());
        if holds_one && self.may_run_ahead && !self.failed { Poll::Ready(Ok(())) } else { self.poll_flush(cx) }
    }

    /// Waits until h2 has written the data that it was given.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>> {
        if let Some(progress) = &self.progress {
            if progress.pending.get() > 0 {
                progress.waker.set(Some(cx.waker().clone()));
                return Poll::Pending;
            }
            self.failed |= progress.lost.get();
        }
        if !self.failed {
            return Poll::Ready(Ok(()));
        }
        match self.poll_reset(cx) {
            Poll::Ready(error) => Poll::Ready(Err(error)),
            Poll::Pending => Poll::Ready(Err(StreamError::Protocol(Reason::INTERNAL_ERROR))),
        }
    }

    /// Waits until the stream is reset, or its connection fails.
    pub fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<StreamError> {
        Poll::Ready(ready!(self.stream.poll_reset(cx)).map_or_else(StreamError::from, StreamError::Reset))
    }

    /// Also drops whatever h2 has not yet written of the stream.
    pub fn reset(&mut self, reason: Reason) {
        self.stream.send_reset(reason);
    }
}

/// Removes the fields that HTTP/2 forbids in responses and trailers (RFC 9113, 8.2.2).
pub fn remove_connection_fields(fields: &mut HeaderMap) {
    while let Some(name) = fields.keys().find(|name| is_hop_by_hop(name)).cloned() {
        fields.remove(name);
    }
}
