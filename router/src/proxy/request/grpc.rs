//! Follows a gRPC call to the status that its client sees.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Version, request, response};

use crate::protocol::message::{GRPC_TIMEOUT, GrpcStatus, StreamError, is_grpc, is_grpc_web, parse_grpc_timeout};
use crate::proxy::telemetry::CutBy;

pub struct GrpcCall {
    /// Whether a response without a status is an error. It is not in gRPC-Web, which may put the status in the body,
    /// nor over HTTP/1, which may lose the trailers.
    needs_status: bool,
    /// How long the client says that it will wait.
    timeout: Option<Duration>,
    status: Option<GrpcStatus>,
}

impl GrpcCall {
    /// `None` for a request that is neither gRPC nor gRPC-Web.
    pub fn of(head: &request::Parts) -> Option<Self> {
        let content_type = head.headers.get(CONTENT_TYPE).filter(|it| is_grpc(it) || is_grpc_web(it))?;
        Some(Self {
            needs_status: head.version == Version::HTTP_2 && is_grpc(content_type),
            timeout: head.headers.get(GRPC_TIMEOUT).and_then(|value| parse_grpc_timeout(value.as_bytes())),
            status: None,
        })
    }

    pub fn note_head(&mut self, head: &response::Parts) {
        self.status = GrpcStatus::in_head(head);
    }

    pub fn note_trailers(&mut self, trailers: &HeaderMap) {
        self.status = GrpcStatus::in_fields(trailers).or(self.status);
    }

    /// For a call that ended `elapsed` after its start and before its last byte. A status that has come already stays.
    pub fn note_cut(&mut self, by: CutBy, cause: StreamError, elapsed: Duration) {
        // Either side cancels a call at its deadline. The client's clock started earlier, hence the margin.
        let is_overdue = self.timeout.is_some_and(|timeout| elapsed >= timeout - timeout / 10);
        let status = match (by, cause) {
            (CutBy::Timeout, _) => GrpcStatus::DEADLINE_EXCEEDED,
            (CutBy::Client, _) => GrpcStatus::CANCELLED,
            (CutBy::Backend, StreamError::Reset(code)) => GrpcStatus::after_reset(code),
            (CutBy::Backend, _) => GrpcStatus::UNAVAILABLE,
        };
        self.status.get_or_insert(match status {
            GrpcStatus::CANCELLED if is_overdue => GrpcStatus::DEADLINE_EXCEEDED,
            status => status,
        });
    }

    /// The status of a call that has ended, if it is known.
    pub fn status(&self) -> Option<GrpcStatus> {
        self.status.or(self.needs_status.then_some(GrpcStatus::UNKNOWN))
    }
}
