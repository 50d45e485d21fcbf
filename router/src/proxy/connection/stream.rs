//! The client's byte stream as hyper sees it: plain or TLS, with the bytes that were read ahead put back in front.

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::client::{Client, Stage};
use crate::wire::{Wire, poll_append};

pub enum Transport {
    Plain(Wire),
    Tls(Box<TlsStream<Wire>>),
}

impl Transport {
    fn wire(&self) -> &Wire {
        match self {
            Self::Plain(wire) => wire,
            Self::Tls(tls) => tls.get_ref().0,
        }
    }
}

macro_rules! on_either {
    ($transport:expr, $method:ident($($argument:expr),*)) => {
        match $transport.get_mut() {
            Transport::Plain(wire) => Pin::new(wire).$method($($argument),*),
            Transport::Tls(tls) => Pin::new(tls).$method($($argument),*),
        }
    };
}

impl AsyncRead for Transport {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        on_either!(self, poll_read(cx, buffer))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_either!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_either!(self, poll_write_vectored(cx, parts))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self, poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self, poll_shutdown(cx))
    }
}

/// Shared, so that the connection's task can look at the socket while hyper owns the stream.
pub struct ClientStream {
    transport: Rc<RefCell<Transport>>,
    unread: Bytes,
    pub client: Rc<Client>,
}

/// A look at the socket from outside hyper.
pub struct Lookout(Rc<RefCell<Transport>>);

impl Lookout {
    pub fn with_tcp<T>(&self, look: impl FnOnce(&TcpStream) -> T) -> T {
        look(self.0.borrow().wire().tcp())
    }

    /// False if the stream needs a longer goodbye than a FIN.
    pub fn wind_up(&self) -> bool {
        let Transport::Plain(wire) = &*self.0.borrow() else { return false };
        wire.wind_up();
        true
    }

    /// Gives up on the client, and on whatever still waits in the outbox for it to read.
    pub fn abandon(&self) {
        let _ = self.with_tcp(|tcp| socket2::SockRef::from(tcp).shutdown(std::net::Shutdown::Both));
    }

    /// How many of `bytes` went out at once.
    pub fn try_write(&self, cx: &mut Context<'_>, bytes: &[u8]) -> usize {
        match Pin::new(&mut *self.0.borrow_mut()).poll_write(cx, bytes) {
            Poll::Ready(Ok(written)) => written,
            _ => 0,
        }
    }
}

impl ClientStream {
    pub fn new(transport: Transport, client: Rc<Client>) -> Self {
        Self { transport: Rc::new(RefCell::new(transport)), unread: Bytes::new(), client }
    }

    pub fn lookout(&self) -> Lookout {
        Lookout(self.transport.clone())
    }

    pub fn unread(&self) -> &[u8] {
        &self.unread
    }

    pub fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    /// Adds to the unread bytes. `None` at the end of the stream.
    pub fn read_ahead(&mut self) -> impl Future<Output = Option<()>> {
        poll_fn(|cx| {
            let read = ready!(poll_append(&mut *self.transport.borrow_mut(), cx, &mut self.unread));
            Poll::Ready(read.ok().filter(|length| *length > 0).map(drop))
        })
    }

    /// Notes progress, and whether output is waiting for the client to read.
    fn writing<T>(&self, write: impl FnOnce(Pin<&mut Transport>) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let written = write(Pin::new(&mut *self.transport.borrow_mut()));
        self.client.write_blocked.set(written.is_pending());
        written
    }

    /// How many of `length` bytes count as written without being sent.
    fn skips(&self, length: usize) -> usize {
        // hyper's own answer to a head that it cannot parse does not say why. Ours follows it.
        if self.client.stage.get() == Stage::ReadingHead {
            return length;
        }
        let skipped = self.client.sent_ahead.get().min(length);
        self.client.sent_ahead.set(self.client.sent_ahead.get() - skipped);
        skipped
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut *self.transport.borrow_mut()).poll_read(cx, buffer))?;
        } else {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread[..length]);
            self.unread.advance(length);
            if self.unread.is_empty() {
                self.unread = Bytes::new();
            }
        }
        self.client.listener.borrow_mut().hear(&buffer.filled()[before..]);
        self.client.active.set(true);
        if self.client.stage.get() == Stage::BetweenRequests {
            self.client.stage.set(Stage::ReadingHead);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.client.speller.borrow_mut().write(parts, |parts| {
            match self.skips(parts.first().map_or(0, |part| part.len())) {
                0 => {
                    let written = ready!(self.writing(|transport| transport.poll_write_vectored(cx, parts)));
                    self.client.active.set(true);
                    Poll::Ready(written)
                }
                skipped => Poll::Ready(Ok(skipped)),
            }
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.writing(|transport| transport.poll_flush(cx)))?;
        // A last response waits, to share its packet with the FIN.
        if !self.client.said_goodbye.get() {
            self.transport.borrow().wire().hurry();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing(|transport| transport.poll_shutdown(cx))
    }
}
