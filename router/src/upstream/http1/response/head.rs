//! Turns what httparse finds into a response, and tells from it where the body ends (RFC 9112, 6.3).

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{HeadLimits, Malformed, Next};
use crate::wire::tokens;

/// A head with up to this many fields is parsed on the stack.
const USUAL_FIELDS: usize = 64;

pub struct Head {
    pub response: Response<()>,
    /// `None` for an interim response, which is passed over.
    pub next: Option<Next>,
    pub keeps_alive: bool,
}

#[inline]
pub fn parse(bytes: &Bytes, limits: HeadLimits, bodiless: bool) -> Result<Status<(usize, Head)>, Malformed> {
    let mut config = ParserConfig::default();
    config.allow_obsolete_multiline_headers_in_responses(true);
    let (mut usual, mut many) = ([const { MaybeUninit::uninit() }; USUAL_FIELDS], Vec::new());
    let mut parsed = httparse::Response::new(&mut []);
    let room = &mut usual[..limits.fields.min(USUAL_FIELDS)];
    let mut status = config.parse_response_with_uninit_headers(&mut parsed, bytes, room);
    if status == Err(httparse::Error::TooManyHeaders) {
        many.resize(limits.fields, MaybeUninit::uninit());
        status = config.parse_response_with_uninit_headers(&mut parsed, bytes, &mut many);
    }
    match status.map_err(refusal)? {
        Status::Complete(length) => Ok(Status::Complete((length, Head::new(bytes, &parsed, bodiless)?))),
        Status::Partial => Ok(Status::Partial),
    }
}

pub fn parse_trailers(bytes: &Bytes, limits: HeadLimits) -> Result<Status<(usize, HeaderMap)>, Malformed> {
    let most = if bytes.starts_with(b"\r\n") { 0 } else { limits.fields };
    let mut room = vec![httparse::EMPTY_HEADER; most];
    let Status::Complete((length, fields)) = httparse::parse_headers(bytes, &mut room).map_err(refusal)? else {
        return Ok(Status::Partial);
    };
    // A line feed alone may be the middle of a chunk whose size was misread.
    if memchr::memchr_iter(b'\n', &bytes[..length]).any(|at| !bytes[..at].ends_with(b"\r")) {
        return Err(Malformed::Chunk);
    }
    let mut trailers = HeaderMap::new();
    for field in fields {
        trailers.try_append(name_of(field)?, value_of(field, bytes)?).map_err(|_| Malformed::TooLarge)?;
    }
    Ok(Status::Complete((length, trailers)))
}

fn refusal(error: httparse::Error) -> Malformed {
    if error == httparse::Error::TooManyHeaders { Malformed::TooLarge } else { error.into() }
}

#[inline]
fn name_of(field: &Header<'_>) -> Result<HeaderName, Malformed> {
    Ok(HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| httparse::Error::HeaderName)?)
}

/// A value that is folded over several lines becomes one line (RFC 9112, 5.2).
#[inline]
fn value_of(field: &Header<'_>, bytes: &Bytes) -> Result<HeaderValue, Malformed> {
    HeaderValue::from_maybe_shared(bytes.slice_ref(field.value)).or_else(|_| {
        let lines: Vec<&[u8]> = field.value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
        Ok(HeaderValue::try_from(lines.join(&b' ')).map_err(|_| httparse::Error::HeaderValue)?)
    })
}

/// What the fields say of the body and the connection.
#[derive(Default)]
struct Stated {
    length: Option<Result<u64, Malformed>>,
    /// Whether the last transfer coding is `chunked`, if there is any.
    chunked: Option<bool>,
    close: bool,
    keep_alive: bool,
}

impl Stated {
    /// Returns false for a field that has nothing more to say.
    #[inline]
    fn note(&mut self, name: &HeaderName, value: &[u8]) -> bool {
        if name == CONTENT_LENGTH {
            for length in tokens(value).map(decimal) {
                let agrees = self.length.is_none_or(|earlier| earlier == length);
                self.length = Some(if agrees { length } else { Err(Malformed::Length) });
            }
        } else if name == TRANSFER_ENCODING {
            self.chunked = tokens(value).last().map(|coding| coding.eq_ignore_ascii_case(b"chunked"));
        } else if name == CONNECTION {
            let mut says_more = false;
            for option in tokens(value) {
                let is = |word: &[u8]| option.eq_ignore_ascii_case(word);
                let (close, keep_alive) = (is(b"close"), is(b"keep-alive"));
                self.close |= close;
                self.keep_alive |= keep_alive;
                says_more |= !(close || keep_alive);
            }
            return says_more;
        }
        true
    }

    fn body(&self, is_1_1: bool) -> Result<Next, Malformed> {
        match (self.chunked, self.length.transpose()) {
            (Some(_), _) if !is_1_1 => Err(Malformed::Length),
            (Some(true), _) => Ok(Next::ChunkSize),
            (Some(false), _) | (None, Ok(None)) => Ok(Next::UntilClose),
            (None, Ok(Some(0))) => Ok(Next::Nothing),
            (None, Ok(Some(length))) => Ok(Next::Sized(length)),
            (None, Err(error)) => Err(error),
        }
    }
}

/// Digits alone: no sign, which `parse` would take.
fn decimal(text: &[u8]) -> Result<u64, Malformed> {
    let digits = str::from_utf8(text).ok().filter(|text| !text.starts_with(['+', '-']));
    digits.and_then(|digits| digits.parse::<i64>().ok()?.try_into().ok()).ok_or(Malformed::Length)
}

impl Head {
    #[inline]
    fn new(bytes: &Bytes, parsed: &httparse::Response<'_, '_>, bodiless: bool) -> Result<Self, Malformed> {
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(httparse::Error::Status)?;
        let mut response = Response::new(());
        *response.status_mut() = status;
        if let Some(reason) = parsed.reason.filter(|reason| Some(*reason) != status.canonical_reason()) {
            let reason = ReasonPhrase::try_from(reason.as_bytes()).map_err(|_| httparse::Error::Status)?;
            response.extensions_mut().insert(reason);
        }
        let (headers, mut stated) = (response.headers_mut(), Stated::default());
        headers.try_reserve(parsed.headers.len()).map_err(|_| Malformed::TooLarge)?;
        for field in &*parsed.headers {
            let (name, value) = (name_of(field)?, value_of(field, bytes)?);
            if stated.note(&name, value.as_bytes()) {
                headers.try_append(name, value).map_err(|_| Malformed::TooLarge)?;
            }
        }
        let is_1_1 = parsed.version == Some(1);
        let next = match status.as_u16() {
            101 | 204 | 304 => Some(Next::Nothing),
            100..200 => None,
            _ if bodiless => Some(Next::Nothing),
            _ => Some(stated.body(is_1_1)?),
        };
        // A backend that states both may mean either, so nothing that follows can be trusted.
        let is_ambiguous = stated.chunked.is_some() && stated.length.is_some();
        let is_last = is_ambiguous || next == Some(Next::UntilClose) || status == StatusCode::SWITCHING_PROTOCOLS;
        Ok(Self { response, next, keeps_alive: (is_1_1 || stated.keep_alive) && !stated.close && !is_last })
    }
}
