//! Sockets and the bytes on them, on the client's side and the backend's alike.

mod inbox;
mod list;
mod outbox;
mod spelling;
#[cfg(test)]
mod tests;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

pub use inbox::poll_append;
pub use list::tokens;
use outbox::Outbox;
pub use outbox::send_outboxes;
pub use spelling::{Follows, Listener, Speller, Spelling};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;

use crate::limits::Permit;

/// A TCP stream that counts against a quota, and whose small writes go through an outbox.
pub struct Wire {
    reader: OwnedReadHalf,
    outbox: Rc<Outbox>,
}

impl Wire {
    pub fn new(stream: TcpStream, permit: Permit) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader, outbox: Outbox::new(writer, permit) }
    }

    pub fn tcp(&self) -> &TcpStream {
        self.reader.as_ref()
    }

    /// Says that it is about to be dropped, and that the peer will send no more.
    pub fn wind_up(&self) {
        self.outbox.last.set(true);
    }

    /// Lets `write` add to the outbox, however much that holds. It is for one head at a time, whose size has a limit.
    pub fn post<T>(&self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.outbox.post(write)
    }

    /// Says that nothing more is about to be written.
    pub fn hurry(&self) {
        self.outbox.hurry();
    }

    fn poll_empty(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.try_send() {
            ready!(self.tcp().poll_write_ready(cx))?;
        }
        Poll::Ready(self.outbox.check())
    }
}

impl AsyncRead for Wire {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.outbox.check()?;
        if let Some(length) = self.outbox.add(parts) {
            return Poll::Ready(Ok(length));
        }
        ready!(self.poll_empty(cx))?;
        loop {
            ready!(self.tcp().poll_write_ready(cx))?;
            match self.tcp().try_write_vectored(parts) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is in the outbox needs nothing more from the caller.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_empty(cx))?;
        Poll::Ready(socket2::SockRef::from(self.tcp()).shutdown(std::net::Shutdown::Write))
    }
}
