//! Path handling. The forwarded path only has its dot segments removed; the matched path is also normalized.

use std::borrow::Cow;

use bytes::Bytes;
use http::Uri;
use http::uri::PathAndQuery;
use itertools::Itertools;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode, percent_encode_byte};

/// What stays escaped in a decoded path, besides non-ASCII bytes. NGINX escapes the same after a rewrite.
#[rustfmt::skip]
pub const NEVER_DECODED: &AsciiSet = &CONTROLS
    .add(b' ').add(b'"').add(b'#').add(b'%').add(b'<').add(b'>').add(b'?').add(b'\\').add(b'^').add(b'`')
    .add(b'{').add(b'|').add(b'}');

/// Resolves `.` and `..`, escaped or not, as RFC 3986 does. Every other byte of the target stays.
///
/// Forward the resolved path. If the backend resolved it instead, `/granted/../other` would match one rule and reach
/// another rule's resource.
pub fn resolve_dot_segments(uri: &mut Uri) {
    let path = uri.path();
    let may_have_dots = path.as_bytes().windows(2).any(|pair| matches!(pair, [b'/', b'.' | b'%']));
    if may_have_dots && path.split('/').any(|segment| dots(segment).is_some()) {
        // This cannot fail for a valid target. The fallback only ensures that dot segments are never forwarded.
        *uri = with_target(uri, without_dot_segments(path), uri.query()).unwrap_or_default();
    }
}

fn without_dot_segments(path: &str) -> String {
    let mut resolved = String::with_capacity(path.len());
    let mut segments = path.split('/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        let dots = dots(segment);
        if dots == Some(Dots::Parent) {
            resolved.truncate(resolved.rfind('/').unwrap_or(0));
        }
        if dots.is_none() {
            resolved.push('/');
            resolved.push_str(segment);
        } else if segments.peek().is_none() {
            resolved.push('/');
        }
    }
    resolved
}

/// What else a backend may take a normalized path for. Each merges `//`, decodes `%2F` and drops `;parameters`, or does
/// some of these, in its own order. It then resolves dot segments.
pub fn other_readings(path: &str) -> Vec<String> {
    if !(path.contains("//") || path.contains("%2F") || path.contains(';')) {
        return Vec::new();
    }
    let mut readings = vec![path.to_owned()];
    // No step brings back `%2F` or `;`, so the list has an end.
    let mut done = 0;
    while let Some(path) = readings.get(done) {
        let merged = path.chars().dedup_by(|one, next| (*one, *next) == ('/', '/')).collect();
        let bare = path.split('/').map(|segment| segment.split(';').next().unwrap_or_default()).join("/");
        for reading in [merged, path.replace("%2F", "/"), bare] {
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
        done += 1;
    }
    readings[1..].iter().map(|reading| without_dot_segments(reading)).unique().collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Dots {
    Current,
    Parent,
}

fn dots(segment: &str) -> Option<Dots> {
    fn strip_dot(text: &str) -> Option<&str> {
        [".", "%2e", "%2E"].into_iter().find_map(|dot| text.strip_prefix(dot))
    }
    match strip_dot(segment)? {
        "" => Some(Dots::Current),
        rest => strip_dot(rest)?.is_empty().then_some(Dots::Parent),
    }
}

/// `uri` with another path and query, unless they are too long for a URI.
pub(in crate::routing) fn with_target(uri: &Uri, mut target: String, query: Option<&str>) -> Option<Uri> {
    if let Some(query) = query {
        target.push('?');
        target.push_str(query);
    }
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(PathAndQuery::from_maybe_shared(Bytes::from(target)).ok()?);
    Uri::from_parts(parts).ok()
}

/// Normalizes a path: decodes unreserved characters, upper-cases other escapes, and escapes non-ASCII bytes.
pub(in crate::routing) fn normalized(path: &str) -> Cow<'_, str> {
    let mut rest = path.as_bytes();
    if rest.iter().all(|&byte| byte != b'%' && byte.is_ascii_graphic()) {
        return Cow::Borrowed(path);
    }
    let mut normal = String::with_capacity(rest.len());
    while let Some(&first) = rest.first() {
        let (byte, plain, length) = match escaped_byte(rest) {
            Some(byte) => (byte, byte.is_ascii_alphanumeric() || b"-._~".contains(&byte), 3),
            None => (first, first.is_ascii_graphic(), 1),
        };
        if plain {
            normal.push(char::from(byte));
        } else {
            normal.push_str(percent_encode_byte(byte));
        }
        rest = &rest[length..];
    }
    Cow::Owned(normal)
}

/// The path as NGINX reads it: decoded once, with `//` merged and the dot segments that this uncovers resolved. What a
/// path cannot hold is escaped again. `None` if that is the path itself.
pub(in crate::routing) fn decoded(path: &str) -> Option<String> {
    let is_plain = !path.contains("//") && percent_encode(path.as_bytes(), NEVER_DECODED).eq([path]);
    if is_plain || !path.starts_with('/') {
        return None;
    }
    let mut escaped = String::with_capacity(path.len());
    for byte in percent_decode_str(path).dedup_by(|one, next| (*one, *next) == (b'/', b'/')) {
        escaped.extend(percent_encode(&[byte], NEVER_DECODED));
    }
    Some(without_dot_segments(&escaped)).filter(|result| result != path)
}

/// The byte that `text` starts with, if it starts with a whole escape.
fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}

/// Whether `path` starts with the whole segments of `prefix`. Both are normalized.
pub(in crate::routing) fn is_under(path: &str, prefix: &str) -> bool {
    prefix.is_empty() || path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The rest of `path` after a normalized `prefix`, in its original encoding.
pub(in crate::routing) fn after_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    // Normalizing neither adds nor removes a slash, so both forms have the same segments.
    let end = path.match_indices('/').nth(prefix.matches('/').count()).map_or(path.len(), |(at, _)| at);
    let (start, rest) = path.split_at(end);
    (normalized(start) == prefix).then_some(rest)
}
