//! A request body on its way to the backend, and the recording that lets it be sent again.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::proxy::connection::InFlight;
use crate::upstream::{BoxError, Upload};

/// A request is not sent again once more of its body than this has gone out.
const MAX_RECORDED: usize = 64 * 1024;

pub type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

pub fn copy_of(frame: &Frame<Bytes>) -> Frame<Bytes> {
    match frame.trailers_ref() {
        Some(trailers) => Frame::trailers(trailers.clone()),
        // A slice would keep the whole of hyper's read buffer alive, whatever its own size.
        None => Frame::data(frame.data_ref().map(|data| Bytes::copy_from_slice(data)).unwrap_or_default()),
    }
}

/// The memory that a kept frame takes.
pub fn weight(frame: &Frame<Bytes>) -> usize {
    size_of::<Frame<Bytes>>() + frame.data_ref().map_or(0, Bytes::len)
}

/// The client's body, which may still be coming after the response has ended.
struct FromClient {
    body: Incoming,
    _in_flight: InFlight,
}

pub fn from_client(body: Incoming, client: &InFlight) -> Upload {
    match body.is_end_stream() {
        true => Upload::default(),
        false => Upload::new(FromClient { body, _in_flight: client.clone() }),
    }
}

impl Body for FromClient {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.body).poll_frame(cx).map_err(BoxError::from)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

struct Tape {
    source: Upload,
    length: SizeHint,
    frames: Vec<Frame<Bytes>>,
    bytes: usize,
    /// Holds everything that was read from the source.
    whole: bool,
    /// Only the latest playback may read: an abandoned attempt must not take frames from the next.
    playback: u32,
}

/// Streams a body while keeping its start. Without a body there is nothing to keep.
pub struct Recording(Option<Rc<RefCell<Tape>>>);

impl Recording {
    pub fn of(source: Upload) -> Self {
        Self((!source.is_end_stream()).then(|| {
            let length = source.size_hint();
            Rc::new(RefCell::new(Tape { source, length, frames: Vec::new(), bytes: 0, whole: true, playback: 0 }))
        }))
    }

    /// Whether it can be played again. If so the current playback is stopped, so that this stays true.
    pub fn hold(&self) -> bool {
        self.0.as_ref().is_none_or(|tape| {
            let mut tape = tape.borrow_mut();
            tape.playback += u32::from(tape.whole);
            tape.whole
        })
    }

    /// The body from its start, unless too much of it has gone by.
    pub fn play(&self) -> Option<Upload> {
        let Some(shared) = &self.0 else { return Some(Upload::default()) };
        self.hold()
            .then(|| Upload::new(Playback { tape: shared.clone(), number: shared.borrow().playback, next: 0, sent: 0 }))
    }
}

struct Playback {
    tape: Rc<RefCell<Tape>>,
    number: u32,
    /// The recorded frame to send next.
    next: usize,
    sent: u64,
}

impl Playback {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Polled {
        let mut tape = self.tape.borrow_mut();
        if tape.playback != self.number {
            return Poll::Ready(Some(Err("the request was sent again".into())));
        }
        if let Some(frame) = tape.frames.get(self.next) {
            self.next += 1;
            return Poll::Ready(Some(Ok(copy_of(frame))));
        }
        let frame = ready!(Pin::new(&mut tape.source).poll_frame(cx));
        match &frame {
            Some(Ok(frame)) if tape.whole && tape.bytes < MAX_RECORDED && weight(frame) <= 2 * MAX_RECORDED => {
                tape.bytes += weight(frame);
                tape.frames.push(copy_of(frame));
                self.next += 1;
            }
            Some(_) => (tape.whole, tape.frames) = (false, Vec::new()),
            None => {}
        }
        Poll::Ready(frame)
    }
}

impl Body for Playback {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(self.poll_next(cx));
        self.sent += frame.iter().flatten().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum::<u64>();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let tape = self.tape.borrow();
        tape.playback == self.number && self.next >= tape.frames.len() && tape.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.tape.borrow().length.exact();
        length.map(|length| SizeHint::with_exact(length.saturating_sub(self.sent))).unwrap_or_default()
    }
}
