//! A body that arrives on an HTTP/2 stream.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use h2::RecvStream;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;

use crate::protocol::message::{BodyLength, Frame, StreamError, Trailers, memory_of};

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
    /// Copied out of h2's read buffer, all of which one small frame would keep.
    queue: VecDeque<Vec<u8>>,
    /// The size of the frame that was returned last.
    in_transit: usize,
    /// The queue and the frame in transit, in bytes.
    held: usize,
    /// What follows the queue.
    end: Option<Result<Option<Box<Trailers>>, StreamError>>,
}

impl RecvBody {
    pub fn new(stream: RecvStream) -> Self {
        let end = stream.is_end_stream().then_some(Ok(None));
        Self { stream, queue: VecDeque::new(), in_transit: 0, held: 0, end }
    }

    pub fn held(&self) -> usize {
        self.held + self.trailer_bytes()
    }

    /// The memory of trailers that wait behind data. No window bounds it.
    pub fn trailer_bytes(&self) -> usize {
        if let Some(Ok(Some(trailers))) = &self.end { memory_of(&trailers.fields) } else { 0 }
    }

    /// Ends the body with an error in place of its trailers.
    pub fn fail(&mut self, error: StreamError) {
        self.end = Some(Err(error));
    }

    /// Whether more is still to arrive.
    pub fn is_open(&self) -> bool {
        self.end.is_none()
    }

    /// Takes what h2 has received. To be called each time the task wakes, also while the sink is blocked.
    pub fn receive(&mut self, cx: &mut Context<'_>) {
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
        if sent > 0 {
            // It fails only for more than was received.
            let _ = self.stream.flow_control().release_capacity(sent);
        }
        self.receive(cx);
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
