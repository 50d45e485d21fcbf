use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::task::Waker;

use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

type Step = Result<Frame<Bytes>, BoxError>;

/// A body that states `length`, whatever it then gives.
struct Scripted {
    length: Option<u64>,
    steps: VecDeque<Step>,
}

impl Body for Scripted {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Step>> {
        Poll::Ready(self.steps.pop_front())
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map(SizeHint::with_exact).unwrap_or_default()
    }
}

fn body(length: Option<u64>, steps: impl IntoIterator<Item = Step>) -> Upload {
    Upload::new(Scripted { length, steps: steps.into_iter().collect() })
}

fn data(text: &str) -> Step {
    Ok(Frame::data(text.to_owned().into()))
}

fn fields(lines: &[&str]) -> HeaderMap {
    let pairs = lines.iter().map(|line| line.split_once(": ").unwrap());
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn post(lines: &[&str]) -> request::Parts {
    let (mut head, ()) = Request::post("/a?b").body(()).unwrap().into_parts();
    head.headers = fields(lines);
    head
}

/// All that is written after the request line, and whether the body went out whole.
fn written(lines: &[&str], body: Upload) -> (String, bool) {
    let (head, mut out) = (post(lines), Vec::new());
    let sender = Sender::of(&head, body);
    write_head(&mut out, &head, &Spelling::default(), sender.as_deref().map(Sender::framing));
    let outcome = sender.map(|mut sender| sender.poll_send(&mut Context::from_waker(Waker::noop()), &mut out));
    let text = String::from_utf8(out).unwrap().strip_prefix("POST /a?b HTTP/1.1\r\n").unwrap().to_owned();
    (text, matches!(outcome, None | Some(Poll::Ready(Ok(())))))
}

#[test]
fn the_body_decides_the_framing_whatever_the_fields_say() {
    let lies: [&[&str]; 3] = [
        &["content-length: 9"],
        &["content-length: 9", "content-length: 1"],
        &["transfer-encoding: gzip", "content-length: 9"],
    ];
    for lines in lies {
        for (upload, wanted) in [
            (Upload::default(), "content-length: 0\r\n\r\n"),
            (body(Some(2), [data("ab")]), "content-length: 2\r\n\r\nab"),
            (body(None, [data("ab")]), "transfer-encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n"),
        ] {
            assert_eq!(written(lines, upload), (wanted.to_owned(), true), "{lines:?}");
        }
    }
}

#[test]
fn a_length_is_added_only_for_a_body() {
    assert_eq!(written(&["a: 1"], Upload::default()).0, "a: 1\r\n\r\n");
    assert_eq!(written(&["transfer-encoding: chunked"], Upload::default()).0, "\r\n");
    assert_eq!(written(&["a: 1"], body(Some(1), [data("x")])).0, "a: 1\r\ncontent-length: 1\r\n\r\nx");
}

#[test]
fn a_body_that_fails_is_never_made_to_look_whole() {
    for (rule, upload, ending) in [
        ("an error", body(None, [data("ab"), Err("gone".into())]), "\r\n\r\n2\r\nab\r\n"),
        ("too short", body(Some(3), [data("ab")]), ": 3\r\n\r\nab"),
        ("too long", body(Some(3), [data("ab"), data("cd")]), ": 3\r\n\r\nab"),
    ] {
        let (text, whole) = written(&[], upload);
        assert!(text.ends_with(ending) && !whole, "{rule}: {text:?}");
    }
}

#[test]
fn only_trailers_that_were_announced_and_may_be_trailers_are_sent() {
    let trailers = Ok(Frame::trailers(fields(&["sum: 1", "other: 2", "host: b", "sum: 3"])));
    let (text, _) = written(&["trailer: Sum, Host"], body(None, [trailers]));
    assert_eq!(text.split_once("\r\n\r\n").unwrap().1, "0\r\nsum: 1\r\nsum: 3\r\n\r\n");
}

#[test]
fn a_head_keeps_its_spelling_and_tells_whether_it_asks_to_close() {
    let spelling = Spelling::from(Bytes::from("POST / HTTP/1.1\r\nCONNECTION: x\r\nHost: y\r\n\r\n"));
    for (option, keeps_alive) in [("upgrade", true), ("upgrade, Close", false)] {
        let (head, mut out) = (post(&["host: a", &format!("connection: {option}"), "new: 1"]), Vec::new());
        assert_eq!(write_head(&mut out, &head, &spelling, None), keeps_alive);
        assert_eq!(out, format!("POST /a?b HTTP/1.1\r\nHost: a\r\nCONNECTION: {option}\r\nnew: 1\r\n\r\n").as_bytes());
    }
}

/// The bodies that hyper's server finds, when each request is written to a socket that holds `room` bytes.
async fn served(uploads: Vec<Upload>, room: usize) -> Vec<Bytes> {
    let ((mut near, far), bodies) = (tokio::io::duplex(room), RefCell::new(Vec::new()));
    let (count, head) = (uploads.len(), post(&["host: a"]));
    let send = async move {
        for upload in uploads {
            let (mut sender, mut out) = (Sender::of(&head, upload).unwrap(), Vec::new());
            write_head(&mut out, &head, &Spelling::default(), Some(sender.framing()));
            near.write_all(&out).await.unwrap();
            poll_fn(|cx| sender.poll_send(cx, &mut near)).await.unwrap();
        }
    };
    let service = service_fn(|request: Request<Incoming>| async {
        let body = request.collect().await.unwrap().to_bytes();
        bodies.borrow_mut().push(body);
        Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
    });
    let socket = TokioIo::new(tokio::io::join(far, tokio::io::sink()));
    let server = hyper::server::conn::http1::Builder::new().half_close(true).serve_connection(socket, service);
    tokio::join!(send, server).1.unwrap();
    assert_eq!(bodies.borrow().len(), count);
    bodies.take()
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_server_finds_each_body_however_little_the_socket_takes(
        requests in prop::collection::vec((any::<bool>(), prop::collection::vec("[a0\r\n]{0,20}", 0..4)), 1..4),
        room in 1..40usize,
    ) {
        let upload = |(sized, pieces): &(bool, Vec<String>)| {
            body(sized.then(|| pieces.concat().len() as u64), pieces.iter().map(|piece| data(piece)))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let bodies = runtime.block_on(served(requests.iter().map(upload).collect(), room));
        prop_assert_eq!(bodies, requests.iter().map(|(_, pieces)| pieces.concat()).collect::<Vec<_>>());
    }
}
