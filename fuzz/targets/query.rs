//! A query decodes as the `percent-encoding` crate has it, and an edit does to the bytes what it should to the pairs.
#![no_main]

use std::sync::Arc;

use nodeway::routing::{Filter, FilterContext, PathMatch, QueryEdit, Value, query};
use nodeway_fuzz::get;

fn pairs(uri: &http::Uri) -> Vec<(Vec<u8>, Vec<u8>)> {
    query::pairs(uri.query().unwrap_or("")).map(|(name, value)| (name.into(), value.into())).collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    assert_eq!(
        *query::decode(&text),
        percent_encoding::percent_decode_str(&text.replace('+', " ")).collect::<Vec<_>>()
    );

    let (sent, configured) = text.split_once('\n').unwrap_or((&text, ""));
    let Some(mut head) = get("/?", sent.as_bytes()) else { return };
    let (mut expected, mut was_set) = (pairs(&head.uri), false);
    expected.retain_mut(|(name, value)| {
        match &name[..] {
            b"d" => return false,
            b"s" if was_set => return false,
            b"s" => (*value, was_set) = (configured.into(), true),
            b"r" => *name = b"to &".into(),
            _ => {}
        }
        true
    });
    expected.push((b"a".into(), configured.into()));

    let one = |name: &str| vec![(name.to_owned(), Value::Literal(configured.to_owned()))];
    let (set, add, rename) = (one("s"), one("a"), vec![("r".to_owned(), "to &".to_owned())]);
    let filter =
        Filter::Edit(Arc::new(QueryEdit { set, add, rename, remove: vec!["d".into()], ..QueryEdit::default() }));
    let context = FilterContext { matched: &PathMatch::prefix("/"), tls: false, port: 80 };
    if filter.edit_request(&mut head, &context).is_ok() {
        assert_eq!((head.uri.path(), pairs(&head.uri)), ("/", expected));
    }
});
