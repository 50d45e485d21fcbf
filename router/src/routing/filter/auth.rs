//! The settings of ExternalAuth. `routing::auth` writes the question and reads the answer.

use std::sync::Arc;

use arcstr::ArcStr;
use http::{HeaderName, HeaderValue, Method};

use crate::protocol::message::is_hop_by_hop;
use crate::routing::EndpointSetId;

#[derive(Debug)]
pub struct ExternalAuth {
    pub settings: Arc<AuthSettings>,
    /// The auth server's pods, or why its reference is invalid.
    pub server: Result<EndpointSetId, ArcStr>,
}

#[derive(Debug)]
pub struct AuthSettings {
    pub protocol: AuthProtocol,
    /// The client's headers that the server gets. What an empty list means depends on the protocol.
    pub request_headers: Vec<HeaderName>,
    /// The headers of an HTTP server's answer that the backend gets.
    pub response_headers: Vec<HeaderName>,
    /// With 0 the server gets no body.
    pub max_body_bytes: u32,
}

#[derive(Debug)]
pub enum AuthProtocol {
    /// The client's own method and path, after a prefix that has no final slash.
    Http {
        prefix: Box<str>,
    },
    Subrequest(Subrequest),
    Grpc,
}

/// Asks as NGINX's `auth_request` does.
#[derive(Debug)]
pub struct Subrequest {
    pub method: Method,
    pub host: Option<HeaderValue>,
    pub target: UrlTemplate,
    /// Where a client is sent after a 401.
    pub sign_in: Option<UrlTemplate>,
}

/// A URL with parts of the request in it.
#[derive(Debug, Default)]
pub struct UrlTemplate(pub Vec<UrlPart>);

#[derive(Clone, Debug, PartialEq)]
pub enum UrlPart {
    Text(Box<str>),
    Scheme,
    Host,
    HostAndPort,
    Target,
    EscapedTarget,
}

/// Whether a field frames or addresses one message, and so is never copied to another.
pub fn belongs_to_message(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || matches!(name.as_str(), "content-length" | "trailer" | "expect" | "http2-settings" | "host")
}

/// Whether Gateway API forbids an auth server to set a field.
pub fn is_control_header(name: &HeaderName) -> bool {
    belongs_to_message(name) || matches!(name.as_str(), "authority" | "proxy-authenticate" | "proxy-authorization")
}
