//! A backend's bytes mean the same however they are cut, and a body is as long as its head said.
#![no_main]

// The reader is private to the router, and does no I/O, so its source is built in here.
#[path = "../../router/src/upstream/http1/response/mod.rs"]
mod response;
#[path = "../../router/src/upstream/http1/response/tests/steps.rs"]
mod steps;
#[path = "../../router/src/wire/list.rs"]
mod wire;

use response::{HeadLimits, Malformed, Reader};
use steps::read_in_steps;

const LIMITS: HeadLimits = HeadLimits { bytes: 1024, fields: 80 };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for start in ["", "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"] {
        let stream = [start.as_bytes(), bytes].concat();
        let whole = read_in_steps(&stream, usize::MAX, false).ok();
        for step in [1, 5] {
            assert_eq!(read_in_steps(&stream, step, false).ok(), whole);
        }
    }
});
