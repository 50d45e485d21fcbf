//! Brings request heads of either HTTP version into one form, and refuses those that are ambiguous.

use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION};
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderValue, Method, Version, request};

use super::headers::{is_forwarded_field, is_plainly_framed, names_login_scheme};
use crate::protocol::http1::HeadLimits;
use crate::protocol::message::{is_grpc, is_hop_by_hop};
use crate::routing::error::{Failure, Reason};

/// What one pass over a request's fields found. Most requests need no further pass.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub http2: bool,
    pub grpc: bool,
    /// It carries one step of a login that authenticates the whole connection.
    pub has_login: bool,
    pub(super) has_origin: bool,
    pub(super) hop_by_hop: bool,
    /// It has a field in which a proxy says who the client is.
    pub(super) has_forwarded_fields: bool,
}

/// Leaves the request with an origin-form target and its authority in one Host field, or refuses it.
/// `limits` apply only to HTTP/2: an HTTP/1.1 head was measured as it was read.
pub fn normalize(head: &mut request::Parts, limits: Option<HeadLimits>) -> Result<RequestFlags, Failure> {
    let mut flags = RequestFlags { http2: head.version == Version::HTTP_2, ..RequestFlags::default() };
    let mut hosts = 0;
    let mut cookies = 0;
    for (name, value) in &head.headers {
        match name.as_str() {
            "host" if value.as_bytes().iter().all(is_authority_byte) => hosts += 1,
            "host" => return Err(Reason::BadRequest.because("the Host field is not a host")),
            "cookie" => cookies += 1,
            "authorization" | "proxy-authorization" => flags.has_login |= names_login_scheme(value.as_bytes()),
            "origin" => flags.has_origin = true,
            "content-type" => flags.grpc = flags.http2 && is_grpc(value),
            _ if is_hop_by_hop(name) => flags.hop_by_hop = true,
            _ => flags.has_forwarded_fields |= is_forwarded_field(name),
        }
    }
    if flags.http2 && limits.is_some_and(|limits| is_too_large(head, cookies, limits)) {
        return Err(Reason::HeadTooLarge.into());
    }
    if head.method == Method::CONNECT {
        return Err(Reason::Connect.into());
    }
    if hosts > 1 {
        return Err(Reason::BadRequest.because("the request has several Host fields"));
    }
    if flags.hop_by_hop && !is_plainly_framed(&head.headers) {
        return Err(Reason::Encoding.into());
    }
    if head.uri.authority().is_some() {
        move_authority_to_host(head)?;
    } else if hosts == 0 && head.version != Version::HTTP_10 {
        return Err(Reason::BadRequest.because("the request has no Host field"));
    }
    if !(head.uri.path().starts_with('/') || head.method == Method::OPTIONS && head.uri == "*") {
        return Err(Reason::BadRequest.because("the request target is not a path"));
    }
    crate::routing::resolve_dot_segments(&mut head.uri);
    Ok(flags)
}

pub fn has_login(headers: &HeaderMap) -> bool {
    let mut credentials = [AUTHORIZATION, PROXY_AUTHORIZATION].into_iter().flat_map(|name| headers.get_all(name));
    credentials.any(|value| names_login_scheme(value.as_bytes()))
}

fn is_authority_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-:_[]~%!$&'()*+;=".contains(byte)
}

/// Measures an HTTP/2 head as it would be written in HTTP/1.1, where its cookies are one field.
fn is_too_large(head: &request::Parts, cookies: usize, limits: HeadLimits) -> bool {
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let host = head.uri.authority().map_or(0, |host| host.as_str().len() + "host: \r\n".len());
    let line = head.method.as_str().len() + target + "  HTTP/1.1\r\n\r\n".len();
    let fields: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    line + host + fields > limits.bytes || head.headers.len() - cookies.saturating_sub(1) > limits.fields
}

fn move_authority_to_host(head: &mut request::Parts) -> Result<(), Failure> {
    let target = std::mem::take(&mut head.uri).into_parts();
    let authority = target.authority.as_ref().map_or("", Authority::as_str);
    let host = HeaderValue::from_str(authority).ok().filter(|host| host.as_bytes().iter().all(is_authority_byte));
    let (Some(host), Some(mut path)) = (host, target.path_and_query) else {
        return Err(Reason::BadRequest.because("the request target has a bad host, or no path"));
    };
    // In HTTP/1.1 the target overrides Host (RFC 9112, 3.2.2). In HTTP/2 they must agree (RFC 9113, 8.3.1).
    let replaced = head.headers.insert(HOST, host);
    if head.version == Version::HTTP_2
        && replaced.is_some_and(|other| !other.as_bytes().eq_ignore_ascii_case(authority.as_bytes()))
    {
        return Err(Reason::BadRequest.because(":authority and Host differ"));
    }
    if path.as_str().starts_with('?') {
        path = PathAndQuery::try_from(format!("/{}", path.as_str())).map_err(|_| Reason::BadRequest)?;
    }
    head.uri = path.into();
    Ok(())
}

/// Whether an error is to be reported as a gRPC status, for a head that [`normalize`] refused.
pub fn speaks_grpc(head: &request::Parts) -> bool {
    head.version == Version::HTTP_2 && head.headers.get(CONTENT_TYPE).is_some_and(is_grpc)
}
