//! Connections to backends are kept and reused, and a reuse that loses the race with a close is safe.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use nodeway_tests::{Load, Request, Traffic, control, eventually, run};

use super::Proxied;

/// Each worker has its own pool, so these tests run one.
const ONE_WORKER: [(&str, &str); 1] = [("--workers", "1")];

#[test]
fn requests_from_many_connections_share_few_to_the_backend() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    for way in proxied.ways() {
        let used: BTreeSet<_> = (0..20).map(|_| way.send("/").echo().connection).collect();
        assert!(used.len() <= 2, "{way} used {used:?}");
    }
}

#[test]
fn a_client_that_closes_does_not_cost_a_backend_connection() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let [pod, outsider] = &proxied.clients;
    for (client, request) in [
        (pod, "GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n"),
        (outsider, "GET / HTTP/1.0\r\nHost: web\r\n\r\n"),
    ] {
        let used: BTreeSet<_> = (0..20).map(|_| client.connect().raw(request).unwrap().echo().connection).collect();
        assert!(used.len() <= 2, "{request:?} used {used:?}");
    }
}

#[test]
fn pods_never_share_a_connection_so_the_backend_sees_each_ones_address() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let other = proxied.rig.pod();
    proxied.rig.sync();
    other.wait_for("app");
    for request in [Request::get("/"), Request::get("/").header(super::VIA_H2C, 1)] {
        for pod in [&proxied.pod, &other].repeat(3) {
            assert_eq!(pod.send(&request).echo().client, pod.ip.to_string());
        }
    }
}

#[test]
fn a_backend_that_closes_after_each_response_does_not_close_the_client() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    for _ in 0..5 {
        let reply = connection.send(Request::post("/", "text").header(control::RESPOND, "Connection: close"));
        assert_eq!((reply.status, reply.header("connection")), (200, None));
    }
}

#[test]
fn a_connection_that_closed_while_idle_is_not_left_open() {
    let proxied = Proxied::new();
    let backend = proxied.backend();
    let mut connection = proxied.pod.connect();
    connection.get("/");
    let with_backend = proxied.router.descriptors();
    backend.close_connections();
    eventually("the router closes its end", || proxied.router.descriptors() < with_backend);
    assert_eq!(connection.send(Request::post("/", "text")).status, 200);
}

/// A backend that answers one request on each connection, and closes when the second arrives: it always wins the
/// race that a real one wins by chance. The list has the request lines that it read.
fn closing_on_reuse() -> (Proxied, Arc<Mutex<Vec<String>>>) {
    let read = Arc::new(Mutex::new(Vec::new()));
    let list = read.clone();
    let script = move |wire: &mut nodeway_tests::Wire| {
        for answers in [true, false] {
            let (head, mut body) = (wire.read_head()?, Vec::new());
            wire.read_body(&head, &mut body)?;
            list.lock().unwrap().push(format!("{} {}", head.word(0), head.word(1)));
            if answers {
                wire.write_all(
                    &[format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len()).into(), body].concat(),
                )?;
            }
        }
        io::Result::Ok(())
    };
    (Proxied::build(&ONE_WORKER, |app| drop(app.add_scripted(script))), read)
}

#[test]
fn an_idempotent_request_is_sent_again_when_reuse_loses_the_race() {
    let (proxied, read) = closing_on_reuse();
    let mut connection = proxied.pod.connect();
    connection.get("/first");
    for (method, body) in [("GET", ""), ("HEAD", ""), ("OPTIONS", ""), ("DELETE", ""), ("PUT", "the body again")] {
        let request = Request::new(method, "/again");
        let reply = connection.send(if body.is_empty() { request } else { request.body(body) });
        assert_eq!((reply.status, reply.text().as_str()), (200, body), "{method}");
        let times = read.lock().unwrap().iter().filter(|line| **line == format!("{method} /again")).count();
        assert_eq!(times, 2, "{method}");
    }
}

#[test]
fn a_post_that_was_written_is_never_sent_again() {
    let (proxied, read) = closing_on_reuse();
    for request in [Request::post("/once", "text"), Request::new("POST", "/once"), Request::new("PATCH", "/once")] {
        read.lock().unwrap().clear();
        let mut connection = proxied.pod.connect();
        connection.get("/first");
        assert_eq!(connection.send(&request).status, 502, "{request:?}");
        assert_eq!(read.lock().unwrap().len(), 2, "{request:?}");
    }
}

#[test]
fn a_first_request_that_cannot_be_sent_again_avoids_unproven_connections() {
    let (proxied, _) = closing_on_reuse();
    let too_large = Request::new("PUT", "/").body(vec![b'x'; 300_000]);
    for request in [Request::post("/", "text"), Request::new("PATCH", "/"), too_large] {
        for way in proxied.ways().iter().filter(|way| !way.h2_out) {
            (0..3).for_each(|_| assert_eq!(way.send(&request).status, 200, "{way}"));
        }
    }
}

#[test]
fn a_post_reuses_a_connection_only_if_its_client_does() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let [idle, again] = [(); 2].map(|()| proxied.pod.get("/").echo().connection);
    let mut connection = proxied.pod.connect();
    let [first, second] = [(); 2].map(|()| connection.send(Request::post("/", "text")).echo().connection);
    assert_ne!(first, idle);
    assert_eq!([again, second], [idle; 2]);
}

/// The router's packets to the backend are dropped while that closes, so the POST is written before the FIN comes and
/// arrives after it was sent, as when both cross on a network.
#[test]
fn a_post_that_crosses_the_backends_close_is_sent_again() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let backend = proxied.backend();
    let mut connection = proxied.pod.connect();
    let first = connection.send(Request::post("/", "first")).echo().connection;
    let in_pod = |line: String| run(proxied.pod.command("sh").args(["-ec", &line]));
    in_pod(format!("ip route add {} dev lo", backend.ip));
    connection.write_request(&Request::post("/", "second")).unwrap();
    eventually("the router has written it", || in_pod("ss -Htni dport = :8080".into()).contains("unacked:"));
    backend.close_connections();
    in_pod(format!("ip route del {}", backend.ip));
    let echo = connection.read_reply().unwrap().echo();
    assert_eq!((echo.body.as_str(), backend.requests()), ("second", 2));
    assert_ne!(echo.connection, first);
}

#[test]
fn a_post_that_was_read_before_a_reset_is_not_sent_again() {
    let read = Arc::new(Mutex::new(0));
    let count = read.clone();
    let proxied = Proxied::scripted(move |wire| {
        for _ in 0..10 {
            wire.read_head()?;
            wire.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
        }
        // By now the kernel delays its acknowledgements, so the reset is all that the router gets.
        wire.read_head()?;
        *count.lock().unwrap() += 1;
        socket2::SockRef::from(wire.stream()).set_linger(Some(std::time::Duration::ZERO))
    });
    let mut connection = proxied.pod.connect();
    let statuses = [(); 11].map(|()| connection.send(Request::new("POST", "/")).status);
    assert_eq!((statuses[9], statuses[10], *read.lock().unwrap()), (204, 502, 1));
}

#[test]
fn a_backend_that_closes_unannounced_after_every_response_fails_no_get() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nx-echo-service: app\r\nContent-Length: 0\r\n\r\n")
    });
    let load = Load::start(&proxied.clients, &Traffic::ALL, "/");
    load.wait_for_more(1000);
    let tally = load.stop();
    tally.assert_only(&["app"]);
    assert_eq!(tally.closed, 0);
}

#[test]
fn bytes_after_a_response_never_answer_the_next_request() {
    let proxied = Proxied::scripted(|wire| {
        loop {
            wire.read_head()?;
            let both = ["yours", "stray"].map(|body| format!("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n{body}"));
            wire.write_all(both.concat().as_bytes())?;
        }
    });
    let mut connection = proxied.pod.connect();
    for _ in 0..10 {
        assert_eq!(connection.get("/").text(), "yours");
    }
}

#[test]
fn an_h2c_backend_that_restarts_is_dialled_again() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| way.h2_out) {
        assert_eq!(way.send("/").status, 200, "{way}");
        proxied.backend().close_connections();
        assert_eq!(way.send("/").status, 200, "{way}");
    }
}

#[test]
fn a_request_that_is_sent_again_is_the_same_request() {
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = heads.clone();
    let proxied = Proxied::scripted(move |wire| {
        let head = wire.read_head()?;
        let mut seen = seen.lock().unwrap();
        seen.push((head.line.clone(), head.fields.lines()));
        if seen.len() == 1 { Ok(()) } else { wire.write_all(b"HTTP/1.1 204 No Content\r\n\r\n") }
    });
    let lines = ["Host: web", "SOAPAction: x", "x-empty: ", "X-City: Zürich"];
    assert_eq!(proxied.pod.get_with("/a%2Fb?", &lines).status, 204);
    let heads = heads.lock().unwrap();
    assert_eq!((heads.len(), &heads[0].0[..], &heads[0].1[1][..]), (2, "GET /a%2Fb? HTTP/1.1", "SOAPAction: x"));
    assert_eq!(heads[0], heads[1]);
}
