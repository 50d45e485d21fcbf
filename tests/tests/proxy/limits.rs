//! Sizes and times: what users really bring passes, and past a limit comes a quick refusal.

use std::io::Write;

use nodeway_tests::{Request, control, eventually};

use super::Proxied;

fn with_padding(fields: usize, bytes_each: usize) -> Request {
    let small = Request::get("/").header(control::BODY_BYTES, 0);
    (0..fields).fold(small, |request, n| request.header(&format!("x-pad-{n}"), "x".repeat(bytes_each)))
}

#[test]
fn a_head_just_under_64_kib_passes_on_every_protocol() {
    let proxied = Proxied::new();
    let long_target = Request::get(&format!("/{}", "x".repeat(60_000))).header(control::BODY_BYTES, 0);
    for way in proxied.ways() {
        for (nth, request) in
            [&with_padding(1, 63 << 10), &with_padding(200, 300), &long_target].into_iter().enumerate()
        {
            assert_eq!(way.send(request).service(), "app", "request {nth}, {way}");
        }
    }
}

#[test]
fn a_head_over_64_kib_or_with_too_many_fields_gets_431_on_every_protocol() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        for (fields, bytes_each) in [(1, 65 << 10), (70, 1000), (1, 200 << 10), (300, 1)] {
            assert_eq!(way.send(with_padding(fields, bytes_each)).status, 431, "{fields} × {bytes_each}, {way}");
        }
    }
    assert_eq!(proxied.backend().requests(), 0);
}

#[test]
fn a_431_leaves_the_rest_of_an_http2_connection_alone() {
    let proxied = Proxied::new();
    let connection = proxied.pod.h2();
    let other = connection.start(Request::get("/").header(control::DELAY_MS, 100)).unwrap();
    assert_eq!(connection.send(with_padding(70, 1000)).status, 431);
    assert_eq!([connection.finish(other).unwrap().status, connection.get("/").status], [200; 2]);
}

#[test]
fn a_head_that_never_ends_is_cut_off() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    connection.write_all(b"GET / HTTP/1.1\r\nX-Endless: ").unwrap();
    let (before, piece) = (proxied.router.peak_memory_kib(), vec![b'x'; 1 << 20]);
    eventually("the router hangs up", || connection.write_all(&piece).is_err());
    let grown = proxied.router.peak_memory_kib().saturating_sub(before);
    assert!(grown < 8192, "the router grew by {grown} KiB");
}

#[test]
fn a_large_response_head_passes_and_a_huge_one_is_a_bad_gateway() {
    let proxied = Proxied::scripted(|wire| {
        let size: usize = wire.read_head()?.word(1)[1..].parse().unwrap();
        write!(wire, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\nX-Pad: {}\r\n\r\n", "x".repeat(size))
    });
    assert_eq!(proxied.pod.get("/60000").header("x-pad").map(str::len), Some(60_000));
    assert_eq!(proxied.pod.get("/1000000").status, 502);
}

#[test]
fn flags_move_the_limits() {
    let proxied =
        Proxied::with_flags(&[("--max-head-bytes", "200000"), ("--max-fields", "500"), ("--max-streams", "7")]);
    for way in proxied.ways() {
        assert_eq!(way.send(with_padding(400, 400)).status, 200, "{way}");
        assert_eq!(way.send(with_padding(400, 600)).status, 431, "{way}");
    }
    let connection = proxied.pod.h2();
    connection.get("/");
    assert_eq!(connection.max_streams(), 7);
}

#[test]
fn a_head_that_trickles_in_is_timed_from_its_first_byte() {
    let proxied = Proxied::with_flags(&[("--head-timeout", "500ms")]);
    let mut connections = [proxied.pod.connect(), proxied.pod.connect()];
    connections[1].get("/");
    for connection in &mut connections {
        connection.write_all(b"GET / HTTP/1.1\r\nX-Slow: ").unwrap();
    }
    eventually("the router hangs up", || {
        connections.iter_mut().filter_map(|connection| connection.write_all(b"x").ok()).count() == 0
    });
}

#[test]
fn the_head_timeout_spares_idle_connections_and_slow_backends() {
    let proxied = Proxied::with_flags(&[("--head-timeout", "300ms")]);
    let (mut idle, idle_h2) = (proxied.pod.connect(), proxied.pod.h2());
    assert_eq!([idle.get("/").status, idle_h2.get("/").status], [200; 2]);
    assert_eq!(proxied.pod.send(Request::get("/").header(control::DELAY_MS, 2500)).status, 200);
    assert_eq!([idle.get("/").status, idle_h2.get("/").status], [200; 2]);
}

#[test]
fn the_idle_timeout_closes_unused_connections_and_spares_a_slow_backend() {
    let proxied = Proxied::with_flags(&[("--idle-timeout", "1500ms"), ("--head-timeout", "1500ms")]);
    let (mut silent, mut used, mut http2) = (proxied.pod.connect(), proxied.pod.connect(), proxied.pod.connect());
    used.get("/");
    http2.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    let slow = Request::get("/").header(control::DELAY_MS, 3500);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(proxied.pod.h2().send(&slow).status, 200));
        assert_eq!(proxied.pod.send(&slow).status, 200);
    });
    assert_eq!([silent.closes(), used.closes(), http2.closes()], [true; 3]);
}

#[test]
fn a_client_that_stops_reading_is_dropped_at_the_idle_timeout() {
    let proxied = Proxied::with_flags(&[("--idle-timeout", "1500ms")]);
    let endless = Request::get("/").header(control::BODY_BYTES, 1 << 30);
    let (mut http1, http2) = (proxied.pod.connect(), proxied.pod.h2());
    http1.write_request(&endless).unwrap();
    http1.read_head().unwrap();
    let _unread = http2.wait(http2.start(&endless).unwrap()).unwrap();
    eventually("the backend is let go", || proxied.backend().open_connections() == 0);

    // This one reads its socket, but never opens the stream's window.
    let http2 = proxied.pod.h2();
    let _unread = http2.wait(http2.start(&endless).unwrap()).unwrap();
    http2.run_until(|| proxied.backend().open_connections() == 0);
}
