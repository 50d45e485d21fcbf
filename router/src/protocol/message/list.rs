//! Fields whose value is a list (RFC 9110, 5.6.1).

use http::{HeaderMap, HeaderName};

/// The items, without the space around them. None of the lists that are read has quoted strings.
pub fn tokens(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// Whether any field called `name` has `token` among its items, in any case.
pub fn lists(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    let mut items = headers.get_all(name).into_iter().flat_map(|value| tokens(value.as_bytes()));
    items.any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
}
