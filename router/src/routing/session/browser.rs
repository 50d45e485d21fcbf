//! The rules by which browsers withhold and refuse cookies (RFC 6265bis), as far as they would cost a user a session.

use std::net::IpAddr;

use http::header::{ACCEPT, ORIGIN, REFERER};
use http::{HeaderMap, HeaderName};

use crate::routing::RequestView;
use crate::routing::balance::caller::{Caller, Entrance};
use crate::routing::session_config::{Carrier, CookieAttributes, Mode, Persistence, SameSite};
use crate::routing::snapshot::Snapshot;

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The name of the cookie's copy for plain HTTP, if the cookie is one that is Secure over HTTPS only.
///
/// Once a browser holds a Secure cookie, it neither sends it over HTTP nor lets an HTTP response set that name.
pub(super) fn plain_copy_name(settings: &Persistence) -> Option<String> {
    let Carrier::Cookie { name, attributes } = &settings.carrier else { return None };
    let follows_scheme = attributes.secure.is_none() && attributes.same_site != Some(SameSite::None);
    (settings.mode == Mode::Insert && follows_scheme).then(|| format!("{name}-http"))
}

/// Whether the request came over HTTP from a user who may also come over HTTPS.
pub(super) fn may_hold_secure_cookie(snapshot: &Snapshot, caller: &Caller) -> bool {
    match caller.entrance {
        _ if caller.tls => false,
        Entrance::Service => false,
        Entrance::Gateway => snapshot.gateways.values().any(|port| port.has_https()),
        Entrance::TrustedProxy => true,
    }
}

/// Whether a browser that holds the router's cookie would have left it out of this request.
pub(super) fn withholds_cookie(settings: &Persistence, request: &RequestView, caller: &Caller) -> bool {
    let (Mode::Insert, Carrier::Cookie { attributes, .. }) = (settings.mode, &settings.carrier) else { return false };
    // A proxy in front may have changed the path, so only a Gateway's own clients show the one that the browser used.
    is_withheld_by_same_site(attributes, request)
        || caller.entrance == Entrance::Gateway && is_outside_path(attributes, request)
}

fn is_withheld_by_same_site(attributes: &CookieAttributes, request: &RequestView) -> bool {
    let head = request.head();
    let is_safe = head.method.is_safe();
    let is_subresource = || head.headers.get(SEC_FETCH_DEST).is_some_and(|destination| destination != "document");
    let is_restricted = match attributes.same_site {
        Some(SameSite::Strict) => true,
        Some(SameSite::Lax) => !is_safe || is_subresource(),
        // Some browsers treat this as Lax. The others send it to frames, which must be able to start a session.
        None => !is_safe && !is_subresource(),
        Some(SameSite::None) => false,
    };
    is_restricted && is_cross_site(request)
}

fn is_cross_site(request: &RequestView) -> bool {
    let headers = &request.head().headers;
    if let Some(site) = headers.get(SEC_FETCH_SITE) {
        return site == "cross-site";
    }
    // Browsers send no Sec-Fetch-Site over plain HTTP.
    let Some(source) = text(headers, ORIGIN).or_else(|| text(headers, REFERER)) else { return false };
    let Some((_scheme, rest)) = source.split_once("://") else { return source == "null" };
    let source = host(rest);
    // Only the Public Suffix List says where a site ends. A page can be taken for cross-site at no cost, because its
    // own requests then start the session. A script's call cannot, as the user may make no other kind of request.
    let is_page = text(headers, ACCEPT).is_some_and(|accept| accept.starts_with("text/html"));
    let is_same_site = |own: &str| match is_page {
        true => own.eq_ignore_ascii_case(source),
        false => last_two_labels(own).eq_ignore_ascii_case(last_two_labels(source)),
    };
    !is_same_site(request.host()) && !text(headers, X_FORWARDED_HOST).map(host).is_some_and(is_same_site)
}

fn is_outside_path(attributes: &CookieAttributes, request: &RequestView) -> bool {
    let head = request.head();
    let rest = head.uri.path().strip_prefix(&*attributes.path);
    let is_inside = rest.is_some_and(|rest| attributes.path.ends_with('/') || rest.is_empty() || rest.starts_with('/'));
    !is_inside && (head.headers.contains_key(SEC_FETCH_SITE) || head.headers.contains_key(REFERER))
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The host at the start of `text`, without the port, path or further hosts that follow it.
fn host(text: &str) -> &str {
    match text.split_inclusive(']').next() {
        Some(literal) if text.starts_with('[') => literal,
        _ => text.split([':', '/', ',']).next().unwrap_or_default().trim_end_matches('.'),
    }
}

/// An IP address is returned whole.
fn last_two_labels(host: &str) -> &str {
    match host.rmatch_indices('.').nth(1) {
        Some((dot, _)) if host.parse::<IpAddr>().is_err() => &host[dot + 1..],
        _ => host,
    }
}
