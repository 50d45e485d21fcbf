//! A heavy caller has room for its quiet streams, and at a limit it is refused at once.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use nodeway_tests::{Client, Connection, Request, Wire, control, eventually};

use super::frames::{self, DATA, END_STREAM, HEADERS, MAX_STREAMS, SETTINGS, STREAM_WINDOW};
use super::{ERROR, Proxied, VIA_H2C};

/// Answers each request once it has ended. One whose body stays open is a quiet stream.
fn answer_whole_requests(wire: &mut Wire, settings: &[(u16, u32)], heads: &AtomicUsize) -> io::Result<()> {
    frames::accept(wire, settings)?;
    loop {
        let frame = frames::next(wire)?;
        heads.fetch_add(usize::from(frame.kind == HEADERS), SeqCst);
        if frame.ends_stream() {
            wire.write_all(&frames::ok(frame.stream, true))?;
        }
    }
}

/// With an HTTP/2 backend, and the number of requests that it has had.
fn counting(flags: &[(&str, &str)], settings: &'static [(u16, u32)]) -> (Proxied, Arc<AtomicUsize>) {
    let heads = Arc::<AtomicUsize>::default();
    let counted = heads.clone();
    let script = move |wire: &mut Wire| answer_whole_requests(wire, settings, &counted);
    (Proxied::build(flags, |app| drop(app.add_scripted(script))), heads)
}

fn quiet_streams(client: &Client, count: u32) -> Connection {
    let requests = (0..count).flat_map(|number| frames::request(2 * number + 1, &[(VIA_H2C, "1")], false));
    let mut connection = client.connect();
    connection.write_all(&frames::client_preface(&[]).into_iter().chain(requests).collect::<Vec<_>>()).unwrap();
    connection
}

fn call() -> Request {
    Request::get("/").header(VIA_H2C, 1)
}

#[test]
fn one_pod_holds_ten_thousand_quiet_streams_and_makes_further_calls() {
    let (proxied, heads) = counting(&[], &[]);
    let _held: Vec<_> = (0..10).map(|_| quiet_streams(&proxied.pod, 1000)).collect();
    eventually("all reach the backend", || heads.load(SeqCst) == 10_000);
    assert_eq!([proxied.pod.send(call()).status, proxied.pod.h2().send(call()).status], [200; 2]);
    assert_eq!(proxied.router.metric("nodeway_errors_total", &[]), 0.0);
}

#[test]
fn past_its_part_of_the_total_a_caller_gets_503_and_its_request_is_never_sent() {
    let (proxied, heads) = counting(&[("--max-memory", "16")], &[]);
    let refused = || proxied.router.metric("nodeway_errors_total", &["memory-limit"]) as usize;
    let http2 = proxied.pod.h2();
    // An idle connection would be closed.
    let _open = http2.open(call()).unwrap();
    http2.run_until(|| heads.load(SeqCst) == 1);
    let held = quiet_streams(&proxied.pod, 1000);
    eventually("each is sent or refused", || heads.load(SeqCst) + refused() == 1001);
    assert!(heads.load(SeqCst) > 800);
    // These fill what the burst has given back, and go a little way into the reserve.
    let more: Vec<_> = (1..=6)
        .map(|round| {
            let streams = quiet_streams(&proxied.pod, 5);
            eventually("each is sent or refused", || heads.load(SeqCst) + refused() == 1001 + 5 * round);
            streams
        })
        .collect();
    let sent = heads.load(SeqCst);
    for reply in [http2.send(call()), proxied.pod.send(call())] {
        assert_eq!((reply.status, reply.header(ERROR)), (503, Some("memory-limit")));
    }
    assert_eq!(http2.send(call().header("content-type", "application/grpc")).header("grpc-status"), Some("14"));
    proxied.router.wait_for_log("answered 503 memory-limit (pod default/");
    assert_eq!(proxied.clients[1].send(call()).status, 200, "another caller");
    drop((held, more));
    eventually("it has room again", || proxied.pod.send(call()).status == 200);
    assert_eq!(heads.load(SeqCst), sent + 2);
}

#[test]
fn past_its_unread_bytes_a_caller_gets_503_and_loses_none_of_them() {
    const BYTES: usize = 100_000;
    let proxied = Proxied::with_flags(&[("--max-memory-per-caller", "1")]);
    let connection = proxied.pod.h2();
    let request = call().header(control::BODY_BYTES, BYTES);
    // The client's window for the connection is 16 MiB, and the responses after that wait in the router.
    let mut unread = Vec::new();
    let refusal = loop {
        let response = connection.wait(connection.start(&request).unwrap()).unwrap();
        if response.status() != 200 {
            break response;
        }
        unread.push(response.into_body());
        assert!(unread.len() < 1000, "none is refused");
    };
    assert_eq!((refusal.status().as_u16(), refusal.headers()[ERROR].as_bytes()), (503, &b"unread-limit"[..]));
    let read = |mut body: h2::RecvStream| async move {
        let mut length = 0;
        while let Some(data) = body.data().await {
            let bytes = data.unwrap().len();
            body.flow_control().release_capacity(bytes).unwrap();
            length += bytes;
        }
        length
    };
    let lengths =
        connection.wait(async { unread.into_iter().map(read).collect::<tokio::task::JoinSet<_>>().join_all().await });
    assert!(lengths.iter().all(|length| *length == BYTES));
    assert_eq!(connection.send(&request).body.len(), BYTES);
}

#[test]
fn backend_connections_that_others_use_are_not_charged_to_the_client_that_opened_them() {
    let (proxied, heads) = counting(&[("--max-memory", "16"), ("--workers", "1")], &[(MAX_STREAMS, 1)]);
    let first = proxied.rig.outsider().from([127, 0, 0, 2]).h2();
    let calls: Vec<_> = (0..30).map(|_| first.open(call()).unwrap()).collect();
    first.run_until(|| heads.load(SeqCst) == 30);
    for (response, mut body) in calls {
        body.send_data(Default::default(), true).unwrap();
        assert_eq!(first.finish(response).unwrap().status, 200);
    }
    let _second = quiet_streams(&proxied.rig.outsider().from([127, 0, 0, 3]), 30);
    eventually("another client has the connections", || heads.load(SeqCst) == 60);
    assert_eq!(proxied.backend().connections(), 30);

    // In the reserve, only a caller that holds little is served.
    let mut heavy = Vec::new();
    let refused = || proxied.router.metric("nodeway_errors_total", &["memory-limit"]) as usize;
    while refused() == 0 {
        heavy.push(quiet_streams(&proxied.pod, 4));
        eventually("each is sent or refused", || heads.load(SeqCst) == 60 + 4 * heavy.len() || refused() > 0);
    }
    assert_eq!(first.send(call()).status, 200);
}

#[test]
fn a_large_response_gets_a_larger_window_beside_quiet_streams() {
    let heads = Arc::<AtomicUsize>::default();
    let counted = heads.clone();
    // It ends the response only once it has been given a window of over 64 KiB.
    let script = move |wire: &mut Wire| {
        frames::accept(wire, &[])?;
        let mut large = None;
        loop {
            let frame = frames::next(wire)?;
            counted.fetch_add(usize::from(frame.kind == HEADERS), SeqCst);
            if frame.ends_stream() {
                large = Some(frame.stream);
                let data = frames::frame(DATA, 0, frame.stream, &[0; 16_000]).repeat(4);
                wire.write_all(&[frames::ok(frame.stream, false), data].concat())?;
            }
            let is_larger =
                |setting: &[u8]| setting[..2] == STREAM_WINDOW.to_be_bytes() && setting[2..] > [0, 1, 0, 0][..];
            if let Some(stream) = large.filter(|_| frame.kind == SETTINGS && frame.payload.chunks(6).any(is_larger)) {
                wire.write_all(&frames::frame(DATA, END_STREAM, stream, &[]))?;
            }
        }
    };
    let proxied = Proxied::build(&[("--workers", "1")], |app| drop(app.add_scripted(script)));
    let _quiet = quiet_streams(&proxied.pod, 950);
    eventually("all reach the backend", || heads.load(SeqCst) == 950);
    assert_eq!(proxied.pod.send(call()).body.len(), 64_000);
}
