//! Parses a request head. It is strict about framing, since a client may be trying to hide one request in another.

use bytes::Bytes;
use http::{Method, Request, Version};
use httparse::{ParserConfig, Status};

use super::fields::{Framing, HeadLimits, Parsed, ParsedHead, Stated, with_room};
use super::target;
use crate::protocol::message::{BodyLength, HeaderCase, Malformed, RequestHead};

#[inline]
pub fn parse(bytes: &Bytes, limits: HeadLimits) -> Parsed<ParsedHead<RequestHead>> {
    match parse_with_targets_from(bytes, bytes, limits) {
        Err(Malformed::Syntax(httparse::Error::Token)) => parse_with_targets_from(&ascii_target(bytes), bytes, limits),
        parsed => parsed,
    }
}

/// httparse takes only targets in UTF-8, while servers take any encoding. In this copy of the head, each byte of the
/// target that is not ASCII is a letter.
fn ascii_target(bytes: &[u8]) -> Bytes {
    let mut copy = bytes.to_vec();
    let start = memchr::memchr(b' ', bytes).map_or(bytes.len(), |space| space + 1);
    let target = copy[start..].iter_mut().take_while(|byte| !byte.is_ascii_whitespace());
    for byte in target.filter(|byte| !byte.is_ascii()) {
        *byte = b'x';
    }
    copy.into()
}

/// `original` is as long as `bytes`, and has the target at the same place.
#[inline]
fn parse_with_targets_from(bytes: &Bytes, original: &Bytes, limits: HeadLimits) -> Parsed<ParsedHead<RequestHead>> {
    with_room(limits, |room| {
        let mut parsed = httparse::Request::new(&mut []);
        let status = ParserConfig::default().parse_request_with_uninit_headers(&mut parsed, bytes, room)?;
        let (Status::Complete(length), Some(method), Some(path)) = (status, parsed.method, parsed.path) else {
            return Ok(Status::Partial);
        };
        if length > limits.bytes {
            return Err(Malformed::TooLarge);
        }
        let parts = Request::new(()).into_parts().0;
        let mut head = Box::new(RequestHead { parts, case: HeaderCase::default(), length: BodyLength::Empty });
        let parts = &mut head.parts;
        let is_1_1 = parsed.version == Some(1);
        parts.version = if is_1_1 { Version::HTTP_11 } else { Version::HTTP_10 };
        parts.method = Method::from_bytes(method.as_bytes()).map_err(|_| httparse::Error::Token)?;
        let start = path.as_ptr().addr() - bytes.as_ptr().addr();
        target::set(parts, original.slice(start..start + path.len()))?;
        let stated = Stated::collect(parsed.headers, bytes, true, &mut parts.headers)?;
        let head = ParsedHead { head, framing: framing(&stated, is_1_1)?, keeps_alive: stated.keeps_alive(is_1_1) };
        Ok(Status::Complete((length, head)))
    })
}

fn framing(stated: &Stated, is_1_1: bool) -> Result<Framing, Malformed> {
    match (stated.chunked, stated.length.transpose()?) {
        _ if stated.length_is_list => Err(Malformed::Length),
        (Some(true), _) if is_1_1 => Ok(Framing::Chunked),
        (Some(_), _) => Err(Malformed::Length),
        (None, length) => Ok(Framing::sized(length.unwrap_or(0))),
    }
}
