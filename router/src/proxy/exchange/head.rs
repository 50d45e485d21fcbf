//! Brings heads of either HTTP version into one form, and removes what belongs to a single hop.

use std::net::IpAddr;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, Entry, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, Uri, Version, request};

use crate::limits::Limits;
use crate::proxy::connection::Client;
use crate::proxy::failure::{Failure, Reason};
use crate::upstream::Speak;
use crate::wire;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What one pass over a request's fields found. Most requests need nothing more done to them.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub http2: bool,
    pub grpc: bool,
    pub has_origin: bool,
    hop_by_hop: bool,
    split_cookies: bool,
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(name.as_str(), "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

/// Leaves the request with an origin-form target and its authority in one Host field, or refuses it.
/// `limits` are for HTTP/2 alone: an HTTP/1.1 head was measured as it was read.
pub fn admit(head: &mut request::Parts, limits: Option<&Limits>) -> Result<Traits, Failure> {
    let (mut traits, mut hosts, mut cookies) =
        (Traits { http2: head.version == Version::HTTP_2, ..Traits::default() }, 0, 0);
    for (name, value) in &head.headers {
        match name.as_str() {
            "host" if value.as_bytes().iter().all(is_authority_byte) => hosts += 1,
            "host" => return Err(Reason::BadRequest.because("the Host field is not a host")),
            "cookie" => cookies += 1,
            "origin" => traits.has_origin = true,
            "content-type" => traits.grpc = traits.http2 && is_grpc(value),
            _ => traits.hop_by_hop |= is_hop_by_hop(name),
        }
    }
    traits.split_cookies = cookies > 1;
    if traits.http2 && limits.is_some_and(|limits| is_too_large(head, cookies, limits)) {
        return Err(Reason::HeadTooLarge.into());
    }
    if head.method == Method::CONNECT {
        return Err(Reason::Connect.into());
    }
    if hosts > 1 {
        return Err(Reason::BadRequest.because("the request has several Host fields"));
    }
    if traits.hop_by_hop && !is_plainly_framed(&head.headers) {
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
    Ok(traits)
}

fn is_authority_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-:_[]~%!$&'()*+;=".contains(byte)
}

fn is_grpc(content_type: &HeaderValue) -> bool {
    let rest = content_type.as_bytes().strip_prefix(b"application/grpc");
    rest.is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}

/// Measures an HTTP/2 head as it would be written in HTTP/1.1, where its cookies are one field.
fn is_too_large(head: &request::Parts, cookies: usize, limits: &Limits) -> bool {
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let host = head.uri.authority().map_or(0, |host| host.as_str().len() + "host: \r\n".len());
    let line = head.method.as_str().len() + target + "  HTTP/1.1\r\n\r\n".len();
    let fields: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    line + host + fields > limits.max_head_bytes as usize
        || head.headers.len() - cookies.saturating_sub(1) > limits.max_fields as usize
}

/// Only `chunked` is undone. Any other coding would go on to the next hop without its name.
fn is_plainly_framed(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    codings.next().is_none_or(|only| only.as_bytes().eq_ignore_ascii_case(b"chunked")) && codings.next().is_none()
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

/// What a request's hop-by-hop fields asked for.
#[derive(Clone, Copy, Default)]
pub struct Asked {
    pub upgrade: bool,
    pub close: bool,
}

fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    wire::tokens(value.as_bytes())
}

fn lists(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    headers.get_all(name).iter().flat_map(tokens).any(|each| each.eq_ignore_ascii_case(token.as_bytes()))
}

#[derive(PartialEq, Eq)]
enum Framing {
    Plain,
    Coded,
}

/// Also says what the removed Transfer-Encoding stood for.
fn remove_hop_by_hop(headers: &mut HeaderMap) -> Framing {
    let mut framing = Framing::Plain;
    while let Some(name) = headers.keys().find(|name| is_hop_by_hop(name)).cloned() {
        if name == TRANSFER_ENCODING {
            framing = if is_plainly_framed(headers) { Framing::Plain } else { Framing::Coded };
            headers.remove(CONTENT_LENGTH);
        }
        let Entry::Occupied(field) = headers.entry(&name) else { break };
        // Naming Host or the framing would change whom the message is for or where it ends.
        let is_kept = |token: &[u8]| {
            ["keep-alive", "close", "host", "content-length", "transfer-encoding"]
                .iter()
                .any(|kept| token.eq_ignore_ascii_case(kept.as_bytes()))
        };
        let named = field.iter().filter(|_| name == CONNECTION).flat_map(tokens).filter(|token| !is_kept(token));
        let named: Vec<_> = named.filter_map(|token| HeaderName::from_bytes(token).ok()).collect();
        field.remove();
        for name in named {
            headers.remove(name);
        }
    }
    framing
}

/// Runs before the filters, so that a client cannot have a field that they add removed by naming it in Connection.
pub fn leave_client_hop(head: &mut request::Parts, traits: Traits, client: &Client) -> Asked {
    let asked = strip_client_hop(head, traits);
    if client.pod.is_none() {
        let address = client.forwarded_for.get_or_init(|| forwarded_for(client.source));
        add_forwarded(&mut head.headers, address.clone(), client.tls.is_some());
    }
    asked
}

pub fn strip_client_hop(head: &mut request::Parts, traits: Traits) -> Asked {
    let mut asked = Asked::default();
    let headers = &mut head.headers;
    if traits.hop_by_hop {
        // An upgrade to h2c would carry later requests past every rule. The client goes on in HTTP/1.1.
        let upgrades = head.version == Version::HTTP_11
            && headers.contains_key(UPGRADE)
            && lists(headers, CONNECTION, "upgrade")
            && !lists(headers, UPGRADE, "h2c");
        let protocols = upgrades.then(|| headers.get(UPGRADE).cloned()).flatten();
        let trailers = lists(headers, TE, "trailers");
        asked = Asked { upgrade: upgrades, close: lists(headers, CONNECTION, "close") };
        remove_hop_by_hop(headers);
        if trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        if let Some(protocols) = protocols {
            restore_upgrade(headers, protocols);
        }
    }
    asked
}

fn restore_upgrade(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, protocols);
}

pub fn forwarded_for(source: IpAddr) -> HeaderValue {
    HeaderValue::try_from(source.to_string()).unwrap_or(HeaderValue::from_static("unknown"))
}

pub fn add_forwarded(headers: &mut HeaderMap, address: HeaderValue, tls: bool) {
    if headers.append(X_FORWARDED_FOR, address) {
        join(headers, X_FORWARDED_FOR, b", ");
    }
    headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(if tls { "https" } else { "http" }));
}

pub fn join_cookies(headers: &mut HeaderMap) {
    join(headers, COOKIE, b"; ");
}

fn join(headers: &mut HeaderMap, name: HeaderName, separator: &[u8]) {
    let values: Vec<&[u8]> = headers.get_all(&name).iter().map(HeaderValue::as_bytes).collect();
    if values.len() > 1
        && let Ok(joined) = HeaderValue::try_from(values.join(separator))
    {
        headers.insert(name, joined);
    }
}

/// Puts a filtered head into the form that the backend's HTTP version wants.
pub fn enter_backend_hop(head: &mut request::Parts, speak: Speak, joins_cookies: bool, client: &Client) {
    if head.version == Version::HTTP_10 && !head.headers.contains_key(HOST) {
        head.headers.extend(HeaderValue::try_from(client.dialled.to_string()).ok().map(|host| (HOST, host)));
    }
    if speak == Speak::Http1 {
        head.version = Version::HTTP_11;
        if joins_cookies {
            join_cookies(&mut head.headers);
        }
        return;
    }
    head.version = Version::HTTP_2;
    let host = head.headers.remove(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut target = std::mem::take(&mut head.uri).into_parts();
    target.scheme = Some(Scheme::HTTP);
    target.authority = host.or_else(|| client.dialled.to_string().try_into().ok());
    head.uri = Uri::from_parts(target).unwrap_or_default();
}

impl Traits {
    /// A filter may have added a second Cookie field.
    pub fn may_have_split_cookies(self, filtered: bool) -> bool {
        self.split_cookies || filtered
    }
}

/// Readies a backend's response head for the client, or says why it cannot be passed on.
pub fn leave_backend_hop<B>(response: &mut Response<B>, asked: Asked) -> Result<(), &'static str> {
    *response.version_mut() = Version::HTTP_11;
    let switches = response.status() == http::StatusCode::SWITCHING_PROTOCOLS;
    if switches && !asked.upgrade {
        return Err("the backend switched protocols unasked");
    }
    let headers = response.headers_mut();
    let protocols = switches.then(|| headers.get(UPGRADE).cloned()).flatten();
    if remove_hop_by_hop(headers) == Framing::Coded {
        return Err("the backend used a transfer encoding other than chunked");
    }
    if let Some(protocols) = protocols {
        restore_upgrade(headers, protocols);
    }
    Ok(())
}

/// Whether an error is to be answered in gRPC's way, for a head that [`admit`] refused.
pub fn speaks_grpc(head: &request::Parts) -> bool {
    head.version == Version::HTTP_2 && head.headers.get(CONTENT_TYPE).is_some_and(is_grpc)
}
