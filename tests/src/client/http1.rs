//! The client's side of an HTTP/1.1 connection.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::{Deref, DerefMut};

use super::{Reply, Request};
use crate::wire::{Wire, chunk, invalid};

/// An open connection. As a [`Wire`] it also reads and writes piece by piece.
pub struct Connection {
    wire: Wire,
    host: String,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, host: &str) -> Connection {
        Connection { wire: Wire::new(stream), host: host.to_owned() }
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> Reply {
        self.send(target)
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Into<Request>) -> Reply {
        self.try_send(request).expect("a whole response")
    }

    pub fn try_send(&mut self, request: impl Into<Request>) -> io::Result<Reply> {
        let request = request.into();
        // A server may answer and close before it has read everything, and then its answer is what counts.
        let written = self.write_request(&request);
        self.read_reply_to(&request.method).or_else(|error| written.and(Err(error)))
    }

    /// Sends these very bytes, and reads one response.
    pub fn raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<Reply> {
        let written = self.write_all(bytes.as_ref());
        self.read_reply().or_else(|error| written.and(Err(error)))
    }

    /// Writes a request, adding only Host and the framing of its body.
    pub fn write_request(&mut self, request: &Request) -> io::Result<()> {
        let Request { method, target, headers, body, trailers } = request;
        let host = if headers.get("host").is_some() { String::new() } else { format!("Host: {}\r\n", self.host) };
        let mut bytes = format!("{method} {target} HTTP/1.1\r\n{host}{}", headers.to_wire()).into_bytes();
        if trailers.0.is_empty() {
            if let Some(body) = body {
                write!(bytes, "Content-Length: {}\r\n", body.len())?;
            }
            bytes.extend(b"\r\n");
            bytes.extend_from_slice(body.as_deref().unwrap_or_default());
        } else {
            let names: Vec<_> = trailers.0.iter().map(|(name, _)| name.as_str()).collect();
            write!(bytes, "Transfer-Encoding: chunked\r\nTrailer: {}\r\n\r\n", names.join(", "))?;
            if let Some(body) = body.as_ref().filter(|body| !body.is_empty()) {
                bytes.extend(chunk(body));
            }
            write!(bytes, "0\r\n{}\r\n", trailers.to_wire())?;
        }
        self.write_all(&bytes)
    }

    /// Reads the next final response, or a 101, to a request other than HEAD.
    pub fn read_reply(&mut self) -> io::Result<Reply> {
        self.read_reply_to("GET")
    }

    fn read_reply_to(&mut self, method: &str) -> io::Result<Reply> {
        let head = self.read_head()?;
        let status = head.word(1).parse().map_err(|_| invalid(format!("not a status line: {:?}", head.line)))?;
        let mut reply = Reply { status, headers: head.fields.clone(), ..Reply::default() };
        match status {
            100 | 102..200 => return self.read_reply_to(method),
            101 | 204 | 304 => {}
            _ if method == "HEAD" => {}
            _ if head.is_framed() => reply.trailers = self.read_body(&head, &mut reply.body)?,
            _ => drop(self.read_to_end(&mut reply.body)?),
        }
        Ok(reply)
    }
}

impl Deref for Connection {
    type Target = Wire;

    fn deref(&self) -> &Wire {
        &self.wire
    }
}

impl DerefMut for Connection {
    fn deref_mut(&mut self) -> &mut Wire {
        &mut self.wire
    }
}
