//! Session settings, validated and with every default filled in.

use std::time::Duration;

use http::HeaderName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Persistence {
    pub carrier: Carrier,
    pub mode: Mode,
    pub absolute_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub post_only: bool,
    pub preserve: bool,
    pub url_param: Option<Box<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Carrier {
    Cookie { name: Box<str>, attributes: CookieAttributes },
    Header(HeaderName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Insert,
    Prefix,
    Rewrite,
    Learn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CookieAttributes {
    pub path: Box<str>,
    pub domain: Option<Box<str>>,
    /// `None`: on TLS listeners, and with `SameSite=None`.
    pub secure: Option<bool>,
    pub http_only: bool,
    pub same_site: SameSite,
    pub partitioned: bool,
    /// Gives the cookie a Max-Age, from the absolute timeout.
    pub permanent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SameSite {
    Strict,
    Lax,
    None,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Affinity {
    pub by: AffinityKey,
    /// Set by a policy on a route or a rule, where the hash also picks among the weighted backends.
    pub picks_backend: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AffinityKey {
    SourceIp { timeout: Duration },
    Header(HeaderName),
    Cookie(Box<str>),
    QueryParam(Box<str>),
}
