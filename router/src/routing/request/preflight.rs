//! The request that a CORS preflight announces.

use ahash::HashSet;
use http::header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::{HeaderName, Method, request};

use crate::protocol::message::tokens;

pub fn is_preflight(head: &request::Parts) -> bool {
    head.method == Method::OPTIONS
        && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        && head.headers.contains_key(ORIGIN)
}

#[derive(Clone)]
pub struct Announced {
    pub method: Method,
    /// The headers that the request will have. Their values are unknown.
    pub headers: HashSet<HeaderName>,
}

impl Announced {
    /// `None` unless `head` is a preflight that names a valid method.
    pub fn by(head: &request::Parts) -> Option<Self> {
        if !is_preflight(head) {
            return None;
        }
        let method = Method::from_bytes(head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()?;
        let names = head.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS).iter().flat_map(|it| tokens(it.as_bytes()));
        Some(Self { method, headers: names.filter_map(|name| HeaderName::from_bytes(name).ok()).collect() })
    }
}
