//! Parses a query string as `application/x-www-form-urlencoded`.

use std::borrow::Cow;

use super::path::escaped_byte;

/// The decoded names and values of a query, in order. A parameter with no `=` has an empty value.
pub fn pairs(query: &str) -> impl Iterator<Item = (Cow<'_, [u8]>, Cow<'_, [u8]>)> {
    query.split('&').filter(|piece| !piece.is_empty()).map(|piece| {
        let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
        (decode(name), decode(value))
    })
}

/// Undoes percent-encoding and reads `+` as a space. A broken escape stays as typed.
pub fn decode(text: &str) -> Cow<'_, [u8]> {
    let mut rest = text.as_bytes();
    if memchr::memchr2(b'%', b'+', rest).is_none() {
        return Cow::Borrowed(rest);
    }
    let mut decoded = Vec::with_capacity(rest.len());
    while let Some(&first) = rest.first() {
        let (byte, length) = match escaped_byte(rest) {
            Some(byte) => (byte, 3),
            None if first == b'+' => (b' ', 1),
            None => (first, 1),
        };
        decoded.push(byte);
        rest = &rest[length..];
    }
    Cow::Owned(decoded)
}
