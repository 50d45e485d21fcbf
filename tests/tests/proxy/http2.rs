//! HTTP/2 backends that refuse, reset, limit, freeze or vanish.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use h2::Reason;
use nodeway_tests::{Request, Wire, eventually};

use super::frames::{self, DATA, HEADERS, MAX_STREAMS, PING, reset_code};
use super::{Proxied, VIA_H2C};

fn call(body: Vec<u8>) -> Request {
    Request::post("/", body).header("content-type", "application/grpc")
}

/// A backend that meets every other request with `refusal`, and answers the rest.
fn refusing(refusal: fn(u32) -> Vec<u8>) -> Proxied {
    let requests = AtomicUsize::new(0);
    Proxied::scripted(move |wire| {
        frames::accept(wire, &[])?;
        loop {
            let stream = frames::whole_request(wire)?;
            let refuses = requests.fetch_add(1, SeqCst).is_multiple_of(2);
            wire.write_all(&if refuses { refusal(stream) } else { frames::ok(stream, true) })?;
        }
    })
}

#[test]
fn an_unprocessed_call_is_sent_again_or_refused_so_that_its_client_may() {
    for refusal in [|stream| frames::reset(stream, Reason::REFUSED_STREAM), |_| frames::go_away()] {
        let proxied = refusing(refusal);
        for client in &proxied.clients {
            let connection = client.h2();
            assert_eq!(connection.send(call(vec![0; 1000])).header("grpc-status"), None, "{client}");
            assert_eq!(connection.send(call(vec![0; 300_000])).header("grpc-status"), None, "{client}");
            // The backend has acknowledged SETTINGS in the middle of this one, and refuses it only after that.
            let too_large = call(vec![0; 1_500_000]);
            assert_eq!(reset_code(connection.try_send(&too_large).unwrap_err()), Some(Reason::REFUSED_STREAM));
            assert_eq!(connection.send(&too_large).header("grpc-status"), None, "{client}");
        }
    }
}

#[test]
fn an_upload_of_any_size_outlasts_a_goaway_that_is_slow_to_arrive() {
    let connections = AtomicUsize::new(0);
    let proxied = Proxied::scripted(move |wire| {
        frames::accept(wire, &[])?;
        if connections.fetch_add(1, SeqCst) == 0 {
            while frames::next(wire)?.kind != HEADERS {}
            // To the router this is a GOAWAY that was sent at once, and is under way while the upload goes on.
            wire.stream().set_read_timeout(Some(Duration::from_millis(500)))?;
            let _ = super::never_answer(wire);
            return wire.write_all(&frames::go_away());
        }
        let stream = frames::whole_request(wire)?;
        wire.write_all(&frames::ok(stream, true))?;
        super::never_answer(wire)
    });
    assert_eq!(proxied.pod.send(Request::post("/", vec![0; 5 << 20]).header(VIA_H2C, 1)).status, 200);
    assert_eq!(proxied.backend().connections(), 2);
}

#[test]
fn a_goaway_is_read_though_a_reset_follows_it_at_once() {
    let connections = AtomicUsize::new(0);
    let proxied = Proxied::scripted(move |wire| {
        frames::accept(wire, &[])?;
        if connections.fetch_add(1, SeqCst).is_multiple_of(2) {
            while frames::next(wire)?.kind != DATA {}
            // The router reads only a few frames between its writes, so it meets the reset before the GOAWAY.
            let unknown_frames = frames::frame(0xf0, 0, 0, &[]).repeat(1000);
            wire.write_all(&[unknown_frames, frames::go_away()].concat())?;
            return socket2::SockRef::from(wire.stream()).set_linger(Some(Duration::ZERO));
        }
        let stream = frames::whole_request(wire)?;
        wire.write_all(&[frames::go_away_after(stream), frames::ok(stream, true)].concat())?;
        super::never_answer(wire)
    });
    for _ in 0..10 {
        assert_eq!(proxied.pod.send(Request::post("/", vec![0; 2 << 20]).header(VIA_H2C, 1)).status, 200);
    }
}

#[test]
fn a_backend_that_greets_a_connection_with_goaway_is_dialled_again() {
    let connections = AtomicUsize::new(0);
    let proxied = Proxied::scripted(move |wire| {
        if connections.fetch_add(1, SeqCst) == 0 {
            wire.write_all(&[frames::frame(frames::SETTINGS, 0, 0, &[]), frames::go_away()].concat())?;
        } else {
            frames::accept(wire, &[])?;
            let stream = frames::whole_request(wire)?;
            wire.write_all(&frames::ok(stream, true))?;
        }
        super::never_answer(wire)
    });
    assert_eq!(proxied.pod.send(Request::post("/", "order").header(VIA_H2C, 1)).status, 200);
}

#[test]
fn clients_that_cancel_get_no_connection_closed_for_its_resets() {
    let heads = Arc::new(AtomicUsize::new(0));
    // The backend's connection of each reset.
    let resets = Arc::new(Mutex::new(Vec::new()));
    let counted_heads = heads.clone();
    let counted_resets = resets.clone();
    let proxied = Proxied::build(&[("--workers", "1")], |app| {
        app.add_scripted(move |wire| {
            frames::accept(wire, &[])?;
            let peer = wire.stream().peer_addr()?;
            loop {
                let kind = frames::next(wire)?.kind;
                counted_heads.fetch_add(usize::from(kind == HEADERS), SeqCst);
                if kind == frames::RST_STREAM {
                    counted_resets.lock().unwrap().push(peer);
                }
            }
        });
    });
    let patient = proxied.pod.h2();
    let _waiting = patient.start(call(vec![0; 5])).unwrap();
    patient.run_until(|| heads.load(SeqCst) == 1);
    let hasty = proxied.pod.h2();
    for round in 1..=3 {
        let calls: Vec<_> = (0..250).map(|_| hasty.start(call(vec![0; 5])).unwrap()).collect();
        hasty.run_until(|| heads.load(SeqCst) == 1 + 250 * round);
        drop(calls);
    }
    hasty.run_until(|| resets.lock().unwrap().len() == 750);
    let mut resets = resets.lock().unwrap().clone();
    resets.sort();
    let most = resets.chunk_by(|one, other| one == other).map(<[_]>::len).max().unwrap();
    assert!(most < 200, "{most} resets on one connection are too many for Netty");
    assert_eq!(proxied.router.metric("nodeway_requests_cut_total", &[r#"by="backend""#]), 0.0);
}

#[test]
fn a_backend_connection_outlives_thousands_of_uploads_that_it_refuses() {
    let proxied = Proxied::build(&[("--workers", "1")], |app| {
        app.add_scripted(|wire| {
            frames::accept(wire, &[])?;
            loop {
                let frame = frames::next(wire)?;
                if frame.kind == HEADERS {
                    wire.write_all(
                        &[frames::ok(frame.stream, true), frames::reset(frame.stream, Reason::NO_ERROR)].concat(),
                    )?;
                }
            }
        });
    });
    let connection = proxied.pod.h2();
    for _ in 0..1500 {
        let (response, _upload) = connection.open(Request::new("POST", "/").header(VIA_H2C, 1)).unwrap();
        assert_eq!(connection.wait(response).unwrap().status(), 200);
    }
    assert_eq!(proxied.backend().connections(), 1);
}

#[test]
fn a_reset_keeps_its_code_and_its_request_is_not_sent_again() {
    let requests = Arc::new(AtomicUsize::new(0));
    let counted = requests.clone();
    let proxied = Proxied::scripted(move |wire| {
        frames::accept(wire, &[])?;
        loop {
            let stream = frames::whole_request(wire)?;
            counted.fetch_add(1, SeqCst);
            wire.write_all(&frames::reset(stream, Reason::ENHANCE_YOUR_CALM))?;
        }
    });
    let request = Request::get("/").header(VIA_H2C, 1);
    for client in &proxied.clients {
        assert_eq!(reset_code(client.h2().try_send(&request).unwrap_err()), Some(Reason::ENHANCE_YOUR_CALM));
        assert_eq!(client.send(&request).status, 502, "HTTP/1.1 has no reset");
    }
    assert_eq!(requests.load(SeqCst), 4);
}

#[test]
fn streams_past_a_backends_limit_get_more_connections() {
    let proxied = Proxied::build(&[("--workers", "1")], |app| {
        app.add_scripted(|wire| {
            frames::accept(wire, &[(MAX_STREAMS, 4)])?;
            for _ in 0..4 {
                let stream = frames::whole_request(wire)?;
                wire.write_all(&frames::ok(stream, false))?;
            }
            frames::whole_request(wire).map(drop)
        });
    });
    let connection = proxied.pod.h2();
    let calls: Vec<_> = (0..40).map(|_| connection.start(call(vec![0; 5])).unwrap()).collect();
    let responses: Vec<_> = calls.into_iter().map(|call| connection.wait(call).unwrap()).collect();
    assert!(responses.iter().all(|response| !response.headers().contains_key("grpc-status")));
    assert_eq!(proxied.backend().connections(), 10);
}

#[test]
fn a_call_whose_backend_vanishes_ends_as_unavailable() {
    let proxied = Proxied::scripted(|wire| {
        frames::accept(wire, &[])?;
        let stream = frames::whole_request(wire)?;
        wire.write_all(&[frames::ok(stream, false), frames::frame(DATA, 0, stream, &[0; 5])].concat())?;
        wire.stream().shutdown(std::net::Shutdown::Write)?;
        super::never_answer(wire)
    });
    for client in &proxied.clients {
        let reply = client.h2().send(call(vec![0; 5]));
        assert_eq!((reply.body.len(), reply.trailers.get("grpc-status")), (5, Some("14")), "{client}");
    }
}

#[test]
fn a_frozen_backend_ends_its_calls_and_a_quiet_one_is_neither_dropped_nor_pinged() {
    let (connections, pings) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let counted = pings.clone();
    let proxied = Proxied::scripted(move |wire: &mut Wire| {
        wire.stream().set_read_timeout(None)?;
        let freezes = connections.fetch_add(1, SeqCst) == 1;
        frames::accept(wire, &[])?;
        loop {
            let frame = frames::next(wire)?;
            counted.fetch_add(usize::from(frame.kind == PING), SeqCst);
            if frame.kind == HEADERS {
                wire.write_all(&frames::ok(frame.stream, false))?;
                if freezes {
                    return super::never_answer(wire);
                }
            }
        }
    });
    let [_quiet, (connection, mut frozen)] = proxied.clients.each_ref().map(|client| {
        let connection = client.h2();
        let response = connection.wait(connection.start(call(vec![0; 5])).unwrap()).unwrap();
        (connection, response.into_body())
    });
    let started = Instant::now();
    connection.run_until(|| started.elapsed() > Duration::from_secs(20));
    assert_eq!(connection.wait(frozen.trailers()).unwrap().unwrap()["grpc-status"], "14");
    eventually("only the quiet one is left", || proxied.backend().open_connections() == 1);
    // A request is counted after its last byte has left.
    eventually("one call is counted as cut", || proxied.router.metric("nodeway_requests_cut_total", &[]) == 1.0);
    assert_eq!(pings.load(SeqCst), 0);
}

#[test]
fn stalled_uploads_hold_up_no_other_call() {
    let proxied = Proxied::new();
    let stalled = proxied.rig.service("stalled", 0);
    stalled.add_scripted(|_| {
        std::thread::sleep(nodeway_tests::PATIENCE);
        Ok(())
    });
    proxied.rig.apply(&nodeway_tests::route(
        "- {backendRefs: [{name: app, port: 81}]}\n\
         - {backendRefs: [{name: stalled, port: 80}], matches: [{path: {value: /stalled}}]}",
    ));
    for client in &proxied.clients {
        let connection = client.h2();
        let upload = Request::post("/stalled", vec![0; 16 << 20]);
        let _stalled: Vec<_> = (0..12).map(|_| connection.start(&upload).unwrap()).collect();
        connection.run_until(|| proxied.router.metric("nodeway_caller_memory_bytes", &[]) > 6e5);
        assert_eq!(connection.send(Request::post("/", vec![0; 1 << 20])).echo().body_bytes, 1 << 20, "{client}");
    }
}

#[test]
fn a_timeout_resets_a_stream_whose_client_has_not_taken_one_small_message() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n")?;
        super::never_answer(wire)
    });
    proxied.rig.apply(&nodeway_tests::route("- {backendRefs: [{name: app, port: 80}], timeouts: {request: 2s}}"));
    let mut wire = Wire::new(proxied.clients[0].dial().unwrap());
    let preface = frames::client_preface(&[(frames::STREAM_WINDOW, 0)]);
    wire.write_all(&[preface, frames::request(1, &[], true)].concat()).unwrap();
    let all = std::iter::repeat_with(|| frames::next(&mut wire).unwrap());
    let of_stream: Vec<_> = all.filter(|frame| frame.stream == 1).take(2).map(|frame| frame.kind).collect();
    assert_eq!(of_stream, [frames::HEADERS, frames::RST_STREAM]);
}
