//! A response means the same however its bytes are cut, and its body is as long as its head said. A head that is
//! passed on verbatim equals one that is parsed.
#![no_main]

// The decoder is private to the router and does no I/O, so its source is built in here.
#[allow(dead_code, unused_imports, reason = "the target uses only the decoder")]
#[path = "../../router/src/http1/mod.rs"]
mod http1;
#[allow(dead_code, unused_imports, reason = "the target uses only the decoder")]
#[path = "../../router/src/message/mod.rs"]
mod message;
#[path = "../../router/src/http1/tests/steps.rs"]
mod steps;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for start in ["", "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"] {
        let stream = [start.as_bytes(), bytes].concat();
        let whole = steps::read_response(&stream, usize::MAX, false).ok();
        steps::check_verbatim(&stream, http1::RequestContext::default());
        for step in [1, 5] {
            assert_eq!(steps::read_response(&stream, step, false).ok(), whole);
        }
    }
});
