//! The view of a request that matching uses. Each part is parsed lazily, and only once.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;

use http::header::{CONTENT_TYPE, COOKIE, HOST};
use http::{HeaderName, Method, request};
use smallvec::SmallVec;

use super::{Announced, baggage, cookie, path, query};
use crate::protocol::message::is_grpc;

type Cookie<'a> = (&'a [u8], &'a [u8]);
type Member<'a> = (&'a [u8], Cow<'a, [u8]>);
type Parameter<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

pub struct RequestView<'a> {
    head: &'a request::Parts,
    source: IpAddr,
    /// Set while a preflight is matched as the request that it announces.
    announced: Option<Box<Announced>>,
    host: OnceCell<Cow<'a, str>>,
    path: OnceCell<Cow<'a, str>>,
    /// Holds `None` if it is the same as `path`.
    decoded_path: OnceCell<Option<Box<str>>>,
    cookies: OnceCell<SmallVec<[Cookie<'a>; 8]>>,
    parameters: OnceCell<SmallVec<[Parameter<'a>; 8]>>,
    baggage: OnceCell<Vec<Member<'a>>>,
}

impl<'a> RequestView<'a> {
    /// `head` has its authority in the Host header, and no dot segments.
    #[inline]
    pub fn new(head: &'a request::Parts, source: IpAddr) -> Self {
        Self {
            head,
            source: source.to_canonical(),
            announced: None,
            host: OnceCell::new(),
            path: OnceCell::new(),
            decoded_path: OnceCell::new(),
            cookies: OnceCell::new(),
            parameters: OnceCell::new(),
            baggage: OnceCell::new(),
        }
    }

    pub fn head(&self) -> &'a request::Parts {
        self.head
    }

    /// Makes a preflight match as the request that it announces, or with `None` as itself.
    pub fn match_as(&mut self, announced: Option<Announced>) {
        self.announced = announced.map(Box::new);
    }

    /// The method to match.
    pub fn method(&self) -> &Method {
        self.announced.as_ref().map_or(&self.head.method, |announced| &announced.method)
    }

    /// Whether the announced request has this header. Its value is unknown.
    pub(in crate::routing) fn announces(&self, name: &HeaderName) -> bool {
        self.announced.as_ref().is_some_and(|announced| announced.headers.contains(name))
    }

    pub(in crate::routing) fn announces_headers(&self) -> bool {
        self.announced.as_ref().is_some_and(|announced| !announced.headers.is_empty())
    }

    pub fn is_grpc(&self) -> bool {
        self.head.headers.get(CONTENT_TYPE).is_some_and(is_grpc)
    }

    /// The caller's address, never IPv4-mapped.
    pub fn source(&self) -> IpAddr {
        self.source
    }

    /// In lower case, with no port and no final dot. Empty if the request names none.
    pub fn host(&self) -> &str {
        self.host
            .get_or_init(|| hostname(self.head.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or("")))
    }

    /// The normalized path, for matching. The forwarded path may differ.
    pub fn path(&self) -> &str {
        self.path.get_or_init(|| path::normalized(self.head.uri.path()))
    }

    /// The path for matches with `decoded`.
    pub fn decoded_path(&self) -> &str {
        let decode = || path::decoded(self.head.uri.path()).map(String::into_boxed_str);
        self.decoded_path.get_or_init(decode).as_deref().unwrap_or_else(|| self.path())
    }

    /// The values of every field with this name, joined with commas.
    pub fn header(&self, name: &HeaderName) -> Option<Cow<'a, [u8]>> {
        let mut fields = self.head.headers.get_all(name).into_iter();
        let mut joined = Cow::Borrowed(fields.next()?.as_bytes());
        for field in fields {
            joined.to_mut().push(b',');
            joined.to_mut().extend_from_slice(field.as_bytes());
        }
        Some(joined)
    }

    /// The first cookie with this name.
    pub fn cookie(&self, name: &str) -> Option<&'a [u8]> {
        self.cookies().iter().find(|(found, _)| *found == name.as_bytes()).map(|&(_, value)| value)
    }

    /// Unlike [`Self::cookie`] it keeps nothing, and parses no further than it is read.
    pub fn cookies_named(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.parse_cookies().filter(move |(found, _)| *found == name.as_bytes()).map(|(_, value)| value)
    }

    /// The decoded value of the first parameter with this name.
    pub fn query(&self, name: &str) -> Option<&[u8]> {
        self.parameters().iter().find(|(found, _)| **found == *name.as_bytes()).map(|(_, value)| &**value)
    }

    /// The decoded value of the first baggage member with this name.
    pub(crate) fn baggage(&self, name: &str) -> Option<&[u8]> {
        self.members().iter().find(|(found, _)| *found == name.as_bytes()).map(|(_, value)| &**value)
    }

    pub(in crate::routing) fn members(&self) -> &[Member<'a>] {
        self.baggage.get_or_init(|| {
            let fields = self.head.headers.get_all(baggage::BAGGAGE).into_iter();
            let pairs = fields.flat_map(|field| baggage::members(field.as_bytes())).filter_map(baggage::pair);
            pairs.map(|(name, value)| (name, percent_encoding::percent_decode(value).into())).collect()
        })
    }

    pub(in crate::routing) fn cookies(&self) -> &[Cookie<'a>] {
        self.cookies.get_or_init(|| self.parse_cookies().collect())
    }

    fn parse_cookies(&self) -> impl Iterator<Item = Cookie<'a>> {
        self.head.headers.get_all(COOKIE).into_iter().flat_map(|field| cookie::pairs(field.as_bytes()))
    }

    pub(in crate::routing) fn parameters(&self) -> &[Parameter<'a>] {
        self.parameters.get_or_init(|| query::pairs(self.head.uri.query().unwrap_or("")).collect())
    }

    /// Whether the cookies and the query have been parsed.
    #[cfg(test)]
    pub(in crate::routing) fn parsed(&self) -> (bool, bool) {
        (self.cookies.get().is_some(), self.parameters.get().is_some())
    }
}

/// The host of a Host field in lower case, with no port and no final dot.
pub fn hostname(authority: &str) -> Cow<'_, str> {
    let host = without_port(authority);
    let host = host.strip_suffix('.').unwrap_or(host);
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) { host.to_ascii_lowercase().into() } else { host.into() }
}

/// An IPv6 literal keeps its brackets.
pub(in crate::routing) fn without_port(authority: &str) -> &str {
    match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    }
}
