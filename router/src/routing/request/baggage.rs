//! Parses a field of W3C Baggage as bytes, so that one malformed member does not hide the others.

use http::HeaderName;

pub const BAGGAGE: HeaderName = HeaderName::from_static("baggage");

/// The members of one field, each with its blanks and properties.
pub fn members(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    field.split(|&byte| byte == b',')
}

/// A member's name, and its value still percent-encoded. `None` if it has no `=`.
pub fn pair(member: &[u8]) -> Option<(&[u8], &[u8])> {
    let pair = member.split(|&byte| byte == b';').next()?;
    let (name, value) = pair.split_at(memchr::memchr(b'=', pair)?);
    Some((name.trim_ascii(), value[1..].trim_ascii()))
}
