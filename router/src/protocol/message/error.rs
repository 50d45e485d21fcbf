//! Why a message did not arrive, or did not leave, whole.

use std::io;

/// An HTTP/1 message that cannot be read with certainty. The text holds nothing of the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("{0}")]
    Syntax(#[from] httparse::Error),
    #[error("too many fields, or too large a head or trailer")]
    TooLarge,
    #[error("invalid request target")]
    Target,
    #[error("the request target is too long")]
    TargetTooLong,
    #[error("invalid or conflicting Content-Length or Transfer-Encoding")]
    Length,
    #[error("invalid chunk")]
    Chunk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("the connection was closed before the end of the message")]
    Eof,
    #[error("{0}")]
    Io(io::ErrorKind),
    #[error("malformed HTTP/1 message: {0}")]
    Malformed(#[from] Malformed),
    /// By the peer's RST_STREAM.
    #[error("the HTTP/2 stream was reset with {0:?}")]
    Reset(h2::Reason),
    /// The peer broke the rules of HTTP/2, or sent GOAWAY with an error.
    #[error("HTTP/2 error {0:?}")]
    Protocol(h2::Reason),
    /// The request can safely be sent again.
    #[error("the backend refused the HTTP/2 stream, or closed before the request was sent")]
    Unprocessed,
    #[error("the rule's timeout passed")]
    Timeout,
    #[error("the request body is larger than the rule allows")]
    TooLarge,
}

impl From<io::Error> for StreamError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Eof,
            kind => Self::Io(kind),
        }
    }
}

impl From<h2::Error> for StreamError {
    fn from(error: h2::Error) -> Self {
        match (error.reason(), error.get_io()) {
            (Some(reason), _) if error.is_reset() && error.is_remote() => Self::Reset(reason),
            (Some(reason), _) => Self::Protocol(reason),
            (None, Some(io)) => Self::Io(io.kind()),
            (None, None) => Self::Protocol(h2::Reason::INTERNAL_ERROR),
        }
    }
}
