//! A body that arrives on an HTTP/2 stream.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll};

use h2::RecvStream;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;

use super::io::Activity;
use super::window::BULK_BYTES;
use crate::protocol::message::{BodyLength, Frame, StreamError, Trailers, memory_of};
use crate::proxy::limits::{Budget, Charge, MIN_BUFFER, Use};

/// Data is joined into frames of up to this size, which is the most that every HTTP/2 peer takes.
const FRAME_BYTES: usize = 16 * 1024;

/// h2 has checked that Content-Length is one number, and fails a body that does not match it.
pub fn body_length(headers: &HeaderMap, body: &RecvBody) -> BodyLength {
    if !body.is_open() {
        return BodyLength::Empty;
    }
    let stated = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    stated.map_or(BodyLength::Unknown, BodyLength::Known)
}

/// It releases the stream's window only as bytes leave on the other connection.
pub struct RecvBody {
    stream: RecvStream,
    activity: Rc<Activity>,
    /// Copied out of h2's read buffer, all of which one small frame would keep.
    queue: VecDeque<Vec<u8>>,
    /// The size of the frame that was returned last.
    in_transit: usize,
    /// The queue and the frame in transit, in bytes.
    held: usize,
    charge: Charge,
    /// It keeps the connection's window from growing.
    is_full: bool,
    /// The bytes that have left so far.
    passed: u64,
    /// What follows the queue.
    end: Option<Result<Option<Box<Trailers>>, StreamError>>,
}

impl RecvBody {
    pub fn new(stream: RecvStream, activity: &Rc<Activity>, budget: &Budget) -> Self {
        Self {
            end: stream.is_end_stream().then_some(Ok(None)),
            stream,
            activity: activity.clone(),
            queue: VecDeque::new(),
            in_transit: 0,
            held: 0,
            charge: budget.charge(Use::Waiting, 0),
            is_full: false,
            passed: 0,
        }
    }

    /// Whether more is still to arrive.
    pub fn is_open(&self) -> bool {
        self.end.is_none()
    }

    /// Takes what h2 has received. To be called each time the task wakes while the sink is blocked. An error says
    /// that the request must end, to free its memory.
    pub fn receive(&mut self, cx: &mut Context<'_>) -> Result<(), StreamError> {
        let before = self.charge.bytes();
        self.take_frames(cx);
        self.update_charge();
        if self.charge.bytes() > before { self.charge.budget().check_stalled() } else { Ok(()) }
    }

    fn update_charge(&mut self) {
        let trailers = if let Some(Ok(Some(trailers))) = &self.end { memory_of(&trailers.fields) } else { 0 };
        self.charge.set((self.held + trailers).saturating_sub(MIN_BUFFER));
        if self.is_open() {
            self.is_full = self.activity.window.note_held(&self.charge, self.is_full);
        } else {
            self.release_window();
        }
    }

    /// For a stream that will receive no more.
    fn release_window(&mut self) {
        if self.is_full {
            self.is_full = false;
            self.activity.window.note_ended();
        }
    }

    fn take_frames(&mut self, cx: &mut Context<'_>) {
        while self.is_open() {
            match self.stream.poll_data(cx) {
                Poll::Ready(Some(Ok(data))) => self.push(&data),
                Poll::Ready(Some(Err(error))) => self.end = Some(Err(error.into())),
                Poll::Ready(None) => {
                    let Poll::Ready(trailers) = self.stream.poll_trailers(cx) else { return };
                    let boxed = |fields| Box::new(Trailers { fields, ..Trailers::default() });
                    self.end = Some(trailers.map(|fields| fields.map(boxed)).map_err(StreamError::from));
                }
                Poll::Pending => return,
            }
        }
    }

    fn push(&mut self, data: &[u8]) {
        self.held += data.len();
        match self.queue.back_mut() {
            Some(last) if last.len() + data.len() <= FRAME_BYTES => {
                if last.capacity() - last.len() < data.len() {
                    last.reserve_exact(data.len().max(last.len() / 4));
                }
                last.extend_from_slice(data);
            }
            _ if data.is_empty() => {}
            _ => self.queue.push_back(data.to_vec()),
        }
    }

    /// The frame before must no longer be held, since its part of the window is released.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, StreamError>> {
        let sent = std::mem::take(&mut self.in_transit);
        self.held -= sent;
        self.passed += sent as u64;
        if sent > 0 {
            // It fails only for more than was received.
            let _ = self.stream.flow_control().release_capacity(sent);
            if self.passed > BULK_BYTES {
                self.activity.window.note_passed(sent, self.charge.budget());
            }
        }
        self.take_frames(cx);
        self.update_charge();
        let data = self.queue.pop_front();
        self.in_transit = data.as_ref().map_or(0, Vec::len);
        Poll::Ready(match (data, &mut self.end) {
            (data, Some(Ok(trailers))) if self.queue.is_empty() => {
                Ok(Frame { data: data.unwrap_or_default().into(), end: true, trailers: trailers.take() })
            }
            (Some(data), _) => Ok(Frame::data(data.into())),
            (None, Some(Err(error))) => Err(*error),
            (None, _) => return Poll::Pending,
        })
    }
}

impl Drop for RecvBody {
    fn drop(&mut self) {
        self.release_window();
    }
}
