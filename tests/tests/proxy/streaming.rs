//! Bodies flow through piece by piece, at the pace of the slower side, and nothing is cut short or left open.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use nodeway_tests::{Request, control, eventually};
use socket2::SockRef;

use super::{Proxied, frames, settled};

const MIB: u64 = 1 << 20;
/// More than the kernel's buffers on both hops and the proxy's own can hold between them.
const IN_FLIGHT: u64 = 96 * MIB;
/// How much the router may grow while it carries one body.
const GROWTH_KIB: u64 = 8 * 1024;

#[test]
fn each_piece_of_a_body_passes_as_it_comes() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let mut connection = way.client.connect();
        let head = Request::new("POST", "/").header("Transfer-Encoding", "chunked").header(control::REFLECT, 1);
        connection.write_request(&way.mark(head)).unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "200", "{way}");
        for piece in ["a", "b", "c", ""] {
            connection.write_chunk(piece.as_bytes()).unwrap();
            let mut back = Vec::new();
            connection.read_chunk(&mut back).unwrap();
            assert_eq!(back, piece.as_bytes(), "{way}");
        }
    }
}

#[test]
fn a_large_body_comes_back_byte_for_byte() {
    let proxied = Proxied::new();
    let body: Vec<u8> = (0..300_000u32).flat_map(u32::to_le_bytes).collect();
    for way in proxied.ways() {
        let request = way.mark(Request::new("POST", "/").header(control::REFLECT, 1));
        let reply = if way.h2_in {
            way.client.h2().send(request.body(body.clone()))
        } else {
            // Written from another thread, since the answer starts before the request ends.
            let mut connection = way.client.connect();
            connection.write_request(&request.header("Content-Length", body.len())).unwrap();
            let mut writer = connection.stream().try_clone().unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| writer.write_all(&body).unwrap());
                connection.read_reply().unwrap()
            })
        };
        assert!(reply.body == body, "{way}: {} bytes came back", reply.body.len());
    }
}

#[test]
fn a_slow_reader_of_a_gibibyte_gets_it_all_and_memory_stays_flat() {
    let proxied = Proxied::new();
    let (backend, mut connection) = (proxied.backend(), proxied.pod.connect());
    connection.get("/");
    let before = proxied.router.memory_kib();
    connection.write_request(&Request::get("/").header(control::BODY_BYTES, 1024 * MIB)).unwrap();
    assert_eq!(connection.read_head().unwrap().fields.get("content-length"), Some("1073741824"));
    for quarter in 0..4 {
        let ahead = settled(|| backend.body_bytes_sent()).saturating_sub(quarter * 256 * MIB);
        assert!(ahead < IN_FLIGHT, "the backend got {ahead} bytes ahead of the reader");
        let grown = proxied.router.memory_kib().saturating_sub(before);
        assert!(grown < GROWTH_KIB, "the router grew by {grown} KiB");
        assert_eq!(io::copy(&mut (&mut *connection).take(256 * MIB), &mut io::sink()).unwrap(), 256 * MIB);
    }
    assert_eq!(connection.get("/next").echo().target, "/next");
}

#[test]
fn a_stream_that_nobody_reads_holds_back_its_backend_and_no_other_stream() {
    let proxied = Proxied::new();
    let backend = proxied.backend();
    for way in proxied.ways().iter().filter(|way| way.h2_in).take(2) {
        let (connection, earlier) = (way.client.h2(), backend.body_bytes_sent());
        let endless = way.mark(Request::get("/").header(control::BODY_BYTES, 1024 * MIB));
        let _unread = connection.wait(connection.start(endless).unwrap()).unwrap();
        let sent = settled(|| {
            assert_eq!(connection.send(way.mark("/")).service(), "app", "{way}");
            backend.body_bytes_sent() - earlier
        });
        assert!(sent < IN_FLIGHT, "{way}: the backend got {sent} bytes ahead of the reader");
    }
}

#[test]
fn a_backend_that_reads_slowly_holds_back_an_upload() {
    const LENGTH: u64 = 256 * MIB;
    let go = Arc::new(Barrier::new(2));
    let proxied = Proxied::scripted({
        let go = go.clone();
        move |wire| {
            let head = wire.read_head()?;
            go.wait();
            wire.read_body(&head, &mut io::sink())?;
            wire.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
        }
    });
    let before = proxied.router.memory_kib();
    let mut connection = proxied.pod.connect();
    connection.write_request(&Request::new("PUT", "/").header("Content-Length", LENGTH)).unwrap();
    let (written, piece) = (AtomicU64::new(0), vec![0; MIB as usize / 16]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while written.fetch_add(piece.len() as u64, Ordering::Relaxed) < LENGTH {
                connection.write_all(&piece).unwrap();
            }
        });
        let ahead = settled(|| written.load(Ordering::Relaxed));
        assert!(ahead < IN_FLIGHT, "the client got {ahead} bytes ahead of the backend");
        let grown = proxied.router.memory_kib().saturating_sub(before);
        assert!(grown < GROWTH_KIB, "the router grew by {grown} KiB");
        go.wait();
    });
    assert_eq!(connection.read_reply().unwrap().status, 204);
}

#[test]
fn a_client_that_half_closes_gets_its_whole_response() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let mut connection = way.client.connect();
        let request = Request::post("/", "text").header(control::DELAY_MS, 50).header(control::BODY_BYTES, 4 * MIB);
        connection.write_request(&way.mark(request)).unwrap();
        connection.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(connection.read_reply().unwrap().body.len() as u64, 4 * MIB, "{way}");
        assert!(connection.closes(), "{way}");
    }
}

#[test]
fn a_client_that_leaves_a_download_takes_the_backends_connection_with_it() {
    let proxied = Proxied::new();
    let backend = proxied.backend();
    let endless = Request::get("/").header(control::BODY_BYTES, u64::MAX / 2);
    for client in &proxied.clients {
        let mut connection = client.connect();
        connection.write_request(&endless).unwrap();
        connection.read_head().unwrap();
        drop(connection);
        eventually("the backend is let go", || backend.open_connections() == 0);

        let connection = client.h2();
        drop(connection.wait(connection.start(&endless).unwrap()).unwrap());
        connection.run_until(|| backend.open_connections() == 0);
    }
}

/// Long enough for the proxy to wonder whether the client has left.
#[test]
fn a_client_that_half_closes_may_wait_long_for_its_response() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    connection.write_request(&Request::get("/slow").header(control::DELAY_MS, 2500)).unwrap();
    connection.stream().shutdown(Shutdown::Write).unwrap();
    let head = connection.read_head().unwrap();
    assert_eq!(head.line, "HTTP/1.1 200 OK");
    connection.read_body(&head, &mut io::sink()).unwrap();
    assert!(connection.closes());
}

#[test]
fn a_client_that_closes_or_resets_while_it_waits_is_not_waited_for() {
    let proxied = Proxied::scripted(super::never_answer);
    let waiting = proxied.clients.each_ref().map(|client| {
        [None, Some(Duration::ZERO)].map(|linger| {
            let mut connection = client.connect();
            connection.write_request(&Request::get("/poll")).unwrap();
            SockRef::from(connection.stream()).set_linger(linger).unwrap();
            connection
        })
    });
    eventually("the requests arrive", || proxied.backend().open_connections() == 4);
    drop(waiting);
    eventually("the backend is let go", || proxied.backend().open_connections() == 0);
}

#[test]
fn a_backend_learns_that_the_client_of_a_quiet_response_has_left() {
    let proxied = Proxied::scripted(|wire| {
        if frames::is_next(wire)? {
            frames::accept(wire, &[])?;
            let stream = frames::whole_request(wire)?;
            wire.write_all(&frames::ok(stream, false))?;
            while frames::next(wire)?.kind != frames::RST_STREAM {}
            return Ok(());
        }
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
        super::never_answer(wire)
    });
    for way in proxied.ways() {
        if way.h2_in {
            let connection = way.client.h2();
            connection.wait(connection.start(way.mark("/")).unwrap()).unwrap();
        } else {
            let mut connection = way.client.connect();
            connection.write_request(&way.mark("/")).unwrap();
            connection.read_head().unwrap();
        }
        eventually(&format!("the backend learns of it: {way}"), || proxied.backend().open_connections() == 0);
    }
}

#[test]
fn an_upload_goes_on_after_its_response_and_after_the_backends_fin() {
    let (counted, received) = std::sync::mpsc::channel();
    let proxied = Proxied::scripted(move |wire| {
        let head = wire.read_head()?;
        wire.write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")?;
        wire.stream().shutdown(Shutdown::Write)?;
        let mut body = Vec::new();
        wire.read_body(&head, &mut body)?;
        counted.send(body.len()).map_err(io::Error::other)
    });
    for client in &proxied.clients {
        let mut connection = client.connect();
        assert_eq!(
            connection.raw("PUT / HTTP/1.1\r\nHost: web\r\nContent-Length: 4000000\r\n\r\n").unwrap().status,
            202
        );
        assert!(connection.closes());
        connection.write_all(&vec![0; 4_000_000]).unwrap();
        assert_eq!(received.recv_timeout(nodeway_tests::PATIENCE), Ok(4_000_000));
    }
}

#[test]
fn an_upload_that_is_cut_short_never_looks_complete() {
    let proxied = Proxied::new();
    let backend = proxied.backend();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        for (framing, part) in [("Transfer-Encoding: chunked", "4\r\ntext\r\n"), ("Content-Length: 10", "text")] {
            let (mut connection, before) = (way.client.connect(), backend.requests());
            connection.write_request(&way.mark(Request::new("POST", "/cut").headers(&[framing]))).unwrap();
            connection.write_all(part.as_bytes()).unwrap();
            eventually("the head arrives", || backend.requests() > before);
            connection.stream().shutdown(Shutdown::Write).unwrap();
            assert!(connection.closes(), "{way}");
        }
    }
    for way in proxied.ways().iter().filter(|way| way.h2_in) {
        // NO_ERROR is the one that a careless proxy takes for an end.
        for reason in [h2::Reason::CANCEL, h2::Reason::NO_ERROR] {
            let (connection, before) = (way.client.h2(), backend.requests());
            let (_response, mut out) = connection.open(way.mark(Request::new("POST", "/cut"))).unwrap();
            out.send_data("text".into(), false).unwrap();
            connection.send(way.mark("/"));
            eventually("the head arrives", || backend.requests() == before + 2);
            out.send_reset(reason);
            connection.send(way.mark("/"));
        }
    }
    settled(|| backend.seen().len() as u64);
    let whole: Vec<_> = backend.seen().into_iter().filter(|echo| echo.target == "/cut").collect();
    assert!(whole.is_empty(), "{whole:#?}");
}

#[test]
fn a_response_that_is_cut_short_never_looks_complete() {
    let proxied = Proxied::scripted(|wire| match wire.read_head()?.word(1) {
        "/length" => wire.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\ntext"),
        _ => wire.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\ntext\r\n"),
    });
    for way in proxied.ways().iter().filter(|way| !way.h2_out) {
        for target in ["/length", "/chunks"] {
            match way.try_send(target) {
                Ok(reply) => assert_eq!(reply.status, 502, "{target}, {way}"),
                Err(error) => assert!(!matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock)),
            }
        }
    }
}
