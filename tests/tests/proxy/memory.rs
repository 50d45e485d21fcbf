//! A caller that never reads, or whose backend never reads, adds at most `--max-memory` to the router, and the
//! lines of its failed requests.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use nodeway_tests::{Client, Request, Wire, control, eventually, route};

use super::frames::{self, DATA, END_HEADERS, END_STREAM, HEADERS, STREAM_WINDOW};
use super::{Proxied, settled};

const LIMIT_KIB: u64 = 64 * 1024;
/// The last 10,000 failures, which the router keeps for `nodeway tap` and charges to no caller.
const FAILURES_KIB: u64 = 8 * 1024;
const TWO_TRIMS: Duration = Duration::from_secs(4);
const RULES: &str = "
    - backendRefs: [{name: app, port: 80}]
    - backendRefs: [{name: app, port: 81}]
      matches: [{headers: [{name: x-to, value: h2c}]}]
    - backendRefs: [{name: bystander, port: 80}]
      matches: [{path: {value: /bystander}}]
";

const FLAGS: &[(&str, &str)] = &[("--max-memory", "64")];

fn scripted(script: impl Fn(&mut Wire) -> io::Result<()> + Send + Sync + 'static) -> Proxied {
    Proxied::build(FLAGS, |app| drop(app.add_scripted(script)))
}

/// Runs `flood` from a pod or from one address at the Gateway. Meanwhile others must be served, and afterwards the
/// caller too.
fn stays_within_the_limit(proxied: &Proxied, from_pod: bool, flood: impl FnOnce(&Client) -> Vec<TcpStream>) {
    let (rig, router) = (&proxied.rig, &proxied.router);
    rig.service("bystander", 1);
    let others = [Client::clone(&rig.pod()), rig.outsider().from([127, 0, 0, 9])];
    rig.apply(&route(RULES));
    let served = |client: &Client| {
        let request = Request::get("/bystander").header(control::BODY_BYTES, 1 << 20);
        assert_eq!([client.send(&request), client.h2().send(&request)].map(|it| it.body.len()), [1 << 20; 2]);
    };
    others.iter().for_each(|other| eventually("it is routed", || other.get("/bystander").service() == "bystander"));
    others.iter().for_each(served);
    let (caller, before) = (&proxied.clients[usize::from(!from_pod)], router.memory_kib());
    let held = flood(caller);
    let charged = || router.metric("nodeway_caller_memory_bytes", &[]) as u64;
    // Its streams may all be reset for the memory that they take.
    let resets = || router.metric("nodeway_memory_resets_total", &[]);
    eventually("the flood takes memory", || charged() > 4 << 20 || resets() > 0.0);
    settled(|| charged().div_ceil(1 << 20));
    settled(|| router.memory_kib() >> 10);
    others.iter().for_each(served);
    // The pages of streams that were reset stay resident until the router next trims its heap.
    let grown = || router.memory_kib().saturating_sub(before);
    let trimmed_by = Instant::now() + TWO_TRIMS;
    while grown() > LIMIT_KIB + FAILURES_KIB {
        assert!(Instant::now() < trimmed_by, "{caller} added {} KiB, and is charged {}", grown(), charged() >> 10);
        std::thread::sleep(Duration::from_millis(50));
    }
    held.iter().for_each(|stream| socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO)).unwrap());
    drop(held);
    eventually("the caller's memory is released", || charged() < 8 << 20);
    served(caller);
}

/// Opens connections that each write as much of `bytes` as the router takes, and never read.
fn open(client: &Client, connections: usize, bytes: &[u8]) -> Vec<TcpStream> {
    let dial = |_| {
        let socket = client.socket().unwrap();
        // With small segments the kernel's buffers stay small too.
        socket.set_tcp_mss(1000).and(socket.set_recv_buffer_size(4096)).unwrap();
        socket.connect(&client.target().into()).and(socket.set_nonblocking(true)).unwrap();
        (TcpStream::from(socket), 0)
    };
    let mut streams: Vec<_> = (0..connections).map(dial).collect();
    settled(|| {
        streams.iter_mut().for_each(|(stream, sent)| *sent += stream.write(&bytes[*sent..]).unwrap_or(0));
        streams.iter().map(|(_, sent)| *sent as u64).sum()
    });
    streams.into_iter().map(|(stream, _)| stream).collect()
}

/// A client's preface that opens no window, and as many requests as a connection may have.
fn all_streams(fields: &[(&str, &str)], end: bool) -> Vec<u8> {
    let requests = (1..2048).step_by(2).flat_map(|stream| frames::request(stream, fields, end));
    frames::client_preface(&[(STREAM_WINDOW, 0)]).into_iter().chain(requests).collect()
}

/// Answers with more than the router may read, and leaves that with the kernel.
fn large_http1_response(wire: &mut Wire) -> io::Result<()> {
    wire.read_head()?;
    wire.stream().set_nonblocking(true)?;
    let response = [&b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n"[..], &[0; 200_000]].concat();
    wire.write(&response).map(drop)
}

#[test]
fn unread_streams_from_an_http1_backend() {
    let proxied = scripted(large_http1_response);
    stays_within_the_limit(&proxied, false, |caller| open(caller, 12, &all_streams(&[], true)));
}

#[test]
fn unread_streams_of_small_frames_from_an_http2_backend() {
    let proxied = scripted(|wire| {
        frames::accept(wire, &[])?;
        loop {
            let frame = frames::next(wire)?;
            if frame.kind == HEADERS {
                // It fits in the smallest window that the router gives a backend.
                let data = frames::frame(DATA, 0, frame.stream, &[0; 64]).repeat(2048 / 64);
                wire.write_all(&[frames::ok(frame.stream, false), data].concat())?;
            }
        }
    });
    stays_within_the_limit(&proxied, true, |caller| open(caller, 12, &all_streams(&[("x-to", "h2c")], true)));
}

#[test]
fn unread_streams_of_large_responses_from_an_http2_backend() {
    let fields = [("x-to", "h2c"), (control::BODY_BYTES, "999999999")];
    stays_within_the_limit(&Proxied::with_flags(FLAGS), true, |caller| open(caller, 12, &all_streams(&fields, true)));
}

#[test]
fn unread_responses_on_http1_connections() {
    let request = format!("GET / HTTP/1.1\r\nHost: web\r\n{}: 999999999\r\n\r\n", control::BODY_BYTES);
    stays_within_the_limit(&Proxied::with_flags(FLAGS), true, |caller| open(caller, 600, request.as_bytes()));
}

#[test]
fn large_heads_that_never_end() {
    let head = format!("GET / HTTP/1.1\r\nHost: web\r\nX-Long: {}", "x".repeat(60_000));
    stays_within_the_limit(&Proxied::with_flags(FLAGS), false, |caller| open(caller, 2000, head.as_bytes()));
}

#[test]
fn http2_heads_that_never_end() {
    // Each byte is the indexed field `accept-encoding: gzip, deflate`.
    let bytes = [frames::client_preface(&[]), frames::frame(HEADERS, 0, 1, &[0x90; 4000])].concat();
    stays_within_the_limit(&Proxied::with_flags(FLAGS), false, |caller| open(caller, 600, &bytes));
}

#[test]
fn large_heads_and_trailers_from_an_http2_backend() {
    let proxied = scripted(|wire| {
        frames::accept(wire, &[])?;
        loop {
            let stream = frames::whole_request(wire)?;
            let [head, trailers] =
                [stream % 4 == 1, stream % 4 == 3].map(|is_large| vec![0x90; 250 * usize::from(is_large)]);
            let frames = [
                frames::frame(HEADERS, END_HEADERS, stream, &[&[0x88], &head[..]].concat()),
                frames::frame(DATA, 0, stream, &[0; 1000]),
                frames::frame(HEADERS, END_HEADERS | END_STREAM, stream, &trailers),
            ];
            wire.write_all(&frames.concat())?;
        }
    });
    stays_within_the_limit(&proxied, true, |caller| open(caller, 6, &all_streams(&[("x-to", "h2c")], true)));
}

#[test]
fn many_http2_connections() {
    let requests = (1..16).step_by(2).flat_map(|stream| frames::request(stream, &[], true));
    let bytes: Vec<u8> = frames::client_preface(&[(STREAM_WINDOW, 0)]).into_iter().chain(requests).collect();
    stays_within_the_limit(&scripted(large_http1_response), true, |caller| open(caller, 2000, &bytes));
}

#[test]
fn uploads_that_the_backend_does_not_take_from_a_client_that_ignores_smaller_windows() {
    // Without SETTINGS from the backend, the router sends it nothing.
    let proxied = scripted(super::never_answer);
    let streams = || (1..129).step_by(2);
    let heads = streams().flat_map(|stream| frames::request(stream, &[("x-to", "h2c")], false));
    let data = streams().flat_map(|stream| frames::frame(DATA, 0, stream, &[0; 16_000]).repeat(4));
    let bytes: Vec<u8> = frames::client_preface(&[]).into_iter().chain(heads).chain(data).collect();
    stays_within_the_limit(&proxied, true, |caller| open(caller, 40, &bytes));
}
