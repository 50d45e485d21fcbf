//! A header reads the same whatever follows it, no start of one is refused, and the wait for one is bounded.
#![no_main]

use nodeway::protocol::proxy_header::{MAX_BYTES, parse};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for start in [&b""[..], b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"] {
        let bytes = [start, bytes].concat();
        match parse(&bytes) {
            Ok(Some(header)) => {
                assert_eq!(parse(&bytes[..header.length - 1]), Ok(None));
                assert_eq!(parse(&bytes[..header.length]), Ok(Some(header)));
            }
            Ok(None) => assert!(bytes.len() < MAX_BYTES),
            Err(_) => {}
        }
    }
});
