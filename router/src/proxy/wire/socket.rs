//! A TCP connection of the proxy.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;

use super::kernel_buffers::{Direction, KernelBuffers};
use super::sweep;
use super::write_buffer::WriteBuffer;
use crate::proxy::limits::{Budget, Permit};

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

    /// From now on, what the kernel holds in the socket's buffers is charged to `budget`.
    pub fn charge_to(&self, budget: &Budget) {
        match &mut *self.buffer.kernel.borrow_mut() {
            Some(kernel) => kernel.move_to(budget),
            none => {
                *none = Some(KernelBuffers::new(self.tcp(), budget));
                sweep::register(&self.buffer);
            }
        }
    }

    /// Turns keepalive on within a second of [`Self::charge_to`]. That takes four system calls, and many connections
    /// have ended by then.
    pub fn keep_alive_later(&self, keepalive: &'static TcpKeepalive) {
        self.buffer.keepalive.set(Some(keepalive));
    }

    /// For a socket whose buffers have just been emptied.
    pub fn update_charge(&self) {
        if let Some(kernel) = self.buffer.kernel.borrow_mut().as_mut().filter(|kernel| kernel.is_holding()) {
            let _ = kernel.measure(self.tcp());
        }
    }

    pub(super) fn count_read(&self, bytes: usize) {
        self.buffer.count(Direction::Read, bytes);
    }

    /// Marks the socket as about to send its FIN, so that its last bytes share a packet with the FIN.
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

    /// Writes straight to the socket with `send`, once it has room. It counts the bytes, and remembers an error.
    pub(super) fn poll_send(
        &self,
        cx: &mut Context<'_>,
        send: impl Fn() -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.tcp().poll_write_ready(cx))?;
            match self.tcp().try_io(Interest::WRITABLE, &send) {
                Ok(written) => {
                    self.buffer.count(Direction::Written, written);
                    return Poll::Ready(Ok(written));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => {
                    self.buffer.fail(error.kind());
                    return Poll::Ready(Err(error));
                }
            }
        }
    }

    /// Ends the connection, and drops whatever has not been sent.
    pub fn abandon(&self) {
        self.reset_on_close();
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

impl Drop for Wire {
    fn drop(&mut self) {
        let outlasts = self.buffer.kernel.borrow_mut().as_mut().is_some_and(|kernel| kernel.outlasts_close(self.tcp()));
        if !outlasts {
            return;
        }
        // If the socket is too full for the write buffer, the task that sends that keeps it open.
        let is_sent = self.buffer.try_send();
        if is_sent {
            let _ = SockRef::from(self.tcp()).shutdown(Shutdown::Write);
            sweep::close_later(self.buffer.clone());
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buffer))?;
        self.count_read(room - buffer.remaining());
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
        let is_separate = self.buffer.kernel.borrow().as_ref().is_some_and(KernelBuffers::separates_writes);
        let flags = libc::MSG_NOSIGNAL | if is_separate { libc::MSG_EOR } else { 0 };
        self.poll_send(cx, || SockRef::from(self.tcp()).send_vectored_with_flags(parts, flags))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is in the write buffer needs nothing more from the caller.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.mark_closing();
        ready!(self.poll_empty(cx))?;
        Poll::Ready(SockRef::from(self.tcp()).shutdown(Shutdown::Write))
    }
}
