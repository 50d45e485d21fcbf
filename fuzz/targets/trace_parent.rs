//! A `traceparent` that is taken has ids, and is written back as it came, apart from its version.
#![no_main]

use nodeway::protocol::message::TraceParent;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(parent) = TraceParent::parse(bytes) {
        assert!(parent.trace_id != 0 && parent.span_id != 0);
        assert_eq!(parent.to_string().as_bytes()[2..], bytes[2..55]);
    }
});
