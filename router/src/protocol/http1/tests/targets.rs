use bytes::Bytes;
use http::Request;

use super::steps::read_request;
use crate::protocol::http1::target;

#[test]
fn a_target_keeps_its_bytes() {
    let targets: [&[u8]; 7] =
        [b"/a?q=\"x\"", b"/<a>?`b`", b"/caf\xe9?q=\xff", "/café?é".as_bytes(), b"/a?%22\"", b"/a?", b"/{a}|^\\?[b]"];
    for target in targets {
        let read = read_request(&[b"GET ", target, b" HTTP/1.1\r\n\r\n"].concat(), 1).unwrap();
        assert_eq!(read.message.start, [b"GET ", target].concat(), "{}", target.escape_ascii());
    }
}

#[test]
fn a_control_character_in_a_target_is_refused() {
    for target in ["/a\0", "/a\tb", "/a\rb", "/\"\x7f", "/a b"] {
        assert!(read_request(format!("GET {target} HTTP/1.1\r\n\r\n").as_bytes(), 1).is_err(), "{target:?}");
    }
}

#[test]
fn a_filter_changes_only_what_it_edits() {
    let (mut head, ()) = Request::new(()).into_parts();
    target::set(&mut head, Bytes::from_static(b"/old/<a>?q=\"x\"&drop=1&e=%22")).unwrap();
    assert_eq!(head.uri, "/old/%3Ca%3E?q=%22x%22&drop=1&e=%22", "as rules see it");
    head.uri = "/new/%3Ca%3E?q=%22x%22&e=%22&added=%3C".parse().unwrap();
    assert_eq!(*target::get(&head), *b"/new/<a>?q=\"x\"&e=%22&added=%3C");
}
