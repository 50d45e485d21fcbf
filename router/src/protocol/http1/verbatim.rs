//! Finds the response heads whose field lines can go to an HTTP/1 client as they were received.
//!
//! Most responses are not edited. Putting their fields into a map and writing them out again would only give the same
//! lines. A head with anything to read or repair is parsed in full.

use http::StatusCode;
use httparse::Header;

use super::fields::{Stated, decimal};
use crate::protocol::message::{Verbatim, line_with_value};

/// `head` is a whole HTTP/1.1 response head, which httparse has split into `fields`.
pub fn find(head: &[u8], status: StatusCode, fields: &[Header<'_>]) -> Option<(Verbatim, Stated)> {
    // The router reads the challenge of a 401 or 407, and edits a 204's length and a 426's Upgrade.
    if matches!(status.as_u16(), ..200 | 204 | 401 | 407 | 426) {
        return None;
    }
    // A folded value has a line end of its own.
    if memchr::memchr_iter(b'\n', head).count() != fields.len() + 2 {
        return None;
    }
    let mut at = memchr::memchr(b'\n', head)? + 1;
    let mut lines = Verbatim::starting_at(at)?;
    let mut stated = Stated::default();
    for Header { name, value } in fields {
        at += line_with_value(head.get(at..)?, name.len(), value)?.len();
        match note(name, value, &mut stated)? {
            Line::Kept => lines.keep_until(at)?,
            Line::Omitted => lines.omit_until(at)?,
        }
    }
    Some((lines, stated))
}

enum Line {
    Kept,
    Omitted,
}

/// `None` for a field that must be parsed.
#[inline]
fn note(name: &str, value: &[u8], stated: &mut Stated) -> Option<Line> {
    let is = |other: &str| name.eq_ignore_ascii_case(other);
    let is_framed = stated.length.is_some() || stated.chunked.is_some();
    if is("content-length") {
        stated.length = Some(Ok(shortest_decimal(value)?));
        (!is_framed).then_some(Line::Kept)
    } else if is("transfer-encoding") {
        stated.chunked = Some(true);
        (!is_framed && value.eq_ignore_ascii_case(b"chunked")).then_some(Line::Omitted)
    } else if is("connection") {
        let names_fields = stated.note_connection(value);
        (!names_fields).then_some(Line::Omitted)
    } else if is("keep-alive") {
        Some(Line::Omitted)
    } else if is("set-cookie") || is("trailer") || is("upgrade") || is("te") || is("proxy-connection") {
        None
    } else if is("grpc-status") {
        // The router counts a gRPC-Web call by it.
        None
    } else {
        Some(Line::Kept)
    }
}

/// A number as the encoder would write it.
fn shortest_decimal(text: &[u8]) -> Option<u64> {
    decimal(text).ok().filter(|_| matches!(text, [_] | [b'1'..=b'9', ..]))
}
