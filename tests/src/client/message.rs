//! Requests and replies, the same for both protocols.

use std::fmt;

use crate::backend::{Echo, control};
use crate::wire::Fields;

/// A request. A plain `&str` converts to a GET of that target.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    pub(super) method: String,
    pub(super) target: String,
    pub(super) headers: Fields,
    pub(super) body: Option<Vec<u8>>,
    pub(super) trailers: Fields,
}

impl Request {
    pub fn new(method: &str, target: &str) -> Request {
        let (method, target) = (method.to_owned(), target.to_owned());
        Request { method, target, headers: Fields::default(), body: None, trailers: Fields::default() }
    }

    pub fn get(target: &str) -> Request {
        Request::new("GET", target)
    }

    pub fn post(target: &str, body: impl Into<Vec<u8>>) -> Request {
        Request::new("POST", target).body(body)
    }

    /// Adds a header. A Host takes the place of the client's default.
    pub fn header(mut self, name: &str, value: impl fmt::Display) -> Request {
        self.headers.0.push((name.to_owned(), value.to_string()));
        self
    }

    /// Adds headers, each given as `Name: value`.
    pub fn headers(mut self, lines: &[&str]) -> Request {
        lines.iter().for_each(|line| self.headers.push(line));
        self
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Request {
        self.body = Some(body.into());
        self
    }

    /// Adds a trailer, which on HTTP/1.1 makes the body chunked.
    pub fn trailer(mut self, name: &str, value: &str) -> Request {
        self.trailers.0.push((name.to_owned(), value.to_owned()));
        self
    }
}

impl From<&str> for Request {
    fn from(target: &str) -> Request {
        Request::get(target)
    }
}

impl From<&Request> for Request {
    fn from(request: &Request) -> Request {
        request.clone()
    }
}

/// A whole response.
#[derive(Clone, Default)]
pub struct Reply {
    pub status: u16,
    pub headers: Fields,
    pub body: Vec<u8>,
    pub trailers: Fields,
}

impl Reply {
    /// The Service whose backend answered: `bypass` if the router never saw the request, and empty if the router
    /// answered by itself.
    pub fn service(&self) -> &str {
        self.header(control::SERVICE).unwrap_or("")
    }

    /// The address of the backend that answered, or empty.
    pub fn pod(&self) -> &str {
        self.header(control::POD).unwrap_or("")
    }

    /// What the backend says arrived.
    #[track_caller]
    pub fn echo(&self) -> Echo {
        match serde_json::from_slice(&self.body) {
            Ok(echo) => echo,
            Err(_) => panic!("no backend echoed: {self:?}"),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn set_cookies(&self) -> Vec<&str> {
        self.headers.all("set-cookie")
    }

    /// The header, as `Cookie: a=1; b=2`, that returns the cookies this reply set.
    pub fn cookie(&self) -> String {
        let pairs: Vec<_> = self.set_cookies().iter().filter_map(|line| line.split(';').next()).collect();
        format!("Cookie: {}", pairs.join("; "))
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(600)]);
        write!(f, "{} {:?} {start:?}", self.status, self.headers.lines())
    }
}
