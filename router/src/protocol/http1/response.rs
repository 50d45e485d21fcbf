//! Parses a response head. Flaws that cannot change where the response ends are repaired, as clients do.

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};
use httparse::{ParserConfig, Status};

use super::fields::{Framing, HeadLimits, Parsed, ParsedHead, Stated, with_room};
use super::verbatim;
use crate::protocol::message::{BodyLength, Malformed, ResponseHead};

/// What is known of a response before it comes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expected {
    /// It answers HEAD, whatever its fields say.
    pub is_bodiless: bool,
    /// It goes to an HTTP/1 client, and no field but Set-Cookie would be read or edited on the way.
    pub may_be_verbatim: bool,
}

#[inline]
pub fn parse(bytes: &Bytes, limits: HeadLimits, expected: Expected) -> Parsed<ParsedHead<ResponseHead>> {
    let mut config = ParserConfig::default();
    config.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    with_room(limits, |room| {
        let mut parsed = httparse::Response::new(&mut []);
        let Status::Complete(length) = config.parse_response_with_uninit_headers(&mut parsed, bytes, room)? else {
            return Ok(Status::Partial);
        };
        let mut head = ResponseHead::new(Response::new(()), BodyLength::Empty);
        let parts = &mut head.parts;
        parts.status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(httparse::Error::Status)?;
        let is_1_1 = parsed.version == Some(1);
        let as_received = || verbatim::find(&bytes[..length], parts.status, parsed.headers);
        let stated = match (expected.may_be_verbatim && is_1_1).then(as_received).flatten() {
            Some((lines, stated)) => {
                head.verbatim = Some(lines);
                stated
            }
            None => Stated::collect(parsed.headers, bytes, false, &mut parts.headers)?,
        };
        let framing = match parts.status.as_u16() {
            101 => Framing::UntilClose,
            100..200 | 204 => {
                // HTTP/2 clients reject a length that the body cannot have.
                if stated.length.is_some_and(|length| length != Ok(0)) {
                    parts.headers.remove(CONTENT_LENGTH);
                }
                Framing::Empty
            }
            304 => Framing::Empty,
            _ if expected.is_bodiless => Framing::Empty,
            _ => framing(&stated, is_1_1)?,
        };
        let keeps_alive = stated.keeps_alive(is_1_1) && framing != Framing::UntilClose;
        Ok(Status::Complete((length, ParsedHead { head, framing, keeps_alive })))
    })
}

fn framing(stated: &Stated, is_1_1: bool) -> Result<Framing, Malformed> {
    match (stated.chunked, stated.length) {
        (Some(_), _) if !is_1_1 => Err(Malformed::Length),
        (Some(true), _) => Ok(Framing::Chunked),
        (Some(false), _) | (None, None) => Ok(Framing::UntilClose),
        (None, Some(length)) => length.map(Framing::sized),
    }
}
