//! The socket of an HTTP/1.1 backend connection, with a note of the heads that cross it.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http::{Request, request};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::wire::{Listener, Speller, Wire};

#[derive(Default)]
pub struct Heads {
    pub request: Speller,
    pub response: Listener,
}

impl Heads {
    /// Reads back the request head that was last written. hyper consumes a head as it sends it, and a copy made
    /// ahead would cost every request for the sake of the few that are sent again.
    pub fn last_request(&self) -> Option<request::Parts> {
        let bytes = self.request.last_head()?;
        let mut fields = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', bytes).count()];
        let mut parsed = httparse::Request::new(&mut fields);
        parsed.parse(bytes).ok().filter(httparse::Status::is_complete)?;
        let start = Request::builder().method(parsed.method?).uri(parsed.path?);
        let request = parsed.headers.iter().fold(start, |request, field| request.header(field.name, field.value));
        Some(request.body(()).ok()?.into_parts().0)
    }
}

pub struct Line {
    pub wire: Wire,
    pub heads: Rc<RefCell<Heads>>,
}

impl AsyncRead for Line {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.wire).poll_read(cx, buffer))?;
        self.heads.borrow_mut().response.hear_response(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Line {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { wire, heads } = self.get_mut();
        heads.borrow_mut().request.write(parts, |parts| Pin::new(wire).poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_shutdown(cx)
    }
}
