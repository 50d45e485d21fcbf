//! Why a client's connection ended, for the debug log.

use std::fmt;

#[derive(Clone, Copy, Debug)]
pub enum CloseReason {
    ClientClosed,
    /// HTTP/1 ends this way, whichever side asked for it.
    NoMoreRequests,
    Broken,
    IdleTimeout,
    Stalled,
    /// Idle, while the same caller's new connections wait for memory.
    Evicted,
    NoMemory,
    Draining,
    ListenerGone,
    ProxyHeader,
    TlsHandshake,
    Http2Handshake,
    Http2Error,
    Refused,
    ResponseCut,
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ClientClosed => "the client closed it",
            Self::NoMoreRequests => "it can carry no further request",
            Self::Broken => "its socket failed",
            Self::IdleTimeout => "it was idle for too long",
            Self::Stalled => "the client stopped reading",
            Self::Evicted => "it was idle, and its caller needs the memory",
            Self::NoMemory => "its caller has no memory left",
            Self::Draining => "its listener is draining",
            Self::ListenerGone => "its listener is gone",
            Self::ProxyHeader => "its PROXY header was refused",
            Self::TlsHandshake => "its TLS handshake failed or timed out",
            Self::Http2Handshake => "its HTTP/2 handshake failed or timed out",
            Self::Http2Error => "HTTP/2 failed on it",
            Self::Refused => "its request was refused",
            Self::ResponseCut => "its response was cut",
        })
    }
}
