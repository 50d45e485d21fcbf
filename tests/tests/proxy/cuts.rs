//! A body that only the end of its connection would end is never cut by a plain close.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::mpsc;
use std::time::Duration;

use nodeway_tests::{Client, Connection, Request, Rig, Router, Wire, route};
use socket2::SockRef;

use super::{Proxied, never_answer};

/// Starts a body without a length, and ends it as the path says.
fn unsized_body(wire: &mut Wire) -> io::Result<()> {
    let head = wire.read_head()?;
    wire.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n4\r\nhalf\r\n")?;
    match head.word(1) {
        "/whole" => wire.write_chunk(&[]),
        "/closes" => Ok(()),
        "/endless" => loop {
            wire.write_chunk(&[b'x'; 60_000])?;
        },
        _ => never_answer(wire),
    }
}

fn start_download(client: &Client, path: &str) -> Connection {
    let mut connection = client.connect();
    write!(connection, "GET {path} HTTP/1.0\r\nHost: web\r\n\r\n").unwrap();
    connection
}

fn ending(wire: &mut Wire) -> Result<(), ErrorKind> {
    never_answer(wire).map_err(|error| error.kind())
}

#[test]
fn an_http_1_0_client_is_reset_unless_its_body_is_whole() {
    let rig = Rig::new();
    rig.service("app", 0).add_scripted(unsized_body);
    let clients = rig.both();
    rig.write(&route(
        "- {backendRefs: [{name: app, port: 80}]}\n\
         - {backendRefs: [{name: app, port: 80}], matches: [{path: {value: /slow}}], timeouts: {request: 300ms}}",
    ));
    let router = rig.router().flag("--idle-timeout", "1s").start();
    for client in &clients {
        assert_eq!(ending(&mut start_download(client, "/whole")), Ok(()));
        for path in ["/closes", "/slow"] {
            assert_eq!(ending(&mut start_download(client, path)), Err(ErrorKind::ConnectionReset), "{path}");
        }
    }
    let mut unread = start_download(&clients[1], "/endless");
    nodeway_tests::eventually("it is given up", || router.metric("nodeway_requests_cut_total", &["client"]) == 1.0);
    assert_eq!(ending(&mut unread), Err(ErrorKind::ConnectionReset));
}

#[test]
fn a_router_that_stops_resets_its_unsized_bodies_and_both_ends_of_its_tunnels() {
    let stops: [fn(&Router); 2] = [|router| assert!(router.terminate().success()), Router::kill];
    for stop in stops {
        let check = || {
            let (ends, backend_ends) = mpsc::channel();
            let script = move |wire: &mut Wire| {
                if wire.read_head()?.fields.get("upgrade").is_none() {
                    wire.write_all(b"HTTP/1.1 200 OK\r\n\r\nhalf")?;
                    return never_answer(wire);
                }
                wire.write_all(b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\nhalf")?;
                ends.send(ending(wire)).map_err(io::Error::other)
            };
            let proxied = Proxied::build(&[("--drain-timeout", "100ms")], |app| drop(app.add_scripted(script)));
            let mut connections = proxied.clients.each_ref().map(|client| start_download(client, "/"));
            let mut tunnel = proxied.pod.connect();
            tunnel.write_request(&Request::get("/").headers(&["Connection: Upgrade", "Upgrade: raw"])).unwrap();
            for connection in connections.iter_mut().chain([&mut tunnel]) {
                connection.read_head().unwrap();
                connection.read_exact(&mut [0; 4]).unwrap();
            }
            stop(&proxied.router);
            for connection in connections.iter_mut().chain([&mut tunnel]) {
                assert_eq!(ending(connection), Err(ErrorKind::ConnectionReset));
            }
            assert_eq!(backend_ends.recv().unwrap(), Err(ErrorKind::ConnectionReset));
        };
        std::thread::scope(|scope| drop(scope.spawn(check)));
    }
}

#[test]
fn a_backends_reset_cuts_its_unsized_body_even_if_the_upload_meets_it_first() {
    let (resets, may_reset) = mpsc::channel();
    let may_reset = std::sync::Mutex::new(may_reset);
    let proxied = Proxied::scripted(move |wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\n\r\nhalf")?;
        may_reset.lock().unwrap().recv().map_err(io::Error::other)?;
        SockRef::from(wire.stream()).set_linger(Some(Duration::ZERO))
    });
    let mut connection = proxied.pod.connect();
    write!(connection, "POST / HTTP/1.1\r\nHost: web\r\nContent-Length: 1000000000\r\n\r\n").unwrap();
    let head = connection.read_head().unwrap();
    connection.stream().set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    while connection.write_all(&[b'x'; 60_000]).is_ok() {}
    resets.send(()).unwrap();
    assert!(connection.read_body(&head, &mut io::sink()).is_err());
}
