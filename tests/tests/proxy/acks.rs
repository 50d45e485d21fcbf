//! When a pod's first bytes are acknowledged.

use std::io::Write;
use std::os::fd::AsRawFd;

use nodeway_tests::{Pod, eventually, run};

use super::{Proxied, never_answer};

const CONNECTIONS: u64 = 20;

/// The ACKs that a timer has sent in the pod's network namespace.
fn delayed_acks(pod: &Pod) -> u64 {
    let text = run(pod.command("cat").arg("/proc/net/netstat"));
    let mut rows = text.lines().filter_map(|line| line.strip_prefix("TcpExt:")).map(str::split_whitespace);
    let (names, mut values) = (rows.next().unwrap(), rows.next().unwrap());
    values.nth({ names }.position(|each| each == "DelayedACKs").unwrap()).unwrap().parse().unwrap()
}

/// The ACKs that had to wait for their timer, if a backend never answers and each connection sends only `first`.
fn late_acks(proxied: &Proxied, first: &str) -> u64 {
    let before = delayed_acks(&proxied.pod);
    let send = |_| {
        let mut stream = proxied.pod.dial().unwrap();
        stream.write_all(first.as_bytes()).unwrap();
        eventually("the bytes are acknowledged", || {
            let mut unacknowledged: libc::c_int = 0;
            // SAFETY: the call writes one integer.
            unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut unacknowledged) };
            unacknowledged == 0
        });
        stream
    };
    let _open: Vec<_> = (0..CONNECTIONS).map(send).collect();
    delayed_acks(&proxied.pod) - before
}

/// With Nagle's algorithm a client sends no more until then, and the timer takes 40 ms.
#[test]
fn only_the_ack_of_a_whole_request_waits_for_the_response() {
    let proxied = Proxied::scripted(never_answer);
    for first in [
        "P",
        "PRI * HTTP/2.0\r\n",
        "GET / HTTP/1.1\r\n",
        "POST / HTTP/1.1\r\nHost: web\r\nContent-Length: 2\r\n\r\na",
        "POST / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n",
    ] {
        assert!(late_acks(&proxied, first) < CONNECTIONS / 2, "{first:?}");
    }
    for whole in ["GET / HTTP/1.1\r\nHost: web\r\n\r\n", "POST / HTTP/1.1\r\nHost: web\r\nContent-Length: 2\r\n\r\nab"]
    {
        assert!(late_acks(&proxied, whole) > CONNECTIONS / 2, "{whole:?}");
    }
}
