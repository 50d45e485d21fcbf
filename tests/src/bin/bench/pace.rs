//! Sends requests at a fixed rate from one thread, and times each.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::time::TimeSpec;

use crate::load::Target;
use crate::report::Runs;

/// How long all responses may be late.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Sender {
    request: Vec<u8>,
    /// Each with the time since which it is free. The one that has been free longest is first.
    idle: VecDeque<(TcpStream, Instant)>,
    /// Each with the time from which its request counts.
    busy: Vec<(TcpStream, Instant)>,
}

impl Sender {
    pub fn new(target: &Target, path: &str, connections: usize) -> Result<Self> {
        let fields: String = target.all_headers().flat_map(|field| [field, "\r\n"]).collect();
        let request = format!("GET {path} HTTP/1.1\r\nHost: {}\r\n{fields}\r\n", target.address).into_bytes();
        let dial = |_| Ok((target.pod.to(target.address).dial()?, Instant::now()));
        Ok(Self { request, idle: (0..connections).map(dial).collect::<io::Result<_>>()?, busy: Vec::new() })
    }

    /// Sends a request on each connection, untimed: they meet the caches as the last proxy left them.
    pub fn warm_up(&mut self) -> Result<()> {
        self.send(self.idle.len() as u32, Duration::ZERO).map(drop)
    }

    /// Sends `count` requests, `interval` apart, and returns the microseconds of each. One that had to wait for a
    /// connection counts from when it was due, so that a stall is not hidden.
    pub fn send(&mut self, count: u32, interval: Duration) -> Result<Runs> {
        let start = Instant::now();
        let mut micros = Runs::default();
        let mut sent = 0;
        while sent < count || !self.busy.is_empty() {
            let due = start + interval * sent;
            let now = Instant::now();
            if sent == count || self.idle.is_empty() {
                let answered = self.receive(PATIENCE, &mut micros)?;
                ensure!(answered > 0, "no response came in {PATIENCE:?}");
            } else if now < due {
                self.receive(due - now, &mut micros)?;
            } else if let Some((mut stream, free_since)) = self.idle.pop_front() {
                stream.write_all(&self.request)?;
                self.busy.push((stream, if free_since > due { due } else { now }));
                sent += 1;
            }
        }
        Ok(micros)
    }

    /// Waits for responses, and returns how many came. Each is small, and comes in one piece: the rest of one that did not
    /// would fail the next request.
    fn receive(&mut self, timeout: Duration, micros: &mut Runs) -> Result<usize> {
        let readable = readable(self.busy.iter().map(|(stream, _)| stream), timeout)?;
        let now = Instant::now();
        let mut buffer = [0; 1024];
        for &index in readable.iter().rev() {
            let (mut stream, began) = self.busy.swap_remove(index);
            let length = stream.read(&mut buffer)?;
            let response = &buffer[..length];
            ensure!(response.starts_with(b"HTTP/1.1 200 "), "a request got {:?}", String::from_utf8_lossy(response));
            micros.0.push((now - began).as_secs_f64() * 1e6);
            self.idle.push_back((stream, now));
        }
        Ok(readable.len())
    }
}

/// The indexes of the streams that have something to read. Unlike `poll`, `ppoll` can wait for less than a millisecond.
fn readable<'a>(streams: impl Iterator<Item = &'a TcpStream>, timeout: Duration) -> io::Result<Vec<usize>> {
    let entry = |stream: &TcpStream| libc::pollfd { fd: stream.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut entries: Vec<_> = streams.map(entry).collect();
    let timeout = TimeSpec::from(timeout);
    // SAFETY: the list has the length given, and it and the timeout outlive the call.
    let ready = unsafe { libc::ppoll(entries.as_mut_ptr(), entries.len() as _, timeout.as_ref(), std::ptr::null()) };
    nix::errno::Errno::result(ready)?;
    Ok((0..entries.len()).filter(|index| entries[*index].revents != 0).collect())
}
