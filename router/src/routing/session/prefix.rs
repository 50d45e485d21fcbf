//! Parses Prefix mode's `token~value`, and removes the token so that the app sees only its own value.

use std::ops::Range;

use http::header::{COOKIE, Entry};
use http::{HeaderValue, Uri, request};

use super::token;
use crate::routing::session_config::{Carrier, Persistence};
use crate::routing::{cookie, path, query};

/// Not in the token's alphabet, and needs no escaping in a cookie, a header or a URL.
pub(super) const SEPARATOR: u8 = b'~';

/// Splits into the token and the app's value. A token is recognized by its shape, even if it cannot be decrypted.
pub(super) fn split(value: &[u8]) -> Option<(&[u8], &[u8])> {
    let (token, rest) = value.split_at(memchr::memchr(SEPARATOR, value)?);
    token::has_shape(token).then(|| (token, &rest[1..]))
}

/// The values of `;name=` in a path, still percent-encoded.
pub(super) fn path_values<'a>(path: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    let parameters = path.split('/').flat_map(|segment| segment.split(';').skip(1));
    parameters.filter_map(move |parameter| parameter.strip_prefix(name)?.strip_prefix('='))
}

/// Removes every token of this session from a request, and changes no other byte.
pub(super) fn strip(settings: &Persistence, head: &mut request::Parts) {
    let (header, cookie_name) = match &settings.carrier {
        Carrier::Cookie { name, .. } => (&COOKIE, Some(name.as_bytes())),
        Carrier::Header(name) => (name, None),
    };
    if head.headers.contains_key(header)
        && let Ok(Entry::Occupied(mut fields)) = head.headers.try_entry(header)
    {
        for field in &mut fields {
            strip_field(field, cookie_name);
        }
    }
    if let Some(uri) = settings.url_param.as_deref().and_then(|name| strip_uri(&head.uri, name)) {
        head.uri = uri;
    }
}

fn strip_field(field: &mut HeaderValue, cookie_name: Option<&[u8]>) {
    let bytes = field.as_bytes();
    let cut = |value| split(value).map(|(token, _)| span(bytes, token, 1));
    let stripped = match cookie_name {
        Some(wanted) => {
            without(bytes, cookie::pairs(bytes).filter(|(name, _)| *name == wanted).filter_map(|(_, value)| cut(value)))
        }
        None => without(bytes, cut(bytes).into_iter()),
    };
    if let Some(mut stripped) = stripped.and_then(|bytes| HeaderValue::try_from(bytes).ok()) {
        stripped.set_sensitive(field.is_sensitive());
        *field = stripped;
    }
}

fn strip_uri(uri: &Uri, name: &str) -> Option<Uri> {
    let target = uri.path_and_query()?;
    let pairs = target.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('='));
    let in_query = pairs.filter(|(key, _)| *query::decode(key) == *name.as_bytes()).map(|(_, value)| value);
    let bytes = target.as_str().as_bytes();
    let cuts = path_values(target.path(), name).chain(in_query).filter_map(|value| {
        // Some URL encoders escape the separator although they need not.
        let (token, rest) = value.split_at(value.find([char::from(SEPARATOR), '%'])?);
        let separator = ["~", "%7E", "%7e"].into_iter().find(|separator| rest.starts_with(separator))?;
        token::has_shape(token.as_bytes()).then(|| span(bytes, token.as_bytes(), separator.len()))
    });
    path::with_target(uri, String::from_utf8(without(bytes, cuts)?).ok()?, None)
}

/// The range of the subslice `part` within `whole`, extended by `extra` bytes.
pub(super) fn span(whole: &[u8], part: &[u8], extra: usize) -> Range<usize> {
    let start = part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr());
    start..start.saturating_add(part.len() + extra)
}

/// `bytes` with the sorted ranges in `cuts` removed. `None` if there are no cuts.
fn without(bytes: &[u8], cuts: impl Iterator<Item = Range<usize>>) -> Option<Vec<u8>> {
    let mut cuts = cuts.peekable();
    cuts.peek()?;
    let mut kept = Vec::with_capacity(bytes.len());
    let mut from = 0;
    for cut in cuts {
        kept.extend_from_slice(bytes.get(from..cut.start)?);
        from = cut.end;
    }
    kept.extend_from_slice(bytes.get(from..)?);
    Some(kept)
}
