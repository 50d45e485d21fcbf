//! One HTTP/1.1 connection to a backend.

use std::io::ErrorKind;

use bytes::Bytes;

use crate::limits::Limits;
use crate::wire::Wire;
use crate::wire::http1::{Reader, Writer};

pub struct Connection {
    pub(super) wire: Wire,
    pub(super) reader: Reader,
    pub(super) writer: Writer,
    /// It has answered a second request, which shows that the backend keeps connections open.
    pub(super) proven: bool,
    /// It has answered a request.
    pub(super) used: bool,
    /// The HTTP/1 client connection whose request it carried last.
    pub(super) last_client: Option<u64>,
}

impl Connection {
    pub fn over(wire: Wire, limits: &Limits) -> Box<Self> {
        let (reader, writer) = (Reader::new(limits, Bytes::new()), Writer::default());
        Box::new(Self { wire, reader, writer, proven: false, used: false, last_client: None })
    }

    /// Whether it is open and has nothing to read, as far as the kernel has reported. Bytes that no request asked for
    /// would be taken for the next response.
    pub(super) fn is_silent(&self) -> bool {
        self.wire.tcp().try_read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}
