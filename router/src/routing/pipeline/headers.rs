//! Removes the fields that belong to one hop.

use http::header::{
    CONNECTION, CONTENT_LENGTH, Entry, PROXY_AUTHENTICATE, TE, TRANSFER_ENCODING, UPGRADE, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version, request, response};

use crate::protocol::message::{is_hop_by_hop, lists, tokens};

/// What a request's Connection field asked for.
#[derive(Clone, Copy, Default)]
pub struct ConnectionOptions {
    pub upgrade: bool,
    pub keep_alive: bool,
}

/// Whether credentials or a challenge start with a scheme that authenticates a connection rather than a request.
pub(super) fn names_login_scheme(value: &[u8]) -> bool {
    let scheme = value.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    ["ntlm", "negotiate", "nego2", "kerberos"].iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a backend would trust this field to describe the client. CGI and similar interfaces read `_` as `-`.
pub(super) fn is_forwarded_field(name: &HeaderName) -> bool {
    const NAMES: [&str; 8] = [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x-forwarded-port",
        "x-real-ip",
        "forwarded",
        "client-cert",
        "client-cert-chain",
    ];
    let name = name.as_str();
    let spelled = || name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    name.starts_with(['x', 'f', 'c']) && NAMES.iter().any(|it| it.len() == name.len() && spelled().eq(it.bytes()))
}

/// Whether a response asks for a login that authenticates the connection.
pub fn asks_for_login(head: &response::Parts) -> bool {
    let name = match head.status {
        StatusCode::UNAUTHORIZED => WWW_AUTHENTICATE,
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => PROXY_AUTHENTICATE,
        _ => return false,
    };
    head.headers.get_all(name).iter().flat_map(|value| tokens(value.as_bytes())).any(names_login_scheme)
}

/// Only `chunked` is decoded. Any other coding would reach the next hop without its name.
pub(super) fn is_plainly_framed(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    codings.next().is_none_or(|only| only.as_bytes().eq_ignore_ascii_case(b"chunked")) && codings.next().is_none()
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    while let Some(name) = headers.keys().find(|name| is_hop_by_hop(name)).cloned() {
        if name == TRANSFER_ENCODING {
            headers.remove(CONTENT_LENGTH);
        }
        let Entry::Occupied(field) = headers.entry(&name) else { break };
        // Removing Host or the framing would change whom the message is for, or where it ends.
        let is_kept = |token: &[u8]| {
            ["keep-alive", "close", "host", "content-length", "transfer-encoding"]
                .iter()
                .any(|kept| token.eq_ignore_ascii_case(kept.as_bytes()))
        };
        let named = field.iter().filter(|_| name == CONNECTION).flat_map(|value| tokens(value.as_bytes()));
        let named = named.filter(|token| !is_kept(token)).filter_map(|token| HeaderName::from_bytes(token).ok());
        let named: Vec<_> = named.collect();
        field.remove();
        for name in named {
            headers.remove(name);
        }
    }
}

/// Runs before the filters, so that a client cannot have a field that they add removed by naming it in Connection.
pub(super) fn strip_request(head: &mut request::Parts) -> ConnectionOptions {
    let headers = &mut head.headers;
    // An upgrade to h2c would carry later requests past every rule, so the client stays on HTTP/1.1.
    let upgrade = head.version == Version::HTTP_11
        && headers.contains_key(UPGRADE)
        && lists(headers, CONNECTION, "upgrade")
        && !lists(headers, UPGRADE, "h2c");
    let options = ConnectionOptions { upgrade, keep_alive: lists(headers, CONNECTION, "keep-alive") };
    let protocols = if upgrade { upgrade_protocols(headers) } else { Vec::new() };
    let trailers = lists(headers, TE, "trailers");
    remove_hop_by_hop(headers);
    if trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    restore_upgrade(headers, protocols);
    options
}

/// Prepares a backend's interim or final response head for the client, or says why it cannot be passed on.
pub fn strip_response(head: &mut response::Parts, options: ConnectionOptions) -> Result<(), &'static str> {
    let protocols = match head.status {
        StatusCode::SWITCHING_PROTOCOLS if !options.upgrade => return Err("the backend switched protocols unasked"),
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => upgrade_protocols(&head.headers),
        _ => Vec::new(),
    };
    if !is_plainly_framed(&head.headers) {
        return Err("the backend used a transfer encoding other than chunked");
    }
    remove_hop_by_hop(&mut head.headers);
    restore_upgrade(&mut head.headers, protocols);
    Ok(())
}

pub(super) fn offers_websocket(headers: &HeaderMap) -> bool {
    let protocols = headers.get_all(UPGRADE).iter().flat_map(|value| tokens(value.as_bytes()));
    let mut names = protocols.filter_map(|protocol| protocol.split(|byte| *byte == b'/').next());
    names.any(|name| name.eq_ignore_ascii_case(b"websocket"))
}

/// For a request that has been through [`strip_request`], whose Connection field then names nothing else.
pub(super) fn remove_upgrade(headers: &mut HeaderMap) {
    headers.remove(CONNECTION);
    headers.remove(UPGRADE);
}

fn upgrade_protocols(headers: &HeaderMap) -> Vec<HeaderValue> {
    headers.get_all(UPGRADE).iter().cloned().collect()
}

fn restore_upgrade(headers: &mut HeaderMap, protocols: Vec<HeaderValue>) {
    for protocol in protocols {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.append(UPGRADE, protocol);
    }
}

/// Makes one field of all that have this name.
pub fn join(headers: &mut HeaderMap, name: HeaderName, separator: &[u8]) {
    let values: Vec<&[u8]> = headers.get_all(&name).iter().map(HeaderValue::as_bytes).collect();
    if values.len() > 1
        && let Ok(joined) = HeaderValue::try_from(values.join(separator))
    {
        headers.insert(name, joined);
    }
}
