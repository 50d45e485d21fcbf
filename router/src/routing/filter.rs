//! The filters of a rule or a backend.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderName, HeaderValue, StatusCode};

use super::PoolId;

#[derive(Clone, Debug)]
pub enum Filter {
    RequestHeaders(Arc<HeaderEdit>),
    ResponseHeaders(Arc<HeaderEdit>),
    Query(Arc<QueryEdit>),
    Redirect(Arc<Redirect>),
    Rewrite(Arc<Rewrite>),
    Mirror(Mirror),
    Cors(Arc<Cors>),
}

#[derive(Debug, Default)]
pub struct HeaderEdit {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub add: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

/// Names and values are literal text, not yet percent-encoded.
#[derive(Debug, Default)]
pub struct QueryEdit {
    pub set: Vec<(String, String)>,
    pub add: Vec<(String, String)>,
    pub add_if_absent: Vec<(String, String)>,
    pub rename: Vec<(String, String)>,
    pub remove: Vec<String>,
}

#[derive(Debug)]
pub enum PathEdit {
    Full(String),
    Prefix(String),
}

#[derive(Debug)]
pub struct Redirect {
    pub scheme: Option<Scheme>,
    pub hostname: Option<String>,
    pub path: Option<PathEdit>,
    pub port: Option<u16>,
    pub status: StatusCode,
}

#[derive(Debug)]
pub struct Rewrite {
    pub hostname: Option<HeaderValue>,
    pub path: Option<PathEdit>,
}

#[derive(Clone, Copy, Debug)]
pub struct Mirror {
    pub pool: PoolId,
    pub numerator: u32,
    pub denominator: u32,
}

#[derive(Debug)]
pub struct Cors {
    pub allow_origins: Vec<String>,
    pub allow_methods: Vec<String>,
    pub allow_headers: Vec<String>,
    pub expose_headers: Vec<String>,
    pub allow_credentials: bool,
    pub max_age: Duration,
}
