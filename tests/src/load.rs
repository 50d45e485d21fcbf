//! Background traffic that runs while a test changes something, and counts who answered and what failed.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::client::{Client, Connection, H2, Reply, Request};
use crate::wait::{eventually, lock};

/// Between a thread's requests. It leaves CPU for the other tests, and bounds the rate.
const PAUSE: Duration = Duration::from_millis(2);
/// A load that nobody stops ends by itself, and counts that as a failure.
const LONGEST: Duration = Duration::from_secs(600);

/// How a thread of load uses connections.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Traffic {
    /// HTTP/1.1 on one connection, and a new one only after `Connection: close` or a failure.
    KeepAlive,
    /// HTTP/1.1, with a new connection for each request.
    Reconnect,
    /// HTTP/2 on one connection, and a new one only after GOAWAY or a failure.
    Http2,
}

impl Traffic {
    pub const ALL: [Traffic; 3] = [Traffic::KeepAlive, Traffic::Reconnect, Traffic::Http2];
}

/// What became of the requests so far.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// Responses with status 200, by Service.
    pub services: BTreeMap<String, u64>,
    /// The same, by backend.
    pub pods: BTreeMap<String, u64>,
    /// Everything else, by what went wrong.
    pub failures: BTreeMap<String, u64>,
    /// How often a connection that was meant to last was closed in good order by the server.
    pub closed: u64,
}

impl Tally {
    pub fn answered_by(&self, service: &str) -> u64 {
        self.services.get(service).copied().unwrap_or(0)
    }

    pub fn total(&self) -> u64 {
        self.services.values().chain(self.failures.values()).sum()
    }

    /// Asserts that there were requests, that none failed, and that only these Services answered.
    #[track_caller]
    pub fn assert_only(&self, services: &[&str]) {
        let expected = self.services.keys().all(|service| services.contains(&service.as_str()));
        assert!(self.total() > 0 && self.failures.is_empty() && expected, "wanted only {services:?}: {self:#?}");
    }
}

/// Running load. It stops when dropped.
pub struct Load {
    stop: Arc<AtomicBool>,
    tally: Arc<Mutex<Tally>>,
    threads: Vec<JoinHandle<()>>,
}

impl Load {
    /// Starts a thread for each pair of a client and a kind of traffic, and waits for each one's first outcome.
    pub fn start(clients: &[Client], traffic: &[Traffic], request: impl Into<Request>) -> Load {
        let request = request.into();
        let mut load = Load { stop: Arc::default(), tally: Arc::default(), threads: Vec::new() };
        for (client, &traffic) in clients.iter().flat_map(|client| traffic.iter().map(move |kind| (client, kind))) {
            let (client, request, tally) = (client.clone(), request.clone(), load.tally.clone());
            let mut caller = Caller { client, traffic, request, tally, http1: None, http2: None };
            caller.call();
            let stop = load.stop.clone();
            load.threads.push(thread::spawn(move || caller.run(&stop)));
        }
        load
    }

    pub fn tally(&self) -> Tally {
        lock(&self.tally).clone()
    }

    /// Waits until so many more requests have ended, well or not.
    #[track_caller]
    pub fn wait_for_more(&self, requests: u64) {
        let goal = self.tally().total() + requests;
        eventually("the load has made progress", || self.tally().total() >= goal);
    }

    /// Waits until `service` answers another request.
    #[track_caller]
    pub fn wait_for(&self, service: &str) {
        let before = self.tally().answered_by(service);
        eventually(&format!("{service} answers the load"), || self.tally().answered_by(service) > before);
    }

    /// Lets the requests under way end, and returns the final count.
    pub fn stop(mut self) -> Tally {
        self.stop.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().expect("a thread of load does not panic");
        }
        self.tally()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

struct Caller {
    client: Client,
    traffic: Traffic,
    request: Request,
    tally: Arc<Mutex<Tally>>,
    http1: Option<Connection>,
    http2: Option<H2>,
}

impl Caller {
    fn run(mut self, stop: &AtomicBool) {
        let deadline = Instant::now() + LONGEST;
        while !stop.load(Ordering::Relaxed) {
            if Instant::now() > deadline {
                return self.fail("the load ran out of time");
            }
            self.call();
            thread::sleep(PAUSE);
        }
    }

    fn call(&mut self) {
        let outcome = match self.traffic {
            Traffic::Reconnect => self.client.try_send(&self.request),
            Traffic::KeepAlive => self.over_http1(),
            Traffic::Http2 => self.over_http2(),
        };
        match outcome {
            Ok(reply) if reply.status == 200 => {
                let mut tally = lock(&self.tally);
                *tally.services.entry(reply.service().to_owned()).or_default() += 1;
                *tally.pods.entry(reply.pod().to_owned()).or_default() += 1;
            }
            Ok(reply) if reply.service().is_empty() => self.fail(&format!("{} {}", reply.status, reply.text().trim())),
            Ok(reply) => self.fail(&format!("{} from {}", reply.status, reply.service())),
            Err(error) => self.fail(&error.to_string()),
        }
    }

    fn fail(&self, why: &str) {
        *lock(&self.tally).failures.entry(format!("{}, {:?}: {why}", self.client, self.traffic)).or_default() += 1;
    }

    fn over_http1(&mut self) -> io::Result<Reply> {
        let mut connection = self.http1.take().map_or_else(|| self.client.try_connect(), Ok)?;
        let reply = connection.try_send(&self.request)?;
        if reply.header("connection").is_some_and(|value| value.eq_ignore_ascii_case("close")) {
            lock(&self.tally).closed += 1;
        } else {
            self.http1 = Some(connection);
        }
        Ok(reply)
    }

    fn over_http2(&mut self) -> io::Result<Reply> {
        let connection = self.http2.take().map_or_else(|| self.client.try_h2(), Ok)?;
        match connection.try_send(&self.request) {
            // GOAWAY promises that the request was not processed, and every HTTP/2 client sends it again.
            Err(error) if is_orderly_goaway(&error) => {
                lock(&self.tally).closed += 1;
                self.http2.insert(self.client.try_h2()?).try_send(&self.request)
            }
            outcome => outcome.inspect(|_| self.http2 = Some(connection)),
        }
    }
}

fn is_orderly_goaway(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.is_some_and(|cause| cause.is_go_away() && cause.reason() == Some(h2::Reason::NO_ERROR))
}
