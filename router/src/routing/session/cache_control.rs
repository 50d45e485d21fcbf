//! Marks a response that carries a token as private. A shared cache would otherwise give one session to all users.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Where this is present a CDN obeys it and ignores Cache-Control (RFC 9213).
const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
const PRIVATE: HeaderValue = HeaderValue::from_static("private");
/// The directives to remove. `private="field"` is among them, because it allows sharing the rest of the response.
const REPLACED: [&[u8]; 3] = [b"public", b"s-maxage", b"private"];

pub(super) fn make_private(headers: &mut HeaderMap) {
    rewrite(headers, CACHE_CONTROL);
    if headers.contains_key(CDN_CACHE_CONTROL) {
        rewrite(headers, CDN_CACHE_CONTROL);
    }
}

fn rewrite(headers: &mut HeaderMap, name: HeaderName) {
    let mut parts = vec![&b"private"[..]];
    parts.extend(headers.get_all(&name).iter().flat_map(|field| directives(field.as_bytes())).filter(|directive| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        !name.is_empty() && !REPLACED.iter().any(|replaced| name.eq_ignore_ascii_case(replaced))
    }));
    let value = HeaderValue::try_from(parts.join(&b", "[..])).unwrap_or(PRIVATE);
    headers.insert(name, value);
}

/// Splits at the commas that are not in a quoted string.
fn directives(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    let ends_directive = move |&byte: &u8| {
        if escaped {
            escaped = false;
        } else {
            escaped = quoted && byte == b'\\';
            quoted ^= byte == b'"';
        }
        byte == b',' && !quoted
    };
    field.split(ends_directive).map(<[u8]>::trim_ascii)
}
