//! Asks an auth server over HTTP: as Gateway API defines it, or with a subrequest as NGINX does.

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, HOST, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::verdict::{Asked, Grant, Verdict, remove_any_spelling};
use crate::routing::error::{Failure, Reason};
use crate::routing::request::without_port;
use crate::routing::{
    AuthProtocol, AuthSettings, Subrequest, UrlPart, UrlTemplate, belongs_to_message, local_response,
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// A Host may hold `&` and `=`, which must not add a parameter to a URL.
const ESCAPED_IN_HOST: &AsciiSet = &ESCAPED.remove(b':').remove(b'[').remove(b']');

/// The client's own method, with `prefix` before its path.
pub fn question(settings: &AuthSettings, prefix: &str, asked: &Asked, body: Bytes) -> Result<Request<Bytes>, Failure> {
    let is_sent = |name: &HeaderName| name == AUTHORIZATION || settings.request_headers.contains(name);
    let mut request = request(asked, asked.head.method.clone(), format!("{prefix}{}", asked.target()), is_sent)?;
    request.headers_mut().insert(CONTENT_LENGTH, body.len().into());
    *request.body_mut() = body;
    Ok(request)
}

/// A fixed target, with the client's request described in the headers that ingress-nginx uses.
pub fn subrequest(settings: &AuthSettings, subrequest: &Subrequest, asked: &Asked) -> Result<Request<Bytes>, Failure> {
    let listed = &settings.request_headers;
    let is_sent = |name: &HeaderName| listed.is_empty() || name == AUTHORIZATION || listed.contains(name);
    let mut request = request(asked, subrequest.method.clone(), fill(&subrequest.target, asked), is_sent)?;
    let headers = request.headers_mut();
    for (name, value) in [
        ("x-original-url", format!("{}://{}{}", asked.scheme(), asked.host(), asked.target())),
        ("x-original-method", asked.head.method.to_string()),
        ("x-auth-request-redirect", asked.target().to_owned()),
        ("x-real-ip", asked.client.to_string()),
    ] {
        let name = HeaderName::from_static(name);
        remove_any_spelling(headers, std::slice::from_ref(&name));
        headers.insert(name, HeaderValue::try_from(value).map_err(|_| Reason::BadRequest)?);
    }
    if let Some(host) = &subrequest.host {
        headers.insert(HOST, host.clone());
    }
    Ok(request)
}

fn request(
    asked: &Asked,
    method: Method,
    target: String,
    is_sent: impl Fn(&HeaderName) -> bool,
) -> Result<Request<Bytes>, Failure> {
    let mut request = Request::new(Bytes::new());
    *request.method_mut() = method;
    *request.uri_mut() = target.try_into().map_err(|_| Reason::TargetTooLong)?;
    *request.headers_mut() = only(&asked.head.headers, |name| is_sent(name) && !belongs_to_message(name));
    let host = match asked.head.headers.get(HOST) {
        Some(host) => host.clone(),
        None => HeaderValue::try_from(asked.destination.to_string()).map_err(|_| Reason::BadRequest)?,
    };
    request.headers_mut().insert(HOST, host);
    Ok(request)
}

/// `head` has lost its hop-by-hop fields. A body that was too long to keep is `None`.
pub fn verdict(
    settings: &AuthSettings,
    asked: &Asked,
    mut head: response::Parts,
    body: Option<Bytes>,
) -> Result<Verdict, Failure> {
    let grant = |response_headers| Grant {
        owned: settings.response_headers.clone(),
        headers: only(&head.headers, |name| settings.response_headers.contains(name)),
        query: None,
        response_headers,
    };
    let cookies = || only(&head.headers, |name| name == SET_COOKIE);
    match (&settings.protocol, head.status.as_u16()) {
        (AuthProtocol::Subrequest(_), 200..300) => return Ok(Verdict::Allow(grant(cookies()))),
        (AuthProtocol::Subrequest(Subrequest { sign_in: Some(sign_in), .. }), 401) => {
            let mut headers = cookies();
            headers.insert(LOCATION, HeaderValue::try_from(fill(sign_in, asked)).map_err(|_| Reason::BadRequest)?);
            return Ok(Verdict::Deny(local_response(StatusCode::FOUND, headers, Bytes::new())));
        }
        (AuthProtocol::Subrequest(_), 401 | 403) => {}
        (AuthProtocol::Subrequest(_), other) => {
            return Err(Reason::AuthFailed.because(format!("the auth server answered {other}, not 2xx, 401 or 403")));
        }
        (_, 200) => return Ok(Verdict::Allow(grant(HeaderMap::new()))),
        _ => {}
    }
    if body.is_none() {
        head.headers.remove(CONTENT_ENCODING);
    }
    Ok(Verdict::Deny(local_response(head.status, head.headers, body.unwrap_or_default())))
}

fn only(headers: &HeaderMap, is_kept: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    headers.iter().filter(|(name, _)| is_kept(name)).map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn fill(template: &UrlTemplate, asked: &Asked) -> String {
    let mut url = String::new();
    for part in &template.0 {
        match part {
            UrlPart::Text(text) => url += text,
            UrlPart::Scheme => url += asked.scheme(),
            UrlPart::Host => url.extend(utf8_percent_encode(without_port(asked.host()), ESCAPED_IN_HOST)),
            UrlPart::HostAndPort => url.extend(utf8_percent_encode(asked.host(), ESCAPED_IN_HOST)),
            UrlPart::Target => url += asked.target(),
            UrlPart::EscapedTarget => url.extend(utf8_percent_encode(asked.target(), ESCAPED)),
        }
    }
    url
}
