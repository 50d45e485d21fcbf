//! Upgrades, which turn a request into a tunnel.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use nodeway_tests::{Client, Connection, Request, control, eventually, route_to};

use super::{Proxied, VIA_H2C};

fn handshake() -> Request {
    let lines = ["Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13"];
    Request::get("/chat").headers(&lines).header("Sec-WebSocket-Key", "AAECAwQFBgcICQoLDA0ODw==")
}

fn tunnel(client: &Client) -> Connection {
    let mut connection = client.connect();
    let reply = connection.send(handshake());
    assert_eq!((reply.status, reply.service(), reply.header("upgrade")), (101, "app", Some("websocket")));
    assert!(reply.header("connection").is_some_and(|value| value.eq_ignore_ascii_case("upgrade")), "{reply:?}");
    connection
}

#[track_caller]
fn assert_echoes(tunnel: &mut Connection, message: &[u8]) {
    tunnel.write_all(message).unwrap();
    assert_reads(tunnel, message);
}

#[track_caller]
fn assert_reads(tunnel: &mut Connection, message: &[u8]) {
    let mut back = vec![0; message.len()];
    tunnel.read_exact(&mut back).unwrap();
    assert_eq!(back, message);
}

#[test]
fn an_http2_backend_gets_a_request_without_its_upgrade_unless_that_is_a_websocket() {
    let proxied = Proxied::new();
    let offer = |protocols| Request::post("/", "text").header("Connection", "Upgrade").header("Upgrade", protocols);
    for client in &proxied.clients {
        let mut connection = client.connect();
        for protocols in ["TLS/1.2", "SPDY/3.1, websockets"] {
            let echo = connection.send(offer(protocols).header(VIA_H2C, 1)).echo();
            assert_eq!((&*echo.version, &*echo.body, echo.header("upgrade")), ("HTTP/2", "text", None));
        }
        assert_eq!(client.send(offer("TLS/1.2")).status, 101);
        assert_eq!(client.send(offer("TLS/1.2, WebSocket/13").header(VIA_H2C, 1)).status, 101);
    }
}

#[test]
fn a_tunnel_carries_any_bytes_and_closes_with_its_client() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        let mut tunnel = tunnel(client);
        assert_eq!(proxied.backend().seen().pop().unwrap().header("sec-websocket-version"), Some("13"));
        assert_echoes(&mut tunnel, b"GET / HTTP/1.1\r\n\r\n");
        assert_echoes(&mut tunnel, &(0..=255).cycle().take(50_000).collect::<Vec<u8>>());
        drop(tunnel);
        eventually("the backend's side closes", || proxied.backend().open_connections() == 0);
    }
}

#[test]
fn bytes_right_behind_the_handshake_are_kept_in_both_directions() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nhello ")?;
        let mut back = wire.stream().try_clone()?;
        std::io::copy(wire, &mut back).map(drop)
    });
    let mut connection = proxied.pod.connect();
    let eager = "GET / HTTP/1.1\r\nHost: web\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nearly";
    assert_eq!(connection.raw(eager).unwrap().status, 101);
    assert_reads(&mut connection, b"hello early");
}

#[test]
fn a_half_close_crosses_a_tunnel() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")?;
        let received = std::io::copy(wire, &mut std::io::sink())?;
        write!(wire, "got {received}")
    });
    let mut connection = proxied.pod.connect();
    assert_eq!(connection.send(handshake()).status, 101);
    connection.write_all(b"12345").unwrap();
    connection.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::io::read_to_string(&mut *connection).unwrap(), "got 5");
}

#[test]
fn a_tunnel_closes_with_its_backend() {
    let proxied = Proxied::new();
    let mut tunnel = tunnel(&proxied.pod);
    proxied.backend().stop();
    assert!(tunnel.closes());
}

#[test]
fn a_refused_upgrade_leaves_an_ordinary_connection() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    assert_eq!(connection.send(handshake().header(control::STATUS, 403)).status, 403);
    assert_eq!(connection.get("/a/../b").echo().target, "/b", "the next request went around the proxy");
}

#[test]
fn a_101_that_nobody_asked_for_is_a_bad_gateway() {
    let proxied = Proxied::scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
    });
    assert_eq!([proxied.pod.get("/").status, proxied.pod.h2().get("/").status], [502; 2]);
}

#[test]
fn a_tunnel_outlives_its_route_and_the_head_timeout() {
    let proxied = Proxied::with_flags(&[("--head-timeout", "300ms")]);
    let mut tunnel = tunnel(&proxied.pod);
    proxied.rig.service("other", 1);
    proxied.rig.apply(&route_to("other"));
    std::thread::sleep(Duration::from_millis(2500));
    assert_echoes(&mut tunnel, b"still here");
}

/// Ports that serve gRPC are marked h2c, and often take WebSockets too.
#[test]
fn an_upgrade_goes_over_http1_even_to_an_h2c_port() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    assert_eq!(connection.send(handshake().header(super::VIA_H2C, 1)).status, 101);
    assert_echoes(&mut connection, b"hello");
}
