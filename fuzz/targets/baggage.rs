//! No bytes hide a member that follows them, and a member's name and value hold no separator.
#![no_main]

use nodeway::routing::baggage;

libfuzzer_sys::fuzz_target!(|field: &[u8]| {
    let field = [field, b", lane = blue;ttl=1"].concat();
    let pairs: Vec<_> = baggage::members(&field).filter_map(baggage::pair).collect();
    assert_eq!(pairs.last(), Some(&(&b"lane"[..], &b"blue"[..])));
    for (name, value) in pairs {
        assert!(!name.contains(&b'=') && !name.iter().chain(value).any(|byte| b",;".contains(byte)));
    }
});
