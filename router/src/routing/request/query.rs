//! Parses a query string as `application/x-www-form-urlencoded`.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// The decoded names and values of a query, in order. A parameter with no `=` has an empty value.
pub fn pairs(query: &str) -> impl Iterator<Item = (Cow<'_, [u8]>, Cow<'_, [u8]>)> {
    query.split('&').filter(|piece| !piece.is_empty()).map(|piece| {
        let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
        (decode(name), decode(value))
    })
}

/// Undoes percent-encoding and reads `+` as a space. A broken escape stays as typed.
pub fn decode(text: &str) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'%', b'+', text.as_bytes()).is_none() {
        return Cow::Borrowed(text.as_bytes());
    }
    let mut decoded = Vec::with_capacity(text.len() + 1);
    for word in text.split('+') {
        decoded.extend(percent_decode_str(word));
        decoded.push(b' ');
    }
    decoded.pop();
    Cow::Owned(decoded)
}
