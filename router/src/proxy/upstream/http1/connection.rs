//! One HTTP/1.1 connection to a backend.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::{Pin, pin};
use std::task::{Context, Waker};

use bytes::Bytes;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::task::coop::unconstrained;

use crate::proxy::limits::Limits;
use crate::proxy::wire::Transport;
use crate::proxy::wire::http1::{Reader, Writer};

pub struct Connection {
    pub(super) wire: Transport,
    pub(super) reader: Reader,
    pub(super) writer: Writer,
    pub(super) responses: u64,
    /// The HTTP/1 client connection whose request it carried last.
    pub(super) last_client: Option<u64>,
}

impl Connection {
    pub fn over(wire: Transport, limits: &Limits) -> Box<Self> {
        let reader = Reader::new(limits, Bytes::new());
        Box::new(Self { wire, reader, writer: Writer::default(), responses: 0, last_client: None })
    }

    /// Whether it is open and has nothing to read, as far as the kernel has reported. Bytes that no request asked for
    /// would be taken for the next response.
    pub(super) fn is_silent(&mut self) -> bool {
        // Unlike a poll, this registers no waker, which the request would replace at once.
        if let Transport::Plain(wire) = &self.wire {
            return wire.tcp().try_read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        }
        let read = poll_fn(|cx| Pin::new(&mut self.wire).poll_read(cx, &mut ReadBuf::new(&mut [0])));
        // A task that has used up its turn would otherwise find every socket silent.
        pin!(unconstrained(read)).poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }
}
