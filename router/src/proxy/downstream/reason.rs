//! Why a client's connection ended, for the debug log.

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("the client closed it")]
    ClientClosed,
    /// HTTP/1 ends this way, whichever side asked for it.
    #[error("it can carry no further request")]
    NoMoreRequests,
    #[error("its socket failed")]
    Broken,
    #[error("it was idle for too long")]
    IdleTimeout,
    #[error("the client stopped reading")]
    Stalled,
    #[error("it was idle, and its caller needs the memory")]
    Evicted,
    #[error("its caller has no memory left")]
    NoMemory,
    #[error("its listener is draining")]
    Draining,
    #[error("its listener is gone")]
    ListenerGone,
    #[error("its PROXY header was refused")]
    ProxyHeader,
    #[error("its TLS handshake failed or timed out")]
    TlsHandshake,
    #[error("its HTTP/2 handshake failed or timed out")]
    Http2Handshake,
    #[error("HTTP/2 failed on it")]
    Http2Error,
    #[error("its stream has ended")]
    StreamEnded,
    #[error("its request was refused")]
    Refused,
    #[error("its response was cut")]
    ResponseCut,
}
