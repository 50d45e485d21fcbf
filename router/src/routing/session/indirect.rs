//! Takes an Insert-mode token out of a request, so that the app does not see it. No other byte changes.

use http::header::COOKIE;
use http::{HeaderName, HeaderValue, Uri, request};

use super::{browser, token};
use crate::routing::session_config::{Carrier, Persistence};
use crate::routing::{cookie, path, query};

pub(super) fn remove(settings: &Persistence, head: &mut request::Parts) {
    // With `preserve`, the app may have a value of its own under the name.
    let is_ours = |value: &[u8]| !settings.preserve || token::has_shape(value);
    match &settings.carrier {
        Carrier::Cookie { name, .. } => {
            let copy = browser::plain_copy_name(settings);
            let is_copy = |found: &[u8], value: &[u8]| {
                copy.as_deref().map(str::as_bytes) == Some(found) && token::has_shape(value)
            };
            let is_token = |found: &[u8], value: &[u8]| found == name.as_bytes() && is_ours(value);
            remove_pieces(head, &COOKIE, b';', |piece| {
                cookie::pairs(piece).any(|(found, value)| is_token(found, value) || is_copy(found, value))
            });
        }
        Carrier::Header(name) => remove_pieces(head, name, b',', |piece| is_ours(piece.trim_ascii())),
    }
    if let Some(uri) = settings.url_param.as_deref().and_then(|name| without_parameter(&head.uri, name, is_ours)) {
        head.uri = uri;
    }
}

/// A field with no piece left is removed.
fn remove_pieces(head: &mut request::Parts, name: &HeaderName, separator: u8, is_token: impl Fn(&[u8]) -> bool) {
    let fields = head.headers.get_all(name);
    if !fields.iter().any(|field| field.as_bytes().split(|&byte| byte == separator).any(&is_token)) {
        return;
    }
    let edited = fields.iter().filter_map(|field| {
        let kept: Vec<_> = field.as_bytes().split(|&byte| byte == separator).filter(|piece| !is_token(piece)).collect();
        let mut edited =
            HeaderValue::from_bytes(kept.join(&separator).trim_ascii()).ok().filter(|it| !it.is_empty())?;
        edited.set_sensitive(field.is_sensitive());
        Some(edited)
    });
    let mut edited = edited.collect::<Vec<_>>().into_iter();
    match edited.next() {
        Some(first) => head.headers.insert(name, first),
        None => head.headers.remove(name),
    };
    for field in edited {
        head.headers.append(name, field);
    }
}

/// `None` if that changes nothing, or would leave a dot segment.
fn without_parameter(uri: &Uri, name: &str, is_ours: impl Fn(&[u8]) -> bool) -> Option<Uri> {
    let is_token = |piece: &str| {
        piece
            .split_once('=')
            .is_some_and(|(key, value)| *query::decode(key) == *name.as_bytes() && is_ours(value.as_bytes()))
    };
    let segments = uri.path().split('/').map(|segment| {
        let kept = segment.split(';').enumerate().filter(|(index, piece)| *index == 0 || !is_token(piece));
        let edited = kept.map(|(_, piece)| piece).collect::<Vec<_>>().join(";");
        (!matches!(&*query::decode(&edited), b"." | b"..")).then_some(edited)
    });
    let mut target = segments.collect::<Option<Vec<_>>>()?.join("/");
    let kept: Vec<_> = uri.query().into_iter().flat_map(|query| query.split('&')).filter(|it| !is_token(it)).collect();
    if !kept.is_empty() {
        target = format!("{target}?{}", kept.join("&"));
    }
    if uri.path_and_query()?.as_str() == target {
        return None;
    }
    path::with_target(uri, target, None)
}
