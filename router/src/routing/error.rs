//! Maps each error to the response that the client gets.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::protocol::message::{GRPC_STATUS, GrpcStatus, Malformed};
use crate::routing::FilterError;

/// Names the reason on every error that the router answers itself.
const ERROR_HEADER: HeaderName = HeaderName::from_static("nodeway-error");

macro_rules! reasons {
    ($($variant:ident = $name:literal, $status:ident, $text:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $($variant),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$status),* }
            }

            fn text(self) -> &'static str {
                match self { $(Self::$variant => concat!("nodeway: ", $text, "\n")),* }
            }
        }
    };
}

reasons! {
    BadRequest = "bad-request", BAD_REQUEST, "the request is malformed or ambiguous";
    AmbiguousPath = "ambiguous-path", BAD_REQUEST, "a backend could read the path as one that is guarded";
    NoRoute = "no-route", NOT_FOUND, "no rule matches the request";
    Connect = "connect-not-allowed", METHOD_NOT_ALLOWED, "CONNECT is not served";
    HeadTimeout = "head-timeout", REQUEST_TIMEOUT, "the request head came too slowly";
    BodyTimeout = "body-timeout", REQUEST_TIMEOUT, "the request body paused for longer than the rule allows";
    BodyTooLarge = "body-too-large", PAYLOAD_TOO_LARGE, "the request body is larger than the rule allows";
    TargetTooLong = "target-too-long", URI_TOO_LONG, "the request target is too long";
    Misdirected = "misdirected", MISDIRECTED_REQUEST, "Host and TLS SNI select different listeners; open a new connection";
    TooManyRequests = "too-many-requests", TOO_MANY_REQUESTS, "the rule's rate limit is reached";
    HeadTooLarge = "head-too-large", REQUEST_HEADER_FIELDS_TOO_LARGE, "the request head is too large or has too many fields";
    Unresolved = "unresolved-backend", INTERNAL_SERVER_ERROR, "the rule's backend cannot be resolved";
    AuthFailed = "auth-failed", INTERNAL_SERVER_ERROR, "the rule's auth server gave no usable answer";
    Encoding = "unknown-transfer-encoding", NOT_IMPLEMENTED, "chunked is the only transfer encoding served";
    BackendFailed = "backend-failed", BAD_GATEWAY, "the backend closed the connection or gave no valid response";
    BackendTls = "backend-tls", BAD_GATEWAY, "no TLS connection to the backend could be made";
    NoEndpoint = "no-endpoint", SERVICE_UNAVAILABLE, "the backend has no ready pod";
    ConnectFailed = "connect-failed", SERVICE_UNAVAILABLE, "no pod of the backend accepted a connection";
    ConnectionLimit = "connection-limit", SERVICE_UNAVAILABLE, "this caller has too many open connections";
    MemoryLimit = "memory-limit", SERVICE_UNAVAILABLE, "the router has no memory to spare for this caller";
    UnreadLimit = "unread-limit", SERVICE_UNAVAILABLE, "this caller has left too many responses unread";
    RateLimit = "rate-limit", SERVICE_UNAVAILABLE, "the rule's rate limit is reached";
    ConcurrencyLimit = "concurrency-limit", SERVICE_UNAVAILABLE, "this client has too many requests open on the route";
    RetryBudget = "retry-budget", SERVICE_UNAVAILABLE, "the request failed, and its backend's retry budget is used up";
    Timeout = "timeout", GATEWAY_TIMEOUT, "the backend did not answer within the rule's timeout";
}

impl Reason {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Failure {
        Failure { reason: self, detail: detail.into() }
    }

    pub fn response(self, grpc: bool) -> Response<Bytes> {
        if grpc {
            let mut response = Response::new(Bytes::new());
            *response.headers_mut() = self.grpc_trailers();
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            return response;
        }
        let mut response = Response::new(Bytes::from_static(self.text().as_bytes()));
        let headers = response.headers_mut();
        headers.insert(ERROR_HEADER, HeaderValue::from_static(self.name()));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        headers.insert(CONTENT_LENGTH, self.text().len().into());
        // Close after an ambiguous request, so that the bytes after it are not read as another request.
        if matches!(self, Self::BadRequest | Self::Connect | Self::Encoding) {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        *response.status_mut() = self.status();
        response
    }

    /// The fields that end a gRPC call with this error.
    pub fn grpc_trailers(self) -> HeaderMap {
        let mut fields = HeaderMap::new();
        fields.insert(ERROR_HEADER, HeaderValue::from_static(self.name()));
        fields.insert(GRPC_STATUS, u16::from(self.grpc_status().code()).into());
        fields.insert("grpc-message", HeaderValue::from_static(self.text().trim_end()));
        fields
    }

    fn grpc_status(self) -> GrpcStatus {
        match self {
            Self::NoRoute => GrpcStatus::UNIMPLEMENTED,
            Self::Timeout | Self::BodyTimeout => GrpcStatus::DEADLINE_EXCEEDED,
            Self::HeadTooLarge | Self::BodyTooLarge | Self::TooManyRequests => GrpcStatus::RESOURCE_EXHAUSTED,
            Self::BadRequest | Self::AmbiguousPath | Self::TargetTooLong => GrpcStatus::INTERNAL,
            _ => GrpcStatus::UNAVAILABLE,
        }
    }

    /// The whole response for a connection on which no request could be read.
    pub fn raw_http1_response(self) -> String {
        let status = self.status();
        let name = self.name();
        let text = self.text();
        let fields = format!("content-type: text/plain\r\ncontent-length: {}\r\nconnection: close", text.len());
        format!("HTTP/1.1 {status}\r\n{ERROR_HEADER}: {name}\r\n{fields}\r\n\r\n{text}")
    }
}

pub struct Failure {
    pub reason: Reason,
    /// Only for the log, since it may name addresses and objects. It holds nothing of the request.
    pub detail: Cow<'static, str>,
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        reason.because(reason.text().trim_start_matches("nodeway: ").trim_end())
    }
}

impl From<Malformed> for Failure {
    fn from(error: Malformed) -> Self {
        let reason = match error {
            Malformed::TooLarge => Reason::HeadTooLarge,
            Malformed::TargetTooLong => Reason::TargetTooLong,
            Malformed::Syntax(_) | Malformed::Target | Malformed::Length | Malformed::Chunk => Reason::BadRequest,
        };
        reason.because(error.to_string())
    }
}

impl From<FilterError> for Failure {
    fn from(error: FilterError) -> Self {
        let reason = match error {
            FilterError::TargetTooLong => Reason::TargetTooLong,
            FilterError::TooManyFields => Reason::HeadTooLarge,
            FilterError::NoPath | FilterError::NoHost => Reason::BadRequest,
        };
        reason.because(error.to_string())
    }
}
