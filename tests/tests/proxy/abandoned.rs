//! A request whose client has left before it could be sent is never sent.

use std::net::Shutdown;
use std::time::Duration;

use nodeway_tests::{Connection, Request, Signal, eventually};

use super::Proxied;

/// From each client, sends a POST and leaves, and sends another and only closes the sending side. Returns the latter.
fn leave_and_half_close(proxied: &Proxied) -> Vec<Connection> {
    let mut half_closed = Vec::new();
    for client in &proxied.clients {
        client.connect().write_request(&Request::post("/left", "pay")).unwrap();
        let mut waiting = client.connect();
        waiting.write_request(&Request::post("/waiting", "pay")).unwrap();
        waiting.stream().shutdown(Shutdown::Write).unwrap();
        half_closed.push(waiting);
    }
    // The requests must be older than those of clients that half-close usually are.
    std::thread::sleep(Duration::from_millis(200));
    half_closed
}

fn only_those_that_wait_are_served(proxied: &Proxied, half_closed: Vec<Connection>) {
    for mut connection in half_closed {
        assert_eq!(connection.read_reply().unwrap().status, 200);
    }
    eventually("all four have ended", || proxied.router.metric("nodeway_requests_total", &[]) == 4.0);
    assert_eq!(proxied.router.metric("nodeway_requests_cut_total", &["client"]), 2.0);
    assert_eq!(proxied.backend().requests(), 2);
}

#[test]
fn a_request_that_waited_in_the_kernels_queue() {
    let proxied = Proxied::new();
    proxied.router.signal_proxy(Signal::SIGSTOP);
    let half_closed = leave_and_half_close(&proxied);
    proxied.router.signal_proxy(Signal::SIGCONT);
    only_those_that_wait_are_served(&proxied, half_closed);
}

#[test]
fn a_request_that_waited_for_a_connection_to_its_backend() {
    let proxied = Proxied::with_flags(&[("--connect-timeout", "10s")]);
    proxied.backend().drop_syns();
    let half_closed = leave_and_half_close(&proxied);
    proxied.backend().resume();
    only_those_that_wait_are_served(&proxied, half_closed);
}
