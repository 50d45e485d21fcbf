//! A rule's timeouts and retries.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use nodeway_tests::{Backend, PATIENCE, Request, Rig, control, route};

use super::{every_way, rig_with};

fn rule_with(fields: &str) -> String {
    route(&format!("- {{{fields}, backendRefs: [{{name: app, port: 80}}]}}"))
}

/// A request that the backend sits on for longer than any client waits.
fn stalled() -> Request {
    Request::get("/").header(control::DELAY_MS, 2 * PATIENCE.as_millis())
}

/// A backend that meets its first requests with `failures`, where `None` says nothing, and then echoes their bodies.
fn flaky(rig: &Rig, failures: &'static [Option<u16>]) -> Backend {
    let count = AtomicU32::new(0);
    rig.service("app", 0).add_scripted(move |wire| {
        let head = wire.read_head()?;
        let mut body = Vec::new();
        wire.read_body(&head, &mut body)?;
        let nth = count.fetch_add(1, Ordering::Relaxed);
        let Some(status) = failures.get(nth as usize).copied().unwrap_or(Some(200)) else {
            return wire.read_head().map(drop);
        };
        write!(
            wire,
            "HTTP/1.1 {status} X\r\nconnection: close\r\nx-try: {}\r\ncontent-length: {}\r\n\r\n",
            nth + 1,
            body.len()
        )?;
        wire.write_all(&body)
    })
}

#[test]
fn each_timeout_answers_504() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&rule_with("timeouts: {request: 100ms}"));
    assert!(every_way(&clients, stalled()).iter().all(|reply| reply.status == 504));
    for field in ["backendRequest", "responseHead", "idle"] {
        rig.apply(&rule_with(&format!("timeouts: {{{field}: 100ms}}")));
        assert!(every_way(&clients, stalled()).iter().all(|reply| reply.status == 504), "{field}");
    }
}

#[test]
fn a_timeout_of_zero_is_no_limit() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&rule_with("timeouts: {request: 0s, backendRequest: 0s}"));
    assert!(
        every_way(&clients, Request::get("/").header(control::DELAY_MS, 50)).iter().all(|reply| reply.status == 200)
    );
}

#[test]
fn the_request_timeout_also_cuts_off_a_body_that_stalls() {
    let rig = Rig::new();
    rig.service("app", 0).add_scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\nhalf")?;
        std::thread::sleep(2 * PATIENCE);
        Ok(())
    });
    rig.start(&rule_with("timeouts: {request: 500ms}"));
    match rig.outsider().try_send("/") {
        Err(error) => assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the client gave up first"),
        Ok(reply) => assert_eq!(reply.status, 504),
    }
}

#[test]
fn a_listed_code_is_retried_with_the_same_body_after_the_backoff() {
    let rig = Rig::new();
    flaky(&rig, &[Some(503), Some(500)]);
    rig.start(&rule_with("retry: {codes: [500, 503], attempts: 2, backoff: 50ms}"));
    let start = Instant::now();
    let reply = rig.outsider().send(Request::post("/", "hello"));
    assert_eq!((reply.status, reply.header("x-try"), &*reply.text()), (200, Some("3"), "hello"));
    assert!(start.elapsed() >= Duration::from_millis(100));
}

#[test]
fn the_last_answer_stands_once_the_attempts_are_used() {
    let rig = Rig::new();
    flaky(&rig, &[Some(503); 9]);
    rig.start(&rule_with("retry: {codes: [503], attempts: 2}"));
    let reply = rig.outsider().get("/");
    assert_eq!((reply.status, reply.header("x-try")), (503, Some("3")));
}

#[test]
fn a_code_that_is_not_listed_is_not_retried() {
    let rig = Rig::new();
    flaky(&rig, &[Some(500)]);
    rig.start(&rule_with("retry: {codes: [503], attempts: 2}"));
    assert_eq!(rig.outsider().get("/").status, 500);
}

#[test]
fn the_backend_timeout_is_for_each_try() {
    let rig = Rig::new();
    flaky(&rig, &[None]);
    rig.start(&rule_with("retry: {attempts: 20}, timeouts: {backendRequest: 300ms}"));
    assert_eq!(rig.outsider().get("/").status, 200);
}

#[test]
fn the_request_timeout_is_for_all_tries_together() {
    let rig = Rig::new();
    flaky(&rig, &[None; 99]);
    rig.start(&rule_with("retry: {attempts: 200}, timeouts: {request: 500ms, backendRequest: 200ms}"));
    assert_eq!(rig.outsider().get("/").status, 504);
}

#[test]
fn neither_the_idle_nor_the_head_timeout_cuts_bodies_that_make_progress() {
    const BYTES: usize = 35;
    let trickle = |to: &mut dyn Write| {
        (0..BYTES).try_for_each(|_| {
            std::thread::sleep(Duration::from_millis(100));
            to.write_all(b"x")
        })
    };
    let rig = Rig::new();
    rig.service("app", 0).add_scripted(move |wire| {
        let head = wire.read_head()?;
        wire.read_body(&head, &mut std::io::sink())?;
        write!(wire, "HTTP/1.1 200 OK\r\ncontent-length: {BYTES}\r\n\r\n")?;
        trickle(wire)
    });
    rig.start(&rule_with("timeouts: {idle: 3s, responseHead: 3s}"));
    let mut connection = rig.outsider().connect();
    write!(connection, "PUT / HTTP/1.1\r\nHost: web\r\nContent-Length: {BYTES}\r\n\r\n").unwrap();
    trickle(&mut connection.stream()).unwrap();
    let reply = connection.read_reply().unwrap();
    assert_eq!((reply.status, reply.body.len()), (200, BYTES));
}

#[test]
fn the_idle_timeout_ends_a_stalled_upload_and_a_quiet_upgraded_connection() {
    let (rig, _) = rig_with(&["app"]);
    rig.start(&rule_with("timeouts: {idle: 2s}"));
    let mut upload = rig.outsider().connect();
    upload.write_all(b"PUT / HTTP/1.1\r\nHost: web\r\nContent-Length: 9\r\n\r\nhalf").unwrap();
    let mut upgraded = rig.outsider().connect();
    upgraded
        .write_all(b"GET / HTTP/1.1\r\nHost: web\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nping")
        .unwrap();
    assert_eq!(upgraded.read_head().unwrap().word(1), "101");
    upgraded.read_exact(&mut [0; 4]).unwrap();
    assert!(upgraded.closes());
    assert_eq!(upload.read_reply().unwrap().header("nodeway-error"), Some("body-timeout"));
}

#[test]
fn the_head_timeout_is_for_each_try() {
    let rig = Rig::new();
    flaky(&rig, &[None]);
    rig.start(&rule_with("retry: {attempts: 20}, timeouts: {responseHead: 300ms}"));
    assert_eq!(rig.outsider().get("/").status, 200);
}

#[test]
fn resend_says_which_unanswered_requests_are_sent_again() {
    let rig = Rig::new();
    let backend = rig.service("app", 1).backends().remove(0);
    let _router = rig.start("");
    for (resend, expected) in [("Never", [1, 1]), ("Idempotent", [3, 1]), ("Always", [3, 3])] {
        rig.apply(&rule_with(&format!("retry: {{attempts: 2, resend: {resend}}}")));
        let deliveries = ["PUT", "POST"].map(|method| {
            let before = backend.requests();
            assert_eq!(rig.outsider().send(Request::new(method, "/").header(control::HANG_UP, 1)).status, 502);
            backend.requests() - before
        });
        assert_eq!(deliveries, expected, "{resend}");
    }
}

#[test]
fn the_response_timeout_starts_after_the_upload_and_is_for_all_tries() {
    let (rig, _) = rig_with(&["app"]);
    rig.start(&rule_with("timeouts: {response: 2s}"));
    let mut connection = rig.outsider().connect();
    connection.write_all(b"PUT / HTTP/1.1\r\nHost: web\r\nContent-Length: 2\r\n\r\nx").unwrap();
    std::thread::sleep(Duration::from_millis(2500));
    connection.write_all(b"y").unwrap();
    assert_eq!(connection.read_reply().unwrap().status, 200);

    rig.apply(&rule_with("retry: {attempts: 1000, codes: [503], backoff: 100ms}, timeouts: {response: 500ms}"));
    assert_eq!(rig.outsider().send(Request::get("/").header(control::STATUS, 503)).status, 504);
}

#[test]
fn a_grpc_status_is_retried_if_it_is_listed_and_comes_in_the_head() {
    let rig = Rig::new();
    let backend = rig.service("app", 1).backends().remove(0);
    rig.start(&rule_with("retry: {attempts: 2, grpcCodes: [14]}"));
    for (place, status, tries) in [(control::RESPOND, 14, 3), (control::RESPOND, 5, 1), (control::TRAILER, 14, 1)] {
        let call = |kind| {
            Request::post("/a.B/C", "a").header("content-type", kind).header(place, format!("grpc-status: {status}"))
        };
        let before = backend.requests();
        assert_eq!(rig.outsider().h2().send(call("application/grpc")).status, 200);
        assert_eq!(rig.outsider().send(call("application/grpc-web")).status, 200);
        assert_eq!(backend.requests() - before, 2 * tries, "{place}: {status}");
    }
}
