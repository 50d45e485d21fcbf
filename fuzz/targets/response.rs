//! A response means the same however its bytes are cut, and its body is as long as its head said. A head that is
//! passed on verbatim equals one that is parsed.
#![no_main]

#[path = "../../router/src/protocol/http1/tests/steps.rs"]
mod steps;

use nodeway::protocol::{self, http1};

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
