//! A request means the same however its bytes are cut, and its body is as long as its head said.
#![no_main]

#[path = "../../router/src/protocol/http1/tests/steps.rs"]
mod steps;

use nodeway::protocol;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (start, end) in [
        ("", ""),
        ("GET /", " HTTP/1.1\r\n\r\n"),
        ("POST / HTTP/1.1\r\n", ""),
        ("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n", ""),
    ] {
        let stream = [start.as_bytes(), bytes, end.as_bytes()].concat();
        let whole = steps::read_request(&stream, usize::MAX).ok();
        for step in [1, 5] {
            assert_eq!(steps::read_request(&stream, step).ok(), whole);
        }
        // The target that is written to the backend must not be able to end the request line.
        let Some(read) = whole else { continue };
        let separators = read.message.start.iter().filter(|byte| byte.is_ascii_control() || **byte == b' ');
        assert_eq!(separators.count(), 1);
    }
});
