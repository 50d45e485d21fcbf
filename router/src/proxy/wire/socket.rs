//! A TCP connection of the proxy.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;

use super::write_buffer::WriteBuffer;
use crate::proxy::limits::Permit;

/// A TCP stream that counts against a quota, and whose small writes go through a write buffer.
pub struct Wire {
    reader: OwnedReadHalf,
    buffer: Rc<WriteBuffer>,
}

impl Wire {
    pub fn new(stream: TcpStream, permit: Permit) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader, buffer: WriteBuffer::new(writer, permit) }
    }

    pub fn tcp(&self) -> &TcpStream {
        self.reader.as_ref()
    }

    /// Marks the socket as about to be dropped, so that its last bytes share a packet with the FIN.
    pub fn mark_closing(&self) {
        self.buffer.closing.set(true);
    }

    /// Nothing more is about to be written, so the buffer need not wait for the end of the turn.
    pub fn end_of_message(&self) {
        self.buffer.send_if_alone();
    }

    /// The bytes in the write buffer.
    pub fn buffered(&self) -> usize {
        self.buffer.len()
    }

    /// Makes closing the socket send a reset in place of a FIN.
    pub fn reset_on_close(&self) {
        let _ = SockRef::from(self.tcp()).set_linger(Some(Duration::ZERO));
    }

    /// Undoes [`Self::reset_on_close`].
    pub fn close_gracefully(&self) {
        let _ = SockRef::from(self.tcp()).set_linger(None);
    }

    /// Remembers the error of a write that went straight to the socket.
    pub(super) fn note_write<T>(&self, written: io::Result<T>) -> io::Result<T> {
        if let Err(error) = &written {
            self.buffer.fail(error.kind());
        }
        written
    }

    /// Ends the connection, and drops whatever the write buffer still holds.
    pub fn abandon(&self) {
        let _ = SockRef::from(self.tcp()).shutdown(Shutdown::Both);
    }

    /// The events that the kernel has reported so far. It makes no system call.
    pub fn readiness(&self) -> Ready {
        let ready = pin!(self.tcp().ready(Interest::READABLE | Interest::WRITABLE | Interest::ERROR));
        match ready.poll(&mut Context::from_waker(Waker::noop())) {
            _ if self.buffer.check().is_err() => Ready::ERROR,
            Poll::Ready(ready) => ready.unwrap_or(Ready::ERROR),
            Poll::Pending => Ready::EMPTY,
        }
    }

    /// Waits until the socket has taken all of the write buffer.
    pub fn poll_empty(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.buffer.try_send() {
            ready!(self.tcp().poll_write_ready(cx))?;
        }
        Poll::Ready(self.buffer.check())
    }
}

impl AsyncRead for Wire {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buffer))?;
        // The kernel reports a reset only once. If a write got it, a read finds what looks like a proper end.
        if buffer.remaining() == room && self.buffer.was_reset() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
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
        self.buffer.check()?;
        if let Some(length) = self.buffer.add(parts) {
            return Poll::Ready(Ok(length));
        }
        ready!(self.poll_empty(cx))?;
        loop {
            ready!(self.tcp().poll_write_ready(cx))?;
            match self.tcp().try_write_vectored(parts) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(self.note_write(written)),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is in the write buffer needs nothing more from the caller.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_empty(cx))?;
        Poll::Ready(SockRef::from(self.tcp()).shutdown(Shutdown::Write))
    }
}
