//! Every piece with an `=` is one cookie, spelled as it came, and no bytes hide a cookie that follows them.
#![no_main]

use http::HeaderValue;
use nodeway::routing::{RequestView, cookie};
use nodeway_fuzz::{SOURCE, get};

libfuzzer_sys::fuzz_target!(|field: &[u8]| {
    let mut pieces = field.split(|&byte| byte == b';').filter(|piece| piece.contains(&b'='));
    for (name, value) in cookie::pairs(field) {
        let piece = pieces.next().unwrap().trim_ascii();
        assert!(!name.contains(&b'='));
        assert!(piece == [name, b"=", value].concat() || piece == [name, b"=\"", value, b"\""].concat());
    }
    assert_eq!(pieces.next(), None);

    let Ok(field) = HeaderValue::from_bytes(&[field, b"; beta=1"].concat()) else { return };
    let mut head = get("/", b"").unwrap();
    head.headers.insert("cookie", field);
    assert_eq!(RequestView::new(&head, SOURCE).cookies_named("beta").last(), Some(&b"1"[..]));
});
