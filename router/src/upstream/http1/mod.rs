//! One HTTP/1.1 connection to a backend. It has no task: the request that holds it polls it.
//!
//! hyper's client is not used here. It passes each request, response and piece of a body through a channel, which
//! alone keeps a proxy from costing less than HAProxy. httparse does the parsing, as it does inside hyper.

mod request;
mod response;

use std::future::poll_fn;
use std::io::ErrorKind;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Response};
use hyper::body::{Frame, SizeHint};
use request::{Halt, Sender};
use response::{HeadLimits, Reader};

use super::{BoxError, SendError, Upload};
use crate::limits::Limits;
use crate::wire::{Spelling, Wire, poll_append};

pub struct Connection {
    wire: Wire,
    /// Read from the socket, and not yet taken by the reader.
    unread: Bytes,
    reader: Reader,
    /// The request's body, until it is written whole.
    sender: Option<Box<Sender>>,
    /// No request has asked to close it, or been cut short.
    reusable: bool,
    spelling: Spelling,
}

/// A connection that has switched protocols, with the bytes that followed the 101.
pub struct Upgraded {
    pub wire: Wire,
    pub early: Bytes,
}

impl Connection {
    pub fn over(wire: Wire, limits: &Limits) -> Box<Self> {
        let limits = HeadLimits { bytes: limits.max_head_bytes as usize, fields: limits.max_fields as usize };
        Box::new(Self {
            wire,
            unread: Bytes::new(),
            reader: Reader::new(limits),
            sender: None,
            reusable: true,
            spelling: Spelling::default(),
        })
    }

    /// Whether it is open and between requests, as far as the kernel has told us. Bytes that nobody asked for would
    /// be taken for the next response, so they rule it out.
    pub fn is_ready(&self) -> bool {
        let is_silent = || self.wire.tcp().try_read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.reusable && self.reader.may_go_on() && self.sender.is_none() && self.unread.is_empty() && is_silent()
    }

    pub fn has_responded(&self) -> bool {
        self.reader.is_done()
    }

    pub fn is_uploading(&self) -> bool {
        self.sender.is_some()
    }

    /// The head goes out by itself, and the body while the response is polled.
    pub fn send(&mut self, head: &http::request::Parts, spelling: &Spelling, body: Upload) {
        self.sender = Sender::of(head, body);
        let framing = self.sender.as_deref().map(Sender::framing);
        self.reusable &= self.wire.post(|bytes| request::write_head(bytes, head, spelling, framing));
        if framing.is_none() {
            self.wire.hurry();
        }
        self.reader.expect(head.method == Method::HEAD);
    }

    pub fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<Response<()>, SendError>> {
        self.upload(cx).map_err(|_| SendError::Client)?;
        loop {
            if let Some((response, bytes)) = self.reader.head(&mut self.unread).map_err(SendError::broken)? {
                self.spelling = bytes.into();
                return Poll::Ready(Ok(response));
            }
            if ready!(poll_append(&mut self.wire, cx, &mut self.unread)).map_err(SendError::broken)? == 0 {
                return Poll::Ready(Err(SendError::broken("it closed the connection before a whole response head")));
            }
        }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.upload(cx)?;
        loop {
            let frame = self.reader.frame(&mut self.unread)?;
            if frame.is_some() || self.reader.is_done() {
                return Poll::Ready(frame.map(Ok));
            }
            if ready!(poll_append(&mut self.wire, cx, &mut self.unread))? == 0 {
                self.reader.end_of_stream()?;
            }
        }
    }

    /// Of what is left of the response's body.
    pub fn size_hint(&self) -> SizeHint {
        self.reader.remaining().map(SizeHint::with_exact).unwrap_or_default()
    }

    /// How the backend spelt the response's field names.
    pub fn take_spelling(&mut self) -> Spelling {
        std::mem::take(&mut self.spelling)
    }

    /// Sends as much of the request's body as can go now. It fails only if the body itself does: a backend that stops
    /// reading may have answered first, and that answer is still to be read.
    fn upload(&mut self, cx: &mut Context<'_>) -> Result<(), BoxError> {
        let Some(sender) = &mut self.sender else { return Ok(()) };
        let Poll::Ready(outcome) = sender.poll_send(cx, &mut self.wire) else { return Ok(()) };
        self.sender = None;
        self.reusable &= outcome.is_ok();
        if let Err(Halt::Body(error)) = outcome { Err(error) } else { Ok(()) }
    }

    /// Sends the rest of a request that has been answered whole, unless the backend closes or says more.
    pub async fn finish(&mut self) {
        poll_fn(|cx| {
            if self.upload(cx).is_ok() && self.is_uploading() {
                let _ = ready!(poll_append(&mut self.wire, cx, &mut self.unread));
            }
            Poll::Ready(())
        })
        .await;
    }

    /// `None` if the request's body failed.
    pub async fn into_upgraded(mut self: Box<Self>) -> Option<Upgraded> {
        if let Some(sender) = &mut self.sender {
            poll_fn(|cx| sender.poll_send(cx, &mut self.wire)).await.ok()?;
        }
        Some(Upgraded { wire: self.wire, early: self.unread })
    }
}
