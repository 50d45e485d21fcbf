//! Reads the Set-Cookie lines of an app, and writes the router's.

use std::ops::Range;

use bytes::{Buf, BufMut};
use http::HeaderValue;
use jiff::fmt::rfc2822::DateTimeParser;

use super::prefix::span;
use crate::routing::cookie;
use crate::routing::session_config::{CookieAttributes, Persistence, SameSite};

/// A cookie's attributes.
///
/// A request does not include a cookie's attributes, so in Prefix and Rewrite modes the token stores them. The router
/// can then replace the app's cookie instead of creating a second one.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Scope {
    path: Vec<u8>,
    domain: Vec<u8>,
    expires_ms: Option<u64>,
    secure: bool,
    http_only: bool,
    partitioned: bool,
    quoted: bool,
    same_site: Option<SameSite>,
    /// The policy's further attributes. No token stores them.
    further: Box<[Box<str>]>,
}

/// `None` unless `line` sets the cookie `name`. Gives the place of its value, inside any quotes, and its attributes.
///
/// It reads those as a browser does (RFC 6265, section 5.2), for a response to `request_path`.
pub(super) fn read(line: &[u8], name: &str, request_path: &str, now_ms: u64) -> Option<(Range<usize>, Scope)> {
    let (pair, attributes) = split_at(line, b';').unwrap_or((line, &[]));
    let (_, written) = split_at(pair, b'=').filter(|(found, _)| *found == name.as_bytes())?;
    let value = cookie::unquoted(written);
    let at = span(line, value, 0);
    let mut scope = Scope { quoted: value.len() < written.len(), ..Scope::default() };
    let mut max_age = None;
    for attribute in attributes.split(|&byte| byte == b';') {
        let (name, value) = split_at(attribute, b'=').unwrap_or((attribute.trim_ascii(), &[]));
        let text = str::from_utf8(value).unwrap_or_default();
        match &*name.to_ascii_lowercase() {
            b"path" => scope.path = value.to_vec(),
            b"domain" if !value.is_empty() => scope.domain = value.to_vec(),
            b"expires" => scope.expires_ms = parse_date(text).or(scope.expires_ms),
            b"max-age" => max_age = text.parse::<i64>().ok().or(max_age),
            b"secure" => scope.secure = true,
            b"httponly" => scope.http_only = true,
            b"partitioned" => scope.partitioned = true,
            b"samesite" => scope.same_site = SameSite::ALL.into_iter().find(|it| text.eq_ignore_ascii_case(it.name())),
            _ => {}
        }
    }
    if let Some(seconds) = max_age {
        scope.expires_ms = Some(now_ms.saturating_add_signed(seconds.saturating_mul(1000)));
    }
    if !scope.path.starts_with(b"/") {
        let directory = request_path.rsplit_once('/').map_or("", |(directory, _)| directory);
        // Fall back to `/` if the directory has a semicolon, which would end the `Path` attribute early.
        scope.path = if directory.is_empty() || directory.contains(';') { "/" } else { directory }.into();
    }
    Some((at, scope))
}

/// Indexed by the two SameSite bits of the encoded scope.
const SAME_SITE: [Option<SameSite>; 4] = [None, Some(SameSite::Strict), Some(SameSite::Lax), Some(SameSite::None)];
const MAX_TIME_MS: u64 = (1 << 48) - 1;

impl Scope {
    /// The attributes that the policy configures, for a session that began at `issued_ms`.
    pub fn configured(settings: &Persistence, attributes: &CookieAttributes, issued_ms: u64, tls: bool) -> Self {
        let lifetime = settings.absolute_timeout.filter(|_| attributes.permanent);
        Self {
            path: attributes.path.as_bytes().into(),
            domain: attributes.domain.as_deref().unwrap_or_default().into(),
            expires_ms: lifetime.map(|life| issued_ms.saturating_add(life.as_millis().try_into().unwrap_or(u64::MAX))),
            secure: attributes.secure.unwrap_or(tls || attributes.same_site == Some(SameSite::None)),
            http_only: attributes.http_only,
            partitioned: attributes.partitioned,
            quoted: false,
            same_site: attributes.same_site,
            further: attributes.further.clone(),
        }
    }

    /// Whether the expiry has passed, in which case setting the cookie deletes it.
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.expires_ms.is_some_and(|expires| expires <= now_ms)
    }

    pub fn set_cookie(&self, name: &str, value: &[u8], now_ms: u64) -> Option<HeaderValue> {
        let quote: &[u8] = if self.quoted { b"\"" } else { b"" };
        let mut line = Vec::with_capacity(192);
        line.extend([name.as_bytes(), b"=", quote, value, quote].into_iter().flatten());
        let mut add = |name: &str, value: &[u8]| line.extend([b"; ", name.as_bytes(), value].into_iter().flatten());
        add("Path=", &self.path);
        if !self.domain.is_empty() {
            add("Domain=", &self.domain);
        }
        if let Some(expires) = self.expires_ms {
            add("Max-Age=", itoa::Buffer::new().format(expires.saturating_sub(now_ms).div_ceil(1000)).as_bytes());
        }
        if self.secure {
            add("Secure", b"");
        }
        if self.http_only {
            add("HttpOnly", b"");
        }
        if let Some(same_site) = self.same_site {
            add("SameSite=", same_site.name().as_bytes());
        }
        if self.partitioned {
            add("Partitioned", b"");
        }
        for attribute in &self.further {
            add(attribute, b"");
        }
        HeaderValue::try_from(line).ok()
    }

    /// A stored format: one byte of flags, the expiry in six bytes if there is one, then `path;domain`.
    pub fn encode(&self) -> Vec<u8> {
        let same_site = SAME_SITE.iter().position(|value| *value == self.same_site).unwrap_or(0) as u8;
        let flags = [self.expires_ms.is_some(), self.secure, self.http_only, self.partitioned, self.quoted];
        let mut cookie_scope = vec![flags.iter().fold(same_site, |bits, &flag| bits << 1 | u8::from(flag))];
        if let Some(expires) = self.expires_ms {
            cookie_scope.put_uint(expires.min(MAX_TIME_MS), 6);
        }
        cookie_scope.extend([&self.path[..], b";", &self.domain].concat());
        cookie_scope
    }

    pub fn decode(mut cookie_scope: &[u8]) -> Option<Self> {
        let bits = cookie_scope.try_get_u8().ok()?;
        let [expires, secure, http_only, partitioned, quoted] = [4, 3, 2, 1, 0].map(|bit| bits >> bit & 1 == 1);
        let expires_ms = if expires { Some(cookie_scope.try_get_uint(6).ok()?) } else { None };
        let (path, domain) = split_at(cookie_scope, b';')?;
        let same_site = *SAME_SITE.get(usize::from(bits >> 5))?;
        Some(Self {
            path: path.into(),
            domain: domain.into(),
            expires_ms,
            secure,
            http_only,
            partitioned,
            quoted,
            same_site,
            further: Box::default(),
        })
    }
}

/// The trimmed text on each side of the first `separator`.
fn split_at(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let (before, after) = text.split_at(memchr::memchr(separator, text)?);
    Some((before.trim_ascii(), after[1..].trim_ascii()))
}

/// Reads `Thu, 01 Jan 1970 00:00:00 GMT`, and the older forms with dashes and a full weekday that apps still send.
fn parse_date(text: &str) -> Option<u64> {
    let date = text.split_once(',').map_or(text, |(_weekday, date)| date).trim();
    let time = DateTimeParser::new().parse_timestamp(date.replacen('-', " ", 2)).ok()?;
    Some(time.as_millisecond().try_into().unwrap_or(0))
}
