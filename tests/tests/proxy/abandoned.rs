//! A request whose client has left before it could be sent is never sent.

use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use nodeway_tests::{Client, Connection, Request, Signal, eventually};

use super::Proxied;

/// From each client, sends two POSTs. After `patience` one leaves, and the other only closes its sending side. Returns
/// the latter.
fn leave_and_half_close(proxied: &Proxied, patience: Duration) -> Vec<Connection> {
    let post = |client: &Client, path: &str| {
        let mut connection = client.connect();
        connection.write_request(&Request::post(path, "pay")).unwrap();
        connection
    };
    let leaving: Vec<_> = proxied.clients.iter().map(|client| post(client, "/left")).collect();
    let mut waiting: Vec<_> = proxied.clients.iter().map(|client| post(client, "/waiting")).collect();
    sleep(patience);
    drop(leaving);
    for connection in &mut waiting {
        connection.stream().shutdown(Shutdown::Write).unwrap();
    }
    waiting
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
    let half_closed = leave_and_half_close(&proxied, Duration::from_millis(200));
    proxied.router.signal_proxy(Signal::SIGCONT);
    only_those_that_wait_are_served(&proxied, half_closed);
}

#[test]
fn a_request_that_waited_for_a_connection_to_its_backend() {
    let proxied = Proxied::with_flags(&[("--connect-timeout", "10s")]);
    proxied.backend().drop_syns();
    let half_closed = leave_and_half_close(&proxied, Duration::from_millis(200));
    proxied.backend().resume();
    only_those_that_wait_are_served(&proxied, half_closed);
}

#[test]
fn a_request_that_is_over_a_second_old_however_soon_its_client_left() {
    let proxied = Proxied::new();
    proxied.router.signal_proxy(Signal::SIGSTOP);
    let half_closed = leave_and_half_close(&proxied, Duration::ZERO);
    sleep(Duration::from_millis(1100));
    proxied.router.signal_proxy(Signal::SIGCONT);
    only_those_that_wait_are_served(&proxied, half_closed);
}
