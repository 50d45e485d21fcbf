//! No dot segment survives, the query is untouched, and a rewritten path stays under its new prefix.
#![no_main]

use std::sync::Arc;

use nodeway::routing::{Filter, FilterContext, PathEdit, PathMatch, RequestView, Rewrite};
use nodeway::routing::{other_readings, resolve_dot_segments};
use nodeway_fuzz::{SOURCE, get};

fn has_dots(path: &str) -> bool {
    path.split('/').any(|it| matches!(&percent_encoding::percent_decode_str(it).collect::<Vec<_>>()[..], b"." | b".."))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some(mut head) = get("/", data) else { return };
    let before = head.uri.clone();
    resolve_dot_segments(&mut head.uri);
    assert!(head.uri.path().starts_with('/') && !has_dots(head.uri.path()));
    assert!(has_dots(before.path()) || head.uri.path() == before.path());
    assert_eq!(head.uri.query(), before.query());

    let path = head.uri.path().to_owned();
    let readings = other_readings(&path);
    assert!(readings.len() <= 32 && readings.iter().all(|it| it.starts_with('/') && !has_dots(it)));

    let (first, rest) = path.split_at(path[1..].find('/').map_or(path.len(), |at| at + 1));
    let matched = PathMatch::prefix(first);
    let matches = |wanted: &PathMatch| wanted.matches(&RequestView::new(&head, SOURCE));
    assert!(matches(&matched) && matches(&PathMatch::exact(&path)));

    let rewrite = Filter::Rewrite(Arc::new(Rewrite { hostname: None, path: Some(PathEdit::Prefix("/new".into())) }));
    rewrite.edit_request(&mut head, &FilterContext { matched: &matched, tls: false, port: 80 }).unwrap();
    assert_eq!(head.uri.path(), format!("/new{}", if first == "/" { &path } else { rest }));
    assert_eq!(head.uri.query(), before.query());
});
