//! Parses a Cookie field as bytes, so that one malformed cookie does not hide the others.

/// The names and values in one Cookie field, in order, as slices of it. A value loses one pair of double quotes.
pub fn pairs(field: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = field;
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let (piece, after) = split_once(rest, b';').unwrap_or((rest, &[]));
            rest = after;
            if let Some((name, value)) = split_once(piece.trim_ascii(), b'=') {
                return Some((name, unquoted(value)));
            }
        }
        None
    })
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

fn unquoted(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inner @ .., b'"'] => inner,
        _ => value,
    }
}
