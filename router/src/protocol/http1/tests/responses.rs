use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::steps::{LIMITS, Message, Read, read_response};
use crate::protocol::http1::decode::MAX_CHUNK_LINE;
use crate::protocol::message::{Malformed, StreamError};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// Also checks that it makes no difference how the bytes are cut.
fn read(stream: &str) -> Result<Read, StreamError> {
    let whole = read_response(stream.as_bytes(), usize::MAX, false);
    for step in [1, 2, 3, 7, 64] {
        assert_eq!(read_response(stream.as_bytes(), step, false), whole, "{stream:?}, {step} at a time");
    }
    whole
}

#[test]
fn a_body_ends_where_its_head_says() {
    for (rule, head, body, rest) in [
        ("a length", "200 OK\r\nContent-Length: 3", "3\r\n", "abc\r\n0\r\n\r\n"),
        ("a length twice", "200 OK\r\nContent-Length: 1, 1\r\ncontent-length: 01", "3", "\r\nabc\r\n0\r\n\r\n"),
        ("chunks", "200 OK\r\nTransfer-Encoding: Chunked", "abc", ""),
        ("chunks outrank a length", "200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked", "abc", ""),
        ("the last coding counts", "200 OK\r\nTransfer-Encoding: chunked, gzip", "3\r\nabc\r\n0\r\n\r\n", ""),
        ("no framing", "200 OK", "3\r\nabc\r\n0\r\n\r\n", ""),
        ("204", "204 No Content\r\nContent-Length: 3", "", "3\r\nabc\r\n0\r\n\r\n"),
        ("304", "304 Not Modified\r\nTransfer-Encoding: chunked", "", "3\r\nabc\r\n0\r\n\r\n"),
        ("101", "101 Switching Protocols\r\nUpgrade: x", "3\r\nabc\r\n0\r\n\r\n", ""),
    ] {
        let read = read(&format!("HTTP/1.1 {head}\r\n\r\n3\r\nabc\r\n0\r\n\r\n")).unwrap();
        assert_eq!((&*read.message.body, &*read.rest), (body.as_bytes(), rest.as_bytes()), "{rule}");
    }
}

#[test]
fn a_response_to_head_has_no_body_and_keeps_its_length() {
    let read = read_response(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", 1, true).unwrap();
    assert_eq!((read.message.fields["content-length"].as_bytes(), read.keeps_alive), (&b"5"[..], true));
}

#[test]
fn a_connection_is_kept_only_if_both_sides_must_agree_on_the_end() {
    for (head, keeps_alive) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 0", true),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked", true),
        ("HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: x, CLOSE", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\nConnection: keep-alive", false),
        ("HTTP/1.0 200 OK\r\nContent-Length: 0", false),
        ("HTTP/1.0 200 OK\r\nContent-Length: 0\r\nConnection: Keep-Alive", true),
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked", false),
        ("HTTP/1.1 200 OK", false),
        ("HTTP/1.1 101 Switching Protocols", false),
    ] {
        assert_eq!(read(&format!("{head}\r\n\r\n0\r\n\r\n")).unwrap().keeps_alive, keeps_alive, "{head}");
    }
}

#[test]
fn interim_responses_have_no_body() {
    let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\nContent-Length: 9\r\n\r\n";
    let Message { start, body, .. } =
        read(&format!("{interim}HTTP/1.1 404 No\r\nContent-Length: 1\r\n\r\nx")).unwrap().message;
    assert_eq!((&*start, &*body), (&b"100 103 404"[..], &b"x"[..]));
}

#[test]
fn harmless_flaws_are_mended() {
    for (head, fields) in [
        ("200 OK\r\nContent-Length: 0\r\nContent-Length: 0", r#"{"content-length": "0"}"#),
        ("200 OK\r\nContent-Length: 0, 0", r#"{"content-length": "0"}"#),
        ("200 OK\r\nX-Mode \t: old\r\nContent-Length : 0", r#"{"x-mode": "old", "content-length": "0"}"#),
        ("204 No Content\r\nContent-Length: 7", "{}"),
        ("304 Not Modified\r\nContent-Length: 7\r\nContent-Length: 8", "{}"),
    ] {
        assert_eq!(format!("{:?}", read(&format!("HTTP/1.1 {head}\r\n\r\n")).unwrap().message.fields), fields);
    }
}

#[test]
fn fields_are_unfolded_and_connection_stays_only_if_it_names_one() {
    let fields = "A: 1\r\n  2\r\n\t3\r\nConnection: keep-alive\r\nConnection: close, a";
    let fields = read(&format!("HTTP/1.1 204 No Content\r\n{fields}\r\n\r\n")).unwrap().message.fields;
    assert_eq!(format!("{fields:?}"), r#"{"a": "1 2 3", "connection": "close, a"}"#);
}

#[test]
fn a_length_that_could_be_read_two_ways_is_refused() {
    for length in ["1, 2", "1\r\nContent-Length: 2", "x\r\nContent-Length: 1", "+1", "-0", "0x1", "1 1", "", "1,"] {
        let stream = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\nab");
        assert_eq!(read(&stream), Err(Malformed::Length.into()), "{length}");
    }
    assert_eq!(read("HTTP/1.1 200 OK\r\nContent-Length: 18446744073709551617\r\n\r\na"), Err(Malformed::Length.into()));
    assert_eq!(read("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"), Err(Malformed::Length.into()));
}

#[test]
fn a_broken_chunk_is_refused() {
    for (rule, chunks) in [
        ("no size", "\r\n\r\n"),
        ("an extension alone", ";a\r\n\r\n"),
        ("not a number", "g\r\n"),
        ("a sign", "+1\r\na\r\n0\r\n\r\n"),
        ("past 64 bits", "10000000000000001\r\na\r\n0\r\n\r\n"),
        ("a bare line feed after the size", "1\na\r\n0\r\n\r\n"),
        ("a bare line feed in an extension", "1;x\ny\r\na\r\n0\r\n\r\n"),
        ("a bare line feed after the data", "1\r\na\n0\r\n\r\n"),
        ("a bare line feed at the end", "0\r\n\n"),
        ("a bare line feed after the last trailer", "0\r\nA: 1\n\r\n"),
        ("a bare line feed between trailers", "0\r\nA: 1\nB: 2\r\n\r\n"),
        ("more data than stated", "1\r\nab\r\n0\r\n\r\n"),
        ("an endless extension", &format!("1;{}", "x".repeat(MAX_CHUNK_LINE))),
    ] {
        assert_eq!(read(&format!("{CHUNKED}{chunks}")), Err(Malformed::Chunk.into()), "{rule}");
    }
}

#[test]
fn a_response_that_is_cut_anywhere_is_never_taken_for_whole() {
    let chunked = format!("{CHUNKED}2;x=y\r\nab\r\n0\r\nA: 1\r\n\r\n");
    for stream in ["HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nab", &chunked] {
        assert_eq!(read(stream).unwrap().message.body, b"ab");
        for end in 0..stream.len() {
            assert_eq!(read(&stream[..end]), Err(StreamError::Eof), "{:?}", &stream[..end]);
        }
    }
}

#[test]
fn limits_hold_to_the_byte_and_the_field() {
    let status = "HTTP/1.1 204 No Content\r\n";
    for (before, counted) in [(status, status.len()), (&format!("{CHUNKED}0\r\n"), 0)] {
        let of_bytes = |bytes| read(&format!("{before}A: {}\r\n\r\n", "x".repeat(bytes - counted - 7))).err();
        assert_eq!(
            [LIMITS.bytes, LIMITS.bytes + 1].map(of_bytes),
            [None, Some(Malformed::TooLarge.into())],
            "{before}"
        );
        let of_fields = |fields| read(&format!("{before}{}\r\n", "A: 1\r\n".repeat(fields))).err();
        assert_eq!(
            [LIMITS.fields, LIMITS.fields + 1].map(of_fields),
            [None, Some(Malformed::TooLarge.into())],
            "{before}"
        );
    }
}

#[test]
fn another_protocol_is_refused_at_its_first_bytes() {
    for greeting in ["SSH-2.0-OpenSSH\r\n", "\0\0\x12\x04", "HTTP/2 200", "HTTP/1.1 2000 "] {
        let read = read_response(greeting.as_bytes(), usize::MAX, false);
        assert!(matches!(read, Err(StreamError::Malformed(Malformed::Syntax(_)))), "{greeting:?}: {read:?}");
    }
}

/// What hyper's client makes of the same bytes.
fn read_by_hyper(stream: &[u8]) -> Option<Message> {
    let (near, mut far) = tokio::io::duplex(1 << 16);
    let backend = async {
        far.read_buf(&mut Vec::with_capacity(1024)).await.unwrap();
        far.write_all(stream).await.unwrap();
        far.shutdown().await.unwrap();
    };
    let client = async {
        let mut builder = hyper::client::conn::http1::Builder::new();
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        let (mut sender, connection) = builder.handshake(TokioIo::new(near)).await.unwrap();
        tokio::spawn(connection);
        let mut response = sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?;
        let start = response.status().as_str().into();
        let fields = response.headers().clone();
        let body = response.body_mut().collect().await.ok()?;
        let trailers = body.trailers().cloned().unwrap_or_default();
        Some(Message { start, fields, trailers, body: body.to_bytes().into() })
    };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async { tokio::join!(client, backend).0 })
}

fn responses() -> impl Strategy<Value = Vec<u8>> {
    let field = "[a-cA-C]{1,2}:[ \t]?[x-z,é]{0,4}(\r\n [x-z]{1,2})?[ ]?\r\n";
    let head = ("(HTTP/1[.]1 10[03] \r\n\r\n)?HTTP/1[.]1 (200|404|204|304|599)( OK| So so| )?\r\n", vec_of(field));
    let chunk = ("[a-f0\r\n]{1,20}", "(;a|;a=\"b c\"| )?");
    (head, 0..3, vec_of(chunk), vec_of("[t-u]: [0-9]{0,2}\r\n")).prop_map(|((start, fields), framing, chunks, end)| {
        let body: String = chunks.iter().map(|(data, _)| &**data).collect();
        let chunk = |(data, extension): &(String, String)| format!("{:x}{extension}\r\n{data}\r\n", data.len());
        let chunks: String = chunks.iter().map(chunk).collect();
        let rest = match framing {
            0 => format!("Content-Length: {}\r\n\r\n{body}", body.len()),
            1 => format!("Transfer-Encoding: chunked\r\n\r\n{chunks}0\r\n{}\r\n", end.concat()),
            _ => format!("\r\n{body}"),
        };
        [start, fields.concat(), rest].concat().into()
    })
}

fn vec_of<S: Strategy>(item: S) -> impl Strategy<Value = Vec<S::Value>> {
    prop::collection::vec(item, 0..4)
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn a_valid_response_is_read_as_hyper_reads_it(stream in responses(), step in 1..80usize) {
let mut own = read_response(&stream, step, false).unwrap().message;
let mut by_hyper = read_by_hyper(&stream).unwrap();
        // hyper skips interim responses, and keeps the length of a 204.
        own.start.drain(..own.start.len() - 3);
        for message in [&mut own, &mut by_hyper].into_iter().filter(|message| message.start == b"204") {
            message.fields.remove("content-length");
        }
        prop_assert_eq!(own, by_hyper);
    }

    #[test]
    fn a_damaged_response_is_refused_or_has_the_body_that_hyper_finds(
        mut stream in responses(),
        at in any::<prop::sample::Index>(),
        damage in "[\r\n :;,0a\0]{0,2}",
        step in 1..80usize,
    ) {
        let at = at.index(stream.len());
        stream.splice(at..=at, damage.bytes());
        let own = read_response(&stream, step, false).ok();
        prop_assert_eq!(&own, &read_response(&stream, usize::MAX, false).ok());
        if let Some(Read { message, .. }) = own {
            let by_hyper = read_by_hyper(&stream).map(|message| (message.start, message.body));
            let status = message.start[message.start.len() - 3..].to_vec();
            prop_assert_eq!(Some((status, message.body)), by_hyper, "{}", stream.escape_ascii());
        }
    }
}
