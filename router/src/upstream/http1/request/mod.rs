//! Writes a request.
//!
//! The framing comes from the body alone. Whatever length or coding the head states is replaced, so that no field of
//! a client's or a filter's can make the backend see the request end elsewhere than it does.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use http::header::{self, CONNECTION, CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, request};
use hyper::body::Body;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::upstream::{BoxError, Upload};
use crate::wire::{Spelling, tokens};

/// Fields that frame, route or authorise a message, or describe its content, are no trailers (RFC 9110, 6.5.1).
const NEVER_TRAILERS: [HeaderName; 12] = [
    header::AUTHORIZATION,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::HOST,
    header::MAX_FORWARDS,
    header::SET_COOKIE,
    header::TE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
];

#[derive(Clone, Copy)]
pub enum Framing {
    /// The bytes that are still to come.
    Sized(u64),
    Chunked,
}

/// `framing` is `None` without a body. Returns false if the head asks the backend to close.
pub fn write_head(out: &mut Vec<u8>, head: &request::Parts, spelling: &Spelling, framing: Option<Framing>) -> bool {
    out.extend_from_slice(head.method.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(head.uri.path_and_query().map_or("/", |target| target.as_str()).as_bytes());
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let mut names = spelling.names();
    let mut field = |name: &[u8], value: &[u8]| write_field(out, names.take(name).unwrap_or(name), value);
    let mut digits = itoa::Buffer::new();
    let mut length = match framing {
        Some(Framing::Chunked) => None,
        Some(Framing::Sized(bytes)) => Some(digits.format(bytes)),
        None => Some("0"),
    };
    let mut keeps_alive = true;
    for (name, value) in &head.headers {
        if name == CONTENT_LENGTH {
            length.take().inspect(|length| field(name.as_ref(), length.as_bytes()));
        } else if name != TRANSFER_ENCODING {
            keeps_alive &= name != CONNECTION || !tokens(value.as_bytes()).any(|it| it.eq_ignore_ascii_case(b"close"));
            field(name.as_ref(), value.as_bytes());
        }
    }
    match (framing, length) {
        (Some(Framing::Chunked), _) => field(TRANSFER_ENCODING.as_ref(), b"chunked"),
        (Some(Framing::Sized(_)), Some(length)) => field(CONTENT_LENGTH.as_ref(), length.as_bytes()),
        _ => {}
    }
    out.extend_from_slice(b"\r\n");
    keeps_alive
}

#[inline]
fn write_field(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Why a body was not sent whole.
#[derive(Debug)]
pub enum Halt {
    Body(BoxError),
    /// The backend takes no more.
    Socket,
}

/// A piece of the body, with the framing before and after it.
type Piece = Chain<Chain<Bytes, Bytes>, &'static [u8]>;

fn piece(before: Vec<u8>, data: Bytes, after: &'static [u8]) -> Piece {
    Bytes::from(before).chain(data).chain(after)
}

/// Frames a body and writes it. The end of the framing is written only once the body has ended well.
pub struct Sender {
    /// `None` once its last piece has been framed.
    body: Option<Upload>,
    framing: Framing,
    /// Those that the head announced. No others are sent.
    trailers: Vec<HeaderName>,
    unwritten: Piece,
}

impl Sender {
    /// `None` if there is no body.
    #[inline]
    pub fn of(head: &request::Parts, body: Upload) -> Option<Box<Self>> {
        (!body.is_end_stream()).then(|| Self::new(&head.headers, body))
    }

    fn new(headers: &HeaderMap, body: Upload) -> Box<Self> {
        let framing = body.size_hint().exact().map_or(Framing::Chunked, Framing::Sized);
        let announced = headers.get_all(TRAILER).iter().flat_map(|value| tokens(value.as_bytes()));
        let trailers = announced.filter_map(|name| HeaderName::from_bytes(name).ok());
        Box::new(Self {
            body: (!matches!(framing, Framing::Sized(0))).then_some(body),
            framing,
            trailers: trailers.filter(|name| !NEVER_TRAILERS.contains(name)).collect(),
            unwritten: piece(Vec::new(), Bytes::new(), b""),
        })
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn poll_send(&mut self, cx: &mut Context<'_>, to: &mut (impl AsyncWrite + Unpin)) -> Poll<Result<(), Halt>> {
        loop {
            while self.unwritten.has_remaining() {
                let written = ready!(pin!(to.write_buf(&mut self.unwritten)).poll(cx));
                written.ok().filter(|bytes| *bytes > 0).ok_or(Halt::Socket)?;
            }
            // A piece that is written would still hold on to the buffer that it was read into.
            *self.unwritten.first_mut().last_mut() = Bytes::new();
            let Some(body) = &mut self.body else { return Poll::Ready(Ok(())) };
            let frame = ready!(Pin::new(body).poll_frame(cx)).transpose().map_err(Halt::Body)?;
            self.unwritten = match frame.map(|frame| frame.into_data()) {
                Some(Ok(data)) => self.frame_data(data),
                Some(Err(other)) => self.frame_end(other.trailers_ref()),
                None => self.frame_end(None),
            }
            .ok_or_else(|| Halt::Body("the request's body is not as long as it stated".into()))?;
        }
    }

    fn frame_data(&mut self, data: Bytes) -> Option<Piece> {
        match &mut self.framing {
            Framing::Sized(left) => {
                *left = left.checked_sub(data.len() as u64)?;
                self.body.take_if(|_| *left == 0);
                Some(piece(Vec::new(), data, b""))
            }
            // A chunk of no bytes would end the body.
            Framing::Chunked if data.is_empty() => Some(piece(Vec::new(), data, b"")),
            Framing::Chunked => Some(piece(format!("{:X}\r\n", data.len()).into(), data, b"\r\n")),
        }
    }

    fn frame_end(&mut self, trailers: Option<&HeaderMap>) -> Option<Piece> {
        let Framing::Chunked = self.framing else { return None };
        self.body = None;
        let mut end = b"0\r\n".to_vec();
        for (name, value) in trailers.into_iter().flatten().filter(|(name, _)| self.trailers.contains(name)) {
            write_field(&mut end, name.as_ref(), value.as_bytes());
        }
        Some(piece(end, Bytes::new(), b"\r\n"))
    }
}

#[cfg(test)]
mod tests;
