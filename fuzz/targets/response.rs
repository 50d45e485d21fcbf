//! A backend's bytes mean the same however they are cut, and a body is as long as its head said.
#![no_main]

// The reader is private to the router, and does no I/O, so its source is built in here.
#[path = "../../router/src/upstream/http1/response/mod.rs"]
mod response;
#[path = "../../router/src/wire/list.rs"]
mod wire;

use bytes::Bytes;
use response::{HeadLimits, Reader};

/// The head and trailers as text, the body, whether another response may follow, and the bytes that are left.
fn read(stream: &[u8], step: usize) -> Option<(String, Vec<u8>, bool, Bytes)> {
    let (mut reader, mut pieces) = (Reader::new(HeadLimits { bytes: 1024, fields: 80 }), stream.chunks(step));
    let mut more = |unread: &mut Bytes| pieces.next().map(|piece| *unread = [unread, piece].concat().into());
    let (mut unread, mut body) = (Bytes::new(), Vec::new());
    reader.expect(false);
    let mut text = loop {
        match reader.head(&mut unread).ok()? {
            Some((head, _)) => break format!("{head:?}"),
            None => more(&mut unread)?,
        }
    };
    let stated = reader.remaining();
    while !reader.is_done() {
        match reader.frame(&mut unread).ok()?.map(|frame| frame.into_data()) {
            Some(Ok(data)) => body.extend(data),
            Some(Err(trailers)) => text += &format!("{trailers:?}"),
            None if reader.is_done() || more(&mut unread).is_some() => {}
            None => reader.end_of_stream().ok()?,
        }
    }
    assert!(stated.is_none_or(|length| length == body.len() as u64));
    while more(&mut unread).is_some() {}
    Some((text, body, reader.may_go_on(), unread))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for start in ["", "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"] {
        let stream = [start.as_bytes(), bytes].concat();
        let whole = read(&stream, usize::MAX);
        for step in [1, 5] {
            assert_eq!(read(&stream, step), whole);
        }
    }
});
