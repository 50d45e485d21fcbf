//! An old router serves its open streams beside its successor.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use nodeway_tests::{Client, Connection, H2, Request, Rig, Router, Signal, control, route_to};

use super::Proxied;

/// A router without a successor has closed its connections this long after SIGTERM.
const ORDINARY_DRAIN: Duration = Duration::from_secs(27);

/// A WebSocket and an HTTP/2 stream, on each of which the backend sends back what it gets.
struct Streams {
    tunnel: Connection,
    h2: H2,
    upload: SendStream<Bytes>,
    download: RecvStream,
}

impl Streams {
    fn open(client: &Client) -> Self {
        let mut tunnel = client.connect();
        let reply = tunnel.send(Request::get("/").headers(&["Connection: upgrade", "Upgrade: websocket"]));
        assert_eq!((reply.status, reply.service()), (101, "app"));
        let h2 = client.h2();
        let (response, mut upload) = h2.open(Request::new("POST", "/").header(control::REFLECT, 1)).unwrap();
        upload.send_data(Bytes::from_static(b"first"), false).unwrap();
        let mut download = h2.wait(response).unwrap().into_body();
        assert_eq!(h2.wait(download.data()).unwrap().unwrap(), "first");
        Self { tunnel, h2, upload, download }
    }

    #[track_caller]
    fn assert_open(&mut self) {
        let mut echoed = [0; 4];
        self.tunnel.write_all(b"ping").unwrap();
        self.tunnel.read_exact(&mut echoed).unwrap();
        assert_eq!(&echoed, b"ping");
        self.upload.send_data(Bytes::from_static(b"ping"), false).unwrap();
        assert_eq!(self.h2.wait(self.download.data()).unwrap().unwrap(), "ping");
    }
}

/// Starts a router, and returns it once `old` has stopped accepting.
fn upgrade(rig: &Rig, old: &Router) -> Router {
    let new = rig.router().start();
    old.signal_agent(Signal::SIGTERM);
    old.wait_for_log("another router has taken over");
    // The old router's listeners stay open for less than this.
    std::thread::sleep(Duration::from_secs(1));
    new
}

/// Each case waits for an ordinary drain to pass, so they wait together.
#[test]
fn a_drain_goes_on_for_as_long_as_there_is_a_successor() {
    std::thread::scope(|threads| {
        threads.spawn(streams_outlast_more_upgrades_than_there_are_slots);
        threads.spawn(without_the_datapath_the_successor_is_found_by_its_port);
        threads.spawn(the_drain_ends_when_the_successor_has_gone);
    });
}

fn streams_outlast_more_upgrades_than_there_are_slots() {
    let proxied = Proxied::new();
    let mut serving = proxied.router.clone();
    let mut draining = Vec::new();
    for _ in 0..4 {
        let streams = proxied.clients.each_ref().map(Streams::open);
        let new = upgrade(&proxied.rig, &serving);
        draining.push((serving, streams, Instant::now()));
        serving = new;
    }
    std::thread::sleep(ORDINARY_DRAIN.saturating_sub(draining[0].2.elapsed()));
    // The first router has given up its admin port.
    let last = proxied.rig.router().flag("--admin", proxied.router.admin.to_string()).start();
    assert_eq!(last.metric("nodeway_routers", &[]), 2.0);
    for (old, mut streams, _) in draining {
        streams.iter_mut().for_each(Streams::assert_open);
        drop(streams);
        assert!(old.wait_exit().success());
        assert!(!old.log().contains("the drain timed out"), "{}", old.log());
    }
}

fn without_the_datapath_the_successor_is_found_by_its_port() {
    let rig = Rig::new();
    rig.service("app", 1);
    let old = rig.start(&route_to("app"));
    let mut streams = Streams::open(&rig.outsider());
    upgrade(&rig, &old);
    std::thread::sleep(ORDINARY_DRAIN);
    streams.assert_open();
    drop(streams);
    assert!(old.wait_exit().success());
}

/// The two old routers must not take each other for a successor.
fn the_drain_ends_when_the_successor_has_gone() {
    let proxied = Proxied::new();
    let _first = proxied.clients.each_ref().map(Streams::open);
    let second = upgrade(&proxied.rig, &proxied.router);
    let mut streams = proxied.clients.each_ref().map(Streams::open);
    assert!(upgrade(&proxied.rig, &second).terminate().success());
    std::thread::sleep(Duration::from_secs(15));
    streams.iter_mut().for_each(Streams::assert_open);
    for old in [&proxied.router, &second] {
        assert!(old.wait_exit().success());
        assert!(old.log().contains("the drain timed out"), "{}", old.log());
    }
}

#[test]
fn a_drain_timeout_holds_beside_a_successor_too() {
    let proxied = Proxied::with_flags(&[("--drain-timeout", "1s")]);
    let _streams = Streams::open(&proxied.pod);
    upgrade(&proxied.rig, &proxied.router);
    assert!(proxied.router.wait_exit().success());
    assert!(proxied.router.log().contains("the drain timed out"));
}
