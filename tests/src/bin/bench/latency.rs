//! Requests at a fixed rate, and how long each takes.
//!
//! The proxies take short turns here too, since a shared machine's stalls come in spells.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nodeway_tests::{Connection, Request};

use crate::load::Target;
use crate::report::Runs;

pub const RATE: u32 = 5000;
const CONNECTIONS: u32 = 8;
const TURNS_A_SECOND: u32 = 20;

struct Sender<'a> {
    target: &'a Target,
    connections: Vec<Connection>,
    turns: Vec<Runs>,
}

/// Gives each target `seconds` in all, and returns the microseconds of its requests in each turn.
pub fn measure(targets: &[&Target], seconds: u32) -> Result<Vec<Vec<Runs>>> {
    let mut senders: Vec<_> = targets.iter().map(|target| Sender::to(target)).collect();
    for _ in 0..seconds * TURNS_A_SECOND {
        senders.iter_mut().try_for_each(Sender::take_turn)?;
    }
    Ok(senders.into_iter().map(|sender| sender.turns).collect())
}

impl<'a> Sender<'a> {
    fn to(target: &'a Target) -> Self {
        let connections = (0..CONNECTIONS).map(|_| target.pod.to(target.address).connect()).collect();
        Self { target, connections, turns: Vec::new() }
    }

    fn take_turn(&mut self) -> Result<()> {
        let request = Request::get("/").headers(&self.target.all_headers().collect::<Vec<_>>());
        let send = |connection: &mut Connection| {
            let status = connection.try_send(request.clone())?.status;
            ensure!(status == 200, "{} answered {status}", self.target.address);
            Ok(())
        };
        // These are not timed: they meet the caches as the last proxy left them.
        self.connections.iter_mut().try_for_each(send)?;
        let start = Instant::now() + Duration::from_millis(2);
        let run = |first: u32, connection: &mut Connection| -> Result<Vec<f64>> {
            let numbers = (first..RATE / TURNS_A_SECOND).step_by(CONNECTIONS as usize);
            numbers.map(|number| timed(start + Duration::from_secs(1) * number / RATE, || send(connection))).collect()
        };
        scope(|threads| {
            let spawn = |(first, connection)| threads.spawn(move || run(first, connection));
            let mut micros = Runs::default();
            for thread in (0..).zip(&mut self.connections).map(spawn).collect::<Vec<_>>() {
                micros.0.extend(thread.join().ok().context("a client failed")??);
            }
            self.turns.push(micros);
            Ok(())
        })
    }
}

/// A request that is late because the one before it was slow counts from when it was due, so a stall is not hidden.
fn timed(due: Instant, send: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = due.checked_duration_since(Instant::now()).map_or(due, |wait| {
        sleep(wait);
        Instant::now()
    });
    send().map(|()| began.elapsed().as_secs_f64() * 1e6)
}
