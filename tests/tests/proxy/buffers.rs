//! What waits in the kernel's socket buffers is bounded, and charged to its caller.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nodeway_tests::{Client, Connection, Request, Wire, control, eventually, run};

use super::{Proxied, settled};

const MIB: u64 = 1 << 20;

/// The memory of the proxy's socket buffers in the pod, as the kernel reports it.
fn in_sockets(proxied: &Proxied) -> u64 {
    let owner = format!("pid={},", proxied.router.proxy_pid());
    let netns = format!("--net={}", proxied.pod.netns().display());
    let text = run(proxied.rig.command("nsenter").args([&netns, "ss", "-HtmpO"]));
    let fields = text.lines().filter(|line| line.contains(&owner)).flat_map(|line| line.split(['(', ',']));
    fields.filter_map(|field| field.strip_prefix(['r', 'w'])?.parse::<u64>().ok()).sum()
}

fn charged(proxied: &Proxied) -> u64 {
    proxied.router.metric("nodeway_caller_memory_bytes", &[]) as u64
}

fn assert_bounded_and_charged(proxied: &Proxied, most: u64) {
    settled(|| in_sockets(proxied));
    let held = in_sockets(proxied);
    assert!((MIB..most).contains(&held), "the sockets hold {held} bytes");
    eventually("all of it is charged", || charged(proxied) >= in_sockets(proxied));
    assert_eq!(proxied.router.metric("nodeway_memory_resets_total", &[]), 0.0);
}

fn skip(from: &mut impl Read, bytes: u64) -> io::Result<u64> {
    io::copy(&mut from.take(bytes), &mut io::sink())
}

/// A connection whose own kernel takes little of a response.
fn narrow(client: &Client) -> Connection {
    let socket = client.socket().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.connect(&client.target().into()).unwrap();
    client.over(TcpStream::from(socket))
}

#[test]
fn downloads_that_pause_at_full_speed_stay_bounded_and_then_finish() {
    let proxied = Proxied::with_flags(&[("--max-memory-per-caller", "16")]);
    let pause = |_| {
        let mut connection = proxied.pod.connect();
        connection.write_request(&Request::get("/").header(control::BODY_BYTES, 20 * MIB)).unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "200");
        assert_eq!(skip(&mut *connection, 4 * MIB).unwrap(), 4 * MIB);
        connection
    };
    let paused: Vec<_> = (0..40).map(pause).collect();
    assert_bounded_and_charged(&proxied, 16 * MIB + 40 * 128 * 1024);
    assert_eq!(proxied.pod.get("/").status, 200);
    for mut connection in paused {
        assert_eq!(skip(&mut *connection, 16 * MIB).unwrap(), 16 * MIB);
    }
    eventually("the charge is released", || charged(&proxied) < MIB);
}

#[test]
fn uploads_whose_backend_pauses_stay_bounded() {
    let script = |wire: &mut Wire| {
        wire.read_head()?;
        skip(wire, 4 * MIB)?;
        wire.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        std::thread::sleep(nodeway_tests::PATIENCE);
        Ok(())
    };
    let proxied = Proxied::build(&[("--max-memory-per-caller", "16")], |app| drop(app.add_scripted(script)));
    let piece = vec![0; MIB as usize];
    let start = |_| {
        let mut connection = proxied.pod.connect();
        connection.write_all(b"POST / HTTP/1.1\r\nHost: web\r\nContent-Length: 999999999\r\n\r\n").unwrap();
        connection.write_all(&piece.repeat(4)).unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "100");
        connection.stream().set_nonblocking(true).unwrap();
        connection
    };
    let mut uploads: Vec<_> = (0..40).map(start).collect();
    let mut sent = 0;
    settled(|| {
        sent += uploads.iter_mut().map(|upload| upload.write(&piece).unwrap_or(0) as u64).sum::<u64>();
        sent
    });
    assert_bounded_and_charged(&proxied, 16 * MIB + 40 * 128 * 1024);
}

#[test]
fn the_end_of_a_response_stays_charged_after_its_connection_is_closed() {
    const BYTES: u64 = 200_000;
    let proxied = Proxied::new();
    let mut connection = narrow(&proxied.pod);
    connection
        .write_request(&Request::get("/").header(control::BODY_BYTES, BYTES).header("connection", "close"))
        .unwrap();
    eventually("the request has ended", || proxied.router.metric("nodeway_requests_total", &[]) == 1.0);
    eventually("its connection is closed", || proxied.router.metric("nodeway_connections", &[]) == 0.0);
    assert!(settled(|| charged(&proxied)) > BYTES / 2);
    assert_eq!(connection.read_reply().unwrap().body.len() as u64, BYTES);
    assert!(connection.closes());
    eventually("the charge is released", || charged(&proxied) == 0);
}

#[test]
fn quiet_streams_that_all_stall_at_once_are_reset_down_to_twice_the_limit() {
    let floods = Arc::new(AtomicBool::new(false));
    let gate = floods.clone();
    let script = move |wire: &mut Wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")?;
        eventually("the flood starts", || gate.load(SeqCst));
        wire.write_all(&vec![0; MIB as usize])
    };
    let proxied = Proxied::build(&[("--max-memory-per-caller", "1")], |app| drop(app.add_scripted(script)));
    let open = |_| {
        let mut connection = narrow(&proxied.pod);
        // In HTTP/1.0 a FIN would pass for the end of the body.
        connection.write_all(b"GET / HTTP/1.0\r\nHost: web\r\n\r\n").unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "200");
        connection
    };
    let streams: Vec<_> = (0..150).map(open).collect();
    floods.store(true, SeqCst);
    proxied.router.wait_for_log("reset a stalled stream to free memory (pod default/");
    eventually("the rest fit", || charged(&proxied) < 12 * MIB && in_sockets(&proxied) < 12 * MIB);
    assert!(proxied.router.metric("nodeway_memory_resets_total", &[]) > 50.0);
    let ends: Vec<_> = streams.into_iter().map(|mut stream| skip(&mut *stream, u64::MAX).ok()).collect();
    assert!(ends.contains(&Some(MIB)), "all were reset");
    assert!(ends.iter().flatten().all(|length| *length == MIB), "a cut body looked whole");
}
