//! What requests, responses and trailers share: their fields, and what those say about framing (RFC 9112, 6.3).

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::{Header, Status};

use crate::protocol::message::{BodyLength, Malformed, tokens};

/// A head with up to this many fields is parsed on the stack.
pub const USUAL_FIELDS: usize = 64;
const BAD_NAME: Malformed = Malformed::Syntax(httparse::Error::HeaderName);

/// For a head, and for trailers.
#[derive(Clone, Copy)]
pub struct HeadLimits {
    pub bytes: usize,
    pub fields: usize,
}

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Empty,
    /// The bytes that are still to come, at least one.
    Sized(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub fn sized(bytes: u64) -> Self {
        if bytes == 0 { Self::Empty } else { Self::Sized(bytes) }
    }

    pub fn length(self) -> BodyLength {
        match self {
            Self::Empty => BodyLength::Empty,
            Self::Sized(bytes) => BodyLength::Known(bytes),
            Self::Chunked | Self::UntilClose => BodyLength::Unknown,
        }
    }
}

pub struct ParsedHead<T> {
    /// Its case and length are not yet set.
    pub head: Box<T>,
    pub framing: Framing,
    pub keeps_alive: bool,
}

/// The section's length in bytes and its content, once it is complete.
pub type Parsed<T> = Result<Status<(usize, T)>, Malformed>;

/// Calls `parse` with room for the usual number of fields, and again with room for the most if that is too little.
#[inline]
pub fn with_room<'b, T>(limits: HeadLimits, parse: impl Fn(&mut [MaybeUninit<Header<'b>>]) -> Parsed<T>) -> Parsed<T> {
    const TOO_MANY: Malformed = Malformed::Syntax(httparse::Error::TooManyHeaders);
    let mut usual = [const { MaybeUninit::uninit() }; USUAL_FIELDS];
    match parse(&mut usual[..limits.fields.min(USUAL_FIELDS)]) {
        Err(TOO_MANY) => parse(&mut vec![MaybeUninit::uninit(); limits.fields])
            .map_err(|error| if error == TOO_MANY { Malformed::TooLarge } else { error }),
        parsed => parsed,
    }
}

pub fn parse_trailers(bytes: &Bytes, limits: HeadLimits) -> Parsed<HeaderMap> {
    let most = if bytes.starts_with(b"\r\n") { 0 } else { limits.fields };
    let mut room = vec![httparse::EMPTY_HEADER; most];
    let (length, fields) = match httparse::parse_headers(bytes, &mut room) {
        Ok(Status::Complete(parsed)) => parsed,
        Ok(Status::Partial) => return Ok(Status::Partial),
        Err(httparse::Error::TooManyHeaders) => return Err(Malformed::TooLarge),
        Err(error) => return Err(error.into()),
    };
    // A line feed alone may be the middle of a chunk whose size was misread.
    if memchr::memchr_iter(b'\n', &bytes[..length]).any(|at| !bytes[..at].ends_with(b"\r")) {
        return Err(Malformed::Chunk);
    }
    let mut trailers = HeaderMap::new();
    for field in fields {
        let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| BAD_NAME)?;
        let value = field_value(bytes, field)?;
        trailers.try_append(name, value).map_err(|_| Malformed::TooLarge)?;
    }
    Ok(Status::Complete((length, trailers)))
}

/// The value shares the memory of `bytes`, which `field` was parsed from.
#[inline]
fn field_value(bytes: &Bytes, field: &Header<'_>) -> Result<HeaderValue, Malformed> {
    HeaderValue::from_maybe_shared(bytes.slice_ref(field.value)).or_else(|_| unfolded(field))
}

/// A value that is folded over several lines becomes one line (RFC 9112, 5.2). Only responses may have one.
#[cold]
fn unfolded(field: &Header<'_>) -> Result<HeaderValue, Malformed> {
    let lines: Vec<&[u8]> = field.value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
    Ok(HeaderValue::try_from(lines.join(&b' ')).map_err(|_| httparse::Error::HeaderValue)?)
}

/// What a head's fields say of its body and its connection.
#[derive(Default)]
pub struct Stated {
    /// An error unless every Content-Length is the same number.
    pub length: Option<Result<u64, Malformed>>,
    /// Some Content-Length field holds a list.
    pub length_is_list: bool,
    /// Whether the last transfer coding is `chunked`, if there is any.
    pub chunked: Option<bool>,
    close: bool,
    keep_alive: bool,
}

impl Stated {
    /// Fills `headers`, with at most one Content-Length. A Connection field that names no other field is left out
    /// unless `keeps_connection` is set, which saves removing it later.
    #[inline]
    pub fn collect(
        fields: &[Header<'_>],
        bytes: &Bytes,
        keeps_connection: bool,
        headers: &mut HeaderMap,
    ) -> Result<Self, Malformed> {
        let mut stated = Self::default();
        headers.try_reserve(fields.len()).map_err(|_| Malformed::TooLarge)?;
        for field in fields {
            let Ok(name) = HeaderName::from_bytes(field.name.as_bytes()) else { return Err(BAD_NAME) };
            let value = field_value(bytes, field)?;
            let is_kept = if name == CONTENT_LENGTH {
                stated.note_length(value.as_bytes())
            } else if name == CONNECTION {
                let names_fields = stated.note_connection(value.as_bytes());
                names_fields || keeps_connection
            } else {
                if name == TRANSFER_ENCODING {
                    stated.chunked = tokens(value.as_bytes()).last().map(|it| it.eq_ignore_ascii_case(b"chunked"));
                }
                true
            };
            if is_kept {
                headers.try_append(name, value).map_err(|_| Malformed::TooLarge)?;
            }
        }
        if let Some(Err(_)) = stated.length {
            headers.remove(CONTENT_LENGTH);
        } else if let Some(Ok(length)) = stated.length
            && stated.length_is_list
        {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Ok(stated)
    }

    /// Returns true for the first such field.
    #[inline]
    fn note_length(&mut self, value: &[u8]) -> bool {
        let is_first = self.length.is_none();
        for (nth, length) in tokens(value).map(decimal).enumerate() {
            let agrees = self.length.is_none_or(|earlier| earlier == length);
            self.length = Some(if agrees { length } else { Err(Malformed::Length) });
            self.length_is_list |= nth > 0;
        }
        is_first
    }

    /// Returns true if it has other options than `close` and `keep-alive`.
    #[inline]
    pub fn note_connection(&mut self, value: &[u8]) -> bool {
        let mut has_others = false;
        for option in tokens(value) {
            if option.eq_ignore_ascii_case(b"close") {
                self.close = true;
            } else if option.eq_ignore_ascii_case(b"keep-alive") {
                self.keep_alive = true;
            } else {
                has_others = true;
            }
        }
        has_others
    }

    /// A peer that states both a length and a coding may mean either, so nothing after its message can be trusted.
    pub fn keeps_alive(&self, is_1_1: bool) -> bool {
        let is_ambiguous = self.chunked.is_some() && self.length.is_some();
        (is_1_1 || self.keep_alive) && !self.close && !is_ambiguous
    }
}

/// Digits alone: no sign, which `parse` would take.
pub fn decimal(text: &[u8]) -> Result<u64, Malformed> {
    let digits = str::from_utf8(text).ok().filter(|text| !text.starts_with(['+', '-']));
    digits.and_then(|digits| digits.parse::<i64>().ok()?.try_into().ok()).ok_or(Malformed::Length)
}
