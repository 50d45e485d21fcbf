use std::cell::RefCell;
use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;

use super::steps::{LIMITS, Message, Read, read_request};
use crate::protocol::message::{Malformed, StreamError};

/// Also checks that it makes no difference how the bytes are cut.
fn read(stream: &str) -> Result<Read, StreamError> {
    let whole = read_request(stream.as_bytes(), usize::MAX);
    for step in [1, 2, 3, 7, 64] {
        assert_eq!(read_request(stream.as_bytes(), step), whole, "{stream:?}, {step} at a time");
    }
    whole
}

#[test]
fn a_body_ends_where_its_head_says() {
    for (rule, fields, body, rest, keeps_alive) in [
        ("no framing", "A: 1", "", "1\r\na\r\n0\r\n\r\n", true),
        ("a length", "Content-Length: 3", "1\r\n", "a\r\n0\r\n\r\n", true),
        ("a length twice", "Content-Length: 3\r\nContent-Length: 3", "1\r\n", "a\r\n0\r\n\r\n", true),
        ("chunks", "Transfer-Encoding: CHUNKED", "a", "", true),
        ("both end the connection", "Content-Length: 3\r\nTransfer-Encoding: chunked", "a", "", false),
        ("close", "Transfer-Encoding: chunked\r\nConnection: a, Close", "a", "", false),
    ] {
        let read = read(&format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n1\r\na\r\n0\r\n\r\n")).unwrap();
        let wanted = (body.as_bytes(), rest.as_bytes(), keeps_alive);
        assert_eq!((&*read.message.body, &*read.rest, read.keeps_alive), wanted, "{rule}");
    }
}

#[test]
fn framing_that_a_backend_could_read_another_way_is_refused() {
    for head in [
        "1.1\r\nContent-Length: 1\r\nContent-Length: 2",
        "1.1\r\nContent-Length: 1, 1",
        "1.1\r\nContent-Length: +1",
        "1.1\r\nContent-Length: ",
        "1.1\r\nContent-Length: x\r\nTransfer-Encoding: chunked",
        "1.1\r\nTransfer-Encoding: chunked, identity",
        "1.1\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: x",
        "1.1\r\nTransfer-Encoding: xchunked",
        "1.1\r\nTransfer-Encoding: ",
        "1.0\r\nTransfer-Encoding: chunked",
    ] {
        assert_eq!(read(&format!("POST / HTTP/{head}\r\n\r\n0\r\n\r\n")), Err(Malformed::Length.into()), "{head}");
    }
}

#[test]
fn the_flaws_that_are_mended_in_a_response_are_refused_in_a_request() {
    for field in ["Content-Length : 1", "A: 1\r\n Content-Length: 1", " Content-Length: 1", "A: 1\rB: 2", "A: \0"] {
        let read = read(&format!("POST / HTTP/1.1\r\n{field}\r\n\r\nx"));
        assert!(matches!(read, Err(StreamError::Malformed(Malformed::Syntax(_)))), "{field:?}: {read:?}");
    }
}

#[test]
fn limits_hold_to_the_byte_and_the_field() {
    let of_bytes = |bytes: usize| read(&format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(bytes - 18))).err();
    assert_eq!([LIMITS.bytes, LIMITS.bytes + 1].map(of_bytes), [None, Some(Malformed::TooLarge.into())]);
    let of_fields = |fields| read(&format!("GET / HTTP/1.1\r\n{}\r\n", "A: 1\r\n".repeat(fields))).err();
    assert_eq!([LIMITS.fields, LIMITS.fields + 1].map(of_fields), [None, Some(Malformed::TooLarge.into())]);
}

/// The whole requests that hyper's server finds in `stream`.
pub fn read_by_hyper(stream: &[u8]) -> Vec<Message> {
    let found = RefCell::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        if let Ok(body) = body.collect().await {
            let start = format!("{} {}", head.method, head.uri).into();
            let trailers = body.trailers().cloned().unwrap_or_default();
            found.borrow_mut().push(Message { start, fields: head.headers, trailers, body: body.to_bytes().into() });
        }
        Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
    });
    let socket = TokioIo::new(tokio::io::join(stream, tokio::io::sink()));
    let server = hyper::server::conn::http1::Builder::new().half_close(true).serve_connection(socket, service);
    let _ = tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(server);
    found.take()
}

fn requests() -> impl Strategy<Value = Vec<u8>> {
    let list = |item| prop::collection::vec(item, 0..4);
    let start = "(GET|POST|PURGE) /[a-c%/]{0,4}([?][a=&]{0,4})? HTTP/1[.]1\r\n";
    let fields = list("[a-cA-C]{1,2}:[ \t]?[x-z,é]{0,4}[ ]?\r\n");
    let chunks = prop::collection::vec(("[a-f0\r\n]{1,20}", "(;a|;a=\"b c\"| )?"), 0..4);
    (start, fields, any::<bool>(), chunks, list("[t-u]: [0-9]{0,2}\r\n")).prop_map(
        |(start, fields, sized, chunks, end)| {
            let body: String = chunks.iter().map(|(data, _)| &**data).collect();
            let chunk = |(data, extension): &(String, String)| format!("{:x}{extension}\r\n{data}\r\n", data.len());
            let chunks: String = chunks.iter().map(chunk).collect();
            let rest = match sized {
                true => format!("Content-Length: {}\r\n\r\n{body}", body.len()),
                false => format!("Transfer-Encoding: chunked\r\n\r\n{chunks}0\r\n{}\r\n", end.concat()),
            };
            [start, fields.concat(), rest].concat().into()
        },
    )
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn a_valid_request_is_read_as_hyper_reads_it(stream in requests(), step in 1..80usize) {
        prop_assert_eq!(vec![read_request(&stream, step).unwrap().message], read_by_hyper(&stream));
    }

    #[test]
    fn a_damaged_request_is_refused_or_has_the_body_that_hyper_finds(
        mut stream in requests(),
        at in any::<prop::sample::Index>(),
        damage in "[\r\n :;,0a\0]{0,2}",
        step in 1..80usize,
    ) {
        let at = at.index(stream.len());
        stream.splice(at..=at, damage.bytes());
        let own = read_request(&stream, step).ok();
        prop_assert_eq!(&own, &read_request(&stream, usize::MAX).ok());
        if let Some(Read { message, .. }) = own {
            let by_hyper = read_by_hyper(&stream).into_iter().next().map(|message| message.body);
            prop_assert_eq!(Some(message.body), by_hyper, "{}", stream.escape_ascii());
        }
    }
}
