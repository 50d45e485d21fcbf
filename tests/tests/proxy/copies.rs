//! The copies of a request's body that mirrors and retries get.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use nodeway_tests::{Client, Request, Rig, Router, Wire, eventually, route};

use super::never_answer;

const MIB: usize = 1 << 20;

/// Bytes in which a piece that is lost, repeated or out of order shows.
fn pattern(length: usize) -> Vec<u8> {
    (0..251).collect::<Vec<u8>>().repeat(length / 251 + 1)[..length].to_vec()
}

type Bodies = Arc<Mutex<Vec<io::Result<Vec<u8>>>>>;

/// A Service whose backend keeps each body, or the error that cut it. It answers with the status for that body's number.
fn store(rig: &Rig, name: &str, status: fn(usize) -> u16) -> Bodies {
    let bodies = Bodies::default();
    let seen = bodies.clone();
    rig.service(name, 0).add_scripted(move |wire| {
        loop {
            let head = wire.read_head()?;
            let mut body = Vec::new();
            let read = wire.read_body(&head, &mut body);
            let mut seen = seen.lock().unwrap();
            let status = status(seen.len());
            seen.push(read.map(|_| body));
            write!(wire, "HTTP/1.1 {status} -\r\nContent-Length: 0\r\n\r\n")?;
        }
    });
    bodies
}

fn mirrored_to(mirrors: &[&str]) -> String {
    let filter = |name| format!("{{type: RequestMirror, requestMirror: {{backendRef: {{name: {name}, port: 80}}}}}}");
    let filters = mirrors.iter().map(filter).collect::<Vec<_>>().join(", ");
    route(&format!("- {{filters: [{filters}], backendRefs: [{{name: app, port: 80}}]}}"))
}

fn dropped(router: &Router, reason: &str) -> f64 {
    router.metric("nodeway_mirror_dropped_total", &[reason])
}

fn put_in_chunks(client: &Client, body: &[u8], chunk_bytes: usize) -> u16 {
    let mut bytes = b"PUT / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n".to_vec();
    for chunk in body.chunks(chunk_bytes).chain([&[][..]]) {
        bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    client.connect().raw(bytes).unwrap().status
}

#[test]
fn a_mirror_gets_a_large_body_whole_in_any_framing() {
    let rig = Rig::new();
    rig.service("app", 1);
    let copies = store(&rig, "shadow", |_| 200);
    let clients = rig.both();
    let router = rig.start(&mirrored_to(&["shadow"]));
    let body = pattern(6 * MIB);
    let request = Request::post("/", body.clone());
    for client in &clients {
        let ways: [&dyn Fn() -> u16; 3] =
            [&|| client.send(&request).status, &|| client.h2().send(&request).status, &|| {
                put_in_chunks(client, &body, 999)
            }];
        for send in ways {
            assert_eq!(send(), 200);
            eventually("the copy arrives", || !copies.lock().unwrap().is_empty());
            assert!(copies.lock().unwrap().remove(0).unwrap() == body);
        }
    }
    assert_eq!(dropped(&router, ""), 0.0);
}

#[test]
fn a_mirror_that_stops_reading_is_reset_and_counted_while_another_gets_the_body() {
    let rig = Rig::new();
    rig.service("app", 1);
    let copies = store(&rig, "shadow", |_| 200);
    let may_read = Arc::new(AtomicBool::new(false));
    let ends = Arc::new(Mutex::new(Vec::new()));
    let (gate, seen) = (may_read.clone(), ends.clone());
    rig.service("stalled", 0).add_scripted(move |wire: &mut Wire| {
        eventually("the test lets it read", || gate.load(SeqCst));
        let end = never_answer(wire).map_err(|error| error.kind());
        seen.lock().unwrap().push(end);
        Ok(())
    });
    let router = rig.start(&mirrored_to(&["stalled", "shadow"]));
    let mut connection = rig.outsider().connect();
    write!(connection, "POST / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n").unwrap();
    let piece = pattern(MIB);
    let mut sent = 0;
    while dropped(&router, "behind") == 0.0 {
        assert!(router.metric("nodeway_caller_memory_bytes", &[]) < 20.0 * MIB as f64 && sent < 64 * MIB);
        connection.write_chunk(&piece).unwrap();
        sent += MIB;
    }
    connection.write_chunk(&[]).unwrap();
    assert_eq!(connection.read_reply().unwrap().echo().body_bytes, sent as u64);
    may_read.store(true, SeqCst);
    eventually("both copies end", || !ends.lock().unwrap().is_empty() && !copies.lock().unwrap().is_empty());
    assert_eq!(ends.lock().unwrap()[0], Err(io::ErrorKind::ConnectionReset));
    assert_eq!(copies.lock().unwrap().remove(0).unwrap().len(), sent);
    assert_eq!(dropped(&router, ""), 1.0);
}

#[test]
fn a_copy_is_dropped_and_counted_if_its_original_is_cut_or_its_mirror_fails() {
    let rig = Rig::new();
    rig.service("app", 1);
    let shadow = rig.service("shadow", 0).add_backend();
    let router = rig.start(&mirrored_to(&["shadow"]));
    let mut connection = rig.outsider().connect();
    write!(connection, "POST / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n").unwrap();
    eventually("the mirror has the head", || shadow.requests() == 1);
    drop(connection);
    eventually("the cut copy is counted", || dropped(&router, "incomplete") == 1.0 && shadow.open_connections() == 0);
    assert!(shadow.seen().is_empty());

    shadow.impose(&["x-hang-up: 1"]);
    assert_eq!(rig.outsider().get("/").status, 200);
    eventually("the unanswered copy is counted", || dropped(&router, "failed") == 1.0);
    shadow.stop();
    assert_eq!(rig.outsider().get("/").status, 200);
    eventually("the unsent copy is counted", || dropped(&router, "unreachable") == 1.0);
}

#[test]
fn a_retry_covers_a_body_of_one_mebibyte_in_any_framing_and_no_more() {
    let rig = Rig::new();
    let bodies = store(&rig, "app", |number| if number < 2 { 503 } else { 200 });
    let clients = rig.both();
    rig.start(&route("- {backendRefs: [{name: app, port: 80}], retry: {attempts: 2, codes: [503]}}"));
    for (length, wanted) in [(MIB, (200, 3)), (MIB + 1, (503, 1))] {
        let body = pattern(length);
        let request = Request::new("PUT", "/").body(body.clone());
        let statuses: [&dyn Fn() -> u16; 4] = [
            &|| clients[0].send(&request).status,
            &|| clients[1].h2().send(&request).status,
            &|| put_in_chunks(&clients[0], &body, 100_000),
            &|| put_in_chunks(&clients[1], &body, 50),
        ];
        for send in statuses {
            let status = send();
            let tries = std::mem::take(&mut *bodies.lock().unwrap());
            assert_eq!((status, tries.len()), wanted, "{length} bytes");
            assert!(tries.into_iter().all(|got| got.unwrap() == body));
        }
    }
}

#[test]
fn a_body_that_is_refused_halfway_is_sent_again_from_its_start_over_http2() {
    let rig = Rig::new();
    let backends = rig.service("app", 2).backends();
    backends[0].impose(&["x-status: 503", "x-reflect: 1"]);
    rig.start(&route("- {backendRefs: [{name: app, port: 81}], retry: {attempts: 1, codes: [503]}}"));
    let request = Request::post("/", vec![b'x'; MIB]);
    while backends[0].requests() == 0 {
        let reply = rig.outsider().send(&request);
        assert_eq!((reply.status, reply.echo().body_bytes), (200, MIB as u64));
    }
}
