//! The corners of HTTP/1.1 and HTTP/1.0 that real clients and servers use.

use std::io::Write;

use nodeway_tests::{Request, control, run};

use super::{Proxied, VIA_H2C};

#[test]
fn responses_without_a_body_leave_the_connection_in_step() {
    let proxied = Proxied::new();
    let bodiless = [
        Request::new("HEAD", "/"),
        Request::new("HEAD", "/").header(control::CHUNKED, 1),
        Request::get("/").header(control::STATUS, 204),
        Request::get("/").header(control::STATUS, 304),
        Request::get("/").header(control::BODY_BYTES, 0),
    ];
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let mut connection = way.client.connect();
        for request in &bodiless {
            assert_eq!(connection.send(way.mark(request)).service(), "app", "{request:?}, {way}");
            assert_eq!(connection.send(way.mark("/next")).echo().target, "/next", "{request:?}, {way}");
        }
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        let mut connection = client.connect();
        let requests = "GET /1 HTTP/1.1\r\nHost: web\r\nx-delay-ms: 30\r\n\r\n\
                        POST /2 HTTP/1.1\r\nHost: web\r\nContent-Length: 2\r\n\r\nhi\
                        GET /3 HTTP/1.1\r\nHost: web\r\n\r\n";
        connection.write_all(requests.as_bytes()).unwrap();
        for target in ["/1", "/2", "/3"] {
            assert_eq!(connection.read_reply().unwrap().echo().target, target);
        }
    }
}

#[test]
fn a_head_may_arrive_a_byte_at_a_time() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    // It starts like the preface of HTTP/2.
    for byte in "PRINT / HTTP/1.1\r\nHost: web\r\n\r\n".bytes() {
        connection.write_all(&[byte]).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(connection.read_reply().unwrap().echo().method, "PRINT");
}

#[test]
fn the_backends_100_continue_arrives_before_the_body_is_sent() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let mut connection = way.client.connect();
        let head = Request::new("POST", "/").headers(&["Expect: 100-continue", "Content-Length: 4"]);
        connection.write_request(&way.mark(head)).unwrap();
        assert_eq!(connection.read_head().unwrap().word(1), "100", "{way}");
        assert_eq!(connection.raw("text").unwrap().echo().body, "text", "{way}");
        assert_eq!(connection.get("/next").echo().target, "/next", "{way}");
    }
}

#[test]
fn a_backend_may_refuse_an_upload_that_has_not_been_sent() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 413 Content Too Large\r\nContent-Length: 3\r\nConnection: close\r\n\r\nbig")
    });
    for client in &proxied.clients {
        let head = Request::new("POST", "/").headers(&["Expect: 100-continue", "Content-Length: 1000000"]);
        let reply = client.send(head);
        assert_eq!((reply.status, reply.text().as_str()), (413, "big"));
    }
}

#[test]
fn an_interim_response_does_not_take_the_place_of_the_final_one() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n")?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\nConnection: close\r\n\r\npage")
    });
    assert_eq!([proxied.pod.get("/").text(), proxied.pod.h2().get("/").text()], ["page"; 2]);
}

#[test]
fn an_http_1_0_client_needs_no_host_and_gets_no_chunks() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        for extra in ["", &format!("{VIA_H2C}: 1\r\n")] {
            let mut connection = client.connect();
            let reply = connection.raw(format!("GET /old HTTP/1.0\r\nx-chunked: 1\r\n{extra}\r\n")).unwrap();
            assert_eq!((reply.service(), reply.header("transfer-encoding")), ("app", None), "{client}: {reply:?}");
            let echo = reply.echo();
            assert_eq!(echo.target, "/old");
            let has_host = echo.header("host").is_some() || !echo.host.is_empty();
            assert!(echo.version == "HTTP/1.0" || has_host, "servers refuse HTTP/1.1 without a Host: {echo:?}");
            assert!(connection.closes());
        }
    }
}

#[test]
fn an_http_1_0_client_may_ask_for_keep_alive() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    for _ in 0..3 {
        let reply = connection.raw("GET / HTTP/1.0\r\nHost: web\r\nConnection: Keep-Alive\r\n\r\n").unwrap();
        assert_eq!((reply.service(), reply.header("connection")), ("app", Some("keep-alive")));
    }
}

#[test]
fn an_http_1_0_backend_ends_its_body_by_closing_and_the_client_stays_connected() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.0 200 OK\r\n\r\nto the end")
    });
    for client in &proxied.clients {
        let mut connection = client.connect();
        assert_eq!([connection.get("/").text(), connection.get("/").text()], ["to the end"; 2]);
        assert_eq!(client.h2().get("/").text(), "to the end");
    }
}

#[test]
fn a_reason_phrase_passes() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 All Is Well\r\nContent-Length: 0\r\n\r\n")
    });
    let mut connection = proxied.pod.connect();
    connection.write_request(&Request::get("/")).unwrap();
    assert_eq!(connection.read_head().unwrap().line, "HTTP/1.1 200 All Is Well");
}

#[test]
fn connection_close_closes_after_the_response() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        let mut connection = client.connect();
        assert_eq!(connection.send(Request::get("/").header("Connection", "close")).service(), "app");
        assert!(connection.closes());
    }
}

#[test]
fn options_for_the_whole_server_passes() {
    let proxied = Proxied::new();
    assert_eq!(proxied.pod.send(Request::new("OPTIONS", "*")).echo().target, "*");
}

/// Java's own HTTP client makes this offer on every plain connection. Were the backend to accept it, the rest of
/// the connection would be a tunnel that no route sees.
#[test]
fn an_offer_to_upgrade_to_h2c_is_declined() {
    let proxied = Proxied::new();
    let url = format!("http://{}/", proxied.rig.web.ip);
    let output = run(proxied.pod.command("curl").args(["-sSim30", "--http2", &url]));
    assert!(output.starts_with("HTTP/1.1 200"), "{output}");
    let echo = &proxied.backend().seen()[0];
    assert_eq!((echo.header("upgrade"), echo.header("http2-settings")), (None, None));
}
