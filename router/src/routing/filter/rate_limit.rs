//! The settings of a rate limit. `pipeline::RateLimiter` does the counting.

use std::fmt;
use std::time::Duration;

use http::HeaderName;

#[derive(Debug, Hash)]
pub struct RateLimit {
    pub requests: u32,
    pub per: Duration,
    /// How many requests may come at once.
    pub burst: u32,
    pub by: RateKey,
    /// Past the limit it answers 503 in place of 429.
    pub answers_503: bool,
}

/// What has a limit of its own.
#[derive(Debug, Hash)]
pub enum RateKey {
    Rule,
    SourceIp,
    Header(HeaderName),
    Cookie(Box<str>),
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} requests in {:?}, {} at once, for ", self.requests, self.per, self.burst)?;
        match &self.by {
            RateKey::Rule => f.write_str("all clients together"),
            RateKey::SourceIp => f.write_str("each source address"),
            RateKey::Header(name) => write!(f, "each value of header {name}"),
            RateKey::Cookie(name) => write!(f, "each value of cookie {name}"),
        }
    }
}
