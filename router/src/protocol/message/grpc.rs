//! What gRPC adds to HTTP: its content types, its statuses and its deadline.

use std::time::Duration;

use bytes::Bytes;
use h2::Reason as ResetCode;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, response};

pub const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
pub const GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

pub fn is_grpc(content_type: &HeaderValue) -> bool {
    is_media_type(content_type, "application/grpc")
}

pub fn is_grpc_web(content_type: &HeaderValue) -> bool {
    is_media_type(content_type, "application/grpc-web") || is_media_type(content_type, "application/grpc-web-text")
}

/// A suffix such as `+proto`, or parameters, may follow the name.
fn is_media_type(content_type: &HeaderValue, name: &str) -> bool {
    let Some((start, rest)) = content_type.as_bytes().split_at_checked(name.len()) else { return false };
    start.eq_ignore_ascii_case(name.as_bytes()) && matches!(rest.trim_ascii_start().first(), None | Some(b'+' | b';'))
}

/// The body that carries one message, uncompressed.
pub fn grpc_frame(message: &[u8]) -> Bytes {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into()
}

/// The message of a body that carries exactly one, uncompressed.
pub fn grpc_message(body: &[u8]) -> Option<&[u8]> {
    let (length, message) = body.strip_prefix(&[0])?.split_first_chunk()?;
    (u32::from_be_bytes(*length) as usize == message.len()).then_some(message)
}

/// Reads a `grpc-timeout`: a number, and a letter for its unit.
pub fn parse_grpc_timeout(value: &[u8]) -> Option<Duration> {
    let (unit, digits) = value.split_last()?;
    let count = u64::from(decimal(digits)?);
    match unit {
        b'H' => Some(Duration::from_secs(count * 3600)),
        b'M' => Some(Duration::from_secs(count * 60)),
        b'S' => Some(Duration::from_secs(count)),
        b'm' => Some(Duration::from_millis(count)),
        b'u' => Some(Duration::from_micros(count)),
        b'n' => Some(Duration::from_nanos(count)),
        _ => None,
    }
}

fn decimal(digits: &[u8]) -> Option<u32> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// How a gRPC call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrpcStatus(u8);

impl GrpcStatus {
    pub const OK: Self = Self(0);
    pub const CANCELLED: Self = Self(1);
    pub const UNKNOWN: Self = Self(2);
    pub const DEADLINE_EXCEEDED: Self = Self(4);
    pub const PERMISSION_DENIED: Self = Self(7);
    pub const RESOURCE_EXHAUSTED: Self = Self(8);
    pub const UNIMPLEMENTED: Self = Self(12);
    pub const INTERNAL: Self = Self(13);
    pub const UNAVAILABLE: Self = Self(14);
    pub const DATA_LOSS: Self = Self(15);
    pub const UNAUTHENTICATED: Self = Self(16);

    /// A value that is none of the defined codes is UNKNOWN, as it is for clients.
    pub fn parse(value: &[u8]) -> Self {
        match decimal(value) {
            Some(code @ 0..=16) => Self(code as u8),
            _ => Self::UNKNOWN,
        }
    }

    /// `None` for OK, and for a code that is not defined.
    pub fn error(code: u16) -> Option<Self> {
        (1..=16).contains(&code).then_some(Self(code as u8))
    }

    pub fn in_fields(fields: &HeaderMap) -> Option<Self> {
        fields.get(GRPC_STATUS).map(|value| Self::parse(value.as_bytes()))
    }

    /// The status that a response head states, or that a client makes of its HTTP status. `None` if it is yet to come.
    pub fn in_head(head: &response::Parts) -> Option<Self> {
        Self::in_fields(&head.headers).or(match head.status.as_u16() {
            200 => None,
            400 => Some(Self::INTERNAL),
            401 => Some(Self::UNAUTHENTICATED),
            403 => Some(Self::PERMISSION_DENIED),
            404 => Some(Self::UNIMPLEMENTED),
            429 | 502..=504 => Some(Self::UNAVAILABLE),
            _ => Some(Self::UNKNOWN),
        })
    }

    /// The status that a client makes of a stream that the server has reset.
    pub fn after_reset(code: ResetCode) -> Self {
        match code {
            ResetCode::REFUSED_STREAM => Self::UNAVAILABLE,
            ResetCode::CANCEL => Self::CANCELLED,
            ResetCode::ENHANCE_YOUR_CALM => Self::RESOURCE_EXHAUSTED,
            ResetCode::INADEQUATE_SECURITY => Self::PERMISSION_DENIED,
            _ => Self::INTERNAL,
        }
    }

    pub fn code(self) -> u8 {
        self.0
    }

    pub fn is_server_error(self) -> bool {
        matches!(
            self,
            Self::UNKNOWN
                | Self::DEADLINE_EXCEEDED
                | Self::UNIMPLEMENTED
                | Self::INTERNAL
                | Self::UNAVAILABLE
                | Self::DATA_LOSS
        )
    }

    /// An HTTP status of the class that this error counts in. `None` for OK.
    pub fn error_class(self) -> Option<StatusCode> {
        match self {
            Self::OK => None,
            _ if self.is_server_error() => Some(StatusCode::INTERNAL_SERVER_ERROR),
            _ => Some(StatusCode::BAD_REQUEST),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_statuses_are_server_errors_and_so_is_one_that_cannot_be_read() {
        let is_server_error = |value: &str| GrpcStatus::parse(value.as_bytes()).is_server_error();
        let codes: Vec<_> = (0..=16).filter(|code| is_server_error(&code.to_string())).collect();
        assert_eq!(codes, [2, 4, 12, 13, 14, 15]);
        for value in ["", "17", "256", "-1", "ok", "0 0", "99999999999999999999"] {
            assert_eq!(GrpcStatus::parse(value.as_bytes()), GrpcStatus::UNKNOWN, "{value}");
        }
    }

    #[test]
    fn a_content_type_is_grpc_with_any_suffix_or_parameters() {
        for (content_type, wanted) in [
            ("application/grpc", (true, false)),
            ("Application/GRPC+proto", (true, false)),
            ("application/grpc ; charset=utf-8", (true, false)),
            ("application/grpc-web+json", (false, true)),
            ("application/grpc-web-text", (false, true)),
            ("application/grpcx", (false, false)),
            ("application/", (false, false)),
        ] {
            let value = HeaderValue::from_static(content_type);
            assert_eq!((is_grpc(&value), is_grpc_web(&value)), wanted, "{content_type}");
        }
    }

    #[test]
    fn a_body_must_hold_one_whole_uncompressed_message() {
        assert_eq!(grpc_frame(b"ab"), &b"\0\0\0\0\x02ab"[..]);
        assert_eq!(grpc_message(&grpc_frame(b"ab")), Some(&b"ab"[..]));
        for bad in [&b""[..], b"\0\0\0", b"\x01\0\0\0\x01a", b"\0\0\0\0\x02a", b"\0\0\0\0\x01ab"] {
            assert_eq!(grpc_message(bad), None, "{bad:?}");
        }
    }

    #[test]
    fn a_timeout_needs_a_number_and_a_unit() {
        assert_eq!(parse_grpc_timeout(b"250m"), Some(Duration::from_millis(250)));
        assert_eq!(parse_grpc_timeout(b"2M"), Some(Duration::from_secs(120)));
        for bad in ["", "S", "5", "5s", "-5S", "99999999999H"] {
            assert_eq!(parse_grpc_timeout(bad.as_bytes()), None, "{bad}");
        }
    }
}
