//! HTTP messages as the proxy passes them from one connection to another, whatever the version on either side.

mod error;
mod grpc;
mod header_case;
mod list;
mod memory;
mod trace_parent;
mod verbatim;

use bytes::Bytes;
pub use error::{Malformed, StreamError};
pub use grpc::{
    GRPC_STATUS, GRPC_TIMEOUT, GrpcStatus, grpc_frame, grpc_message, is_grpc, is_grpc_web, parse_grpc_timeout,
};
pub use header_case::{HeaderCase, Names, line_with_value};
use http::{HeaderMap, HeaderName, Response, StatusCode, request, response};
pub use list::{lists, tokens};
pub use memory::memory_of;
pub use trace_parent::{TRACEPARENT, TRACESTATE, TraceParent};
pub use verbatim::Verbatim;

/// The HTTP version spoken to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpVersion {
    Http1,
    Http2,
    /// The caller speaks HTTP/2, and the backend's port does not say what it speaks. A backend that turns out not to
    /// speak HTTP/2 gets HTTP/1.1.
    PreferHttp2,
}

/// The size of the body that follows a head. It decides the framing on the next hop, whatever the fields say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyLength {
    /// The message ends with its head.
    Empty,
    Known(u64),
    Unknown,
}

#[derive(Clone, Debug)]
pub struct RequestHead {
    pub parts: request::Parts,
    pub case: HeaderCase,
    pub length: BodyLength,
}

#[derive(Debug)]
pub struct ResponseHead {
    pub parts: response::Parts,
    pub case: HeaderCase,
    pub length: BodyLength,
    /// If set, the received fields are these lines of `case`, and `parts` has only those that were added since.
    pub verbatim: Option<Verbatim>,
}

impl ResponseHead {
    /// Boxed, because it is moved many times.
    #[inline]
    pub fn new(response: Response<()>, length: BodyLength) -> Box<Self> {
        Box::new(Self { parts: response.into_parts().0, case: HeaderCase::default(), length, verbatim: None })
    }

    /// Whether the final response is still to come.
    pub fn is_interim(&self) -> bool {
        self.parts.status.is_informational() && !self.switches_protocols()
    }

    pub fn switches_protocols(&self) -> bool {
        self.parts.status == StatusCode::SWITCHING_PROTOCOLS
    }
}

/// A piece of a body. The end comes with the last data where it is known by then, so that both leave in one write.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub data: Bytes,
    pub end: bool,
    /// Only at the end.
    pub trailers: Option<Box<Trailers>>,
}

impl Frame {
    pub fn data(data: Bytes) -> Self {
        Self { data, end: false, trailers: None }
    }

    pub fn last(data: Bytes) -> Self {
        Self { data, end: true, trailers: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Trailers {
    pub fields: HeaderMap,
    pub case: HeaderCase,
}

/// Whether a field belongs to one connection, and so must not be passed to the next (RFC 9110, 7.6.1).
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(name.as_str(), "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}
