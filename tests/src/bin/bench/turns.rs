//! Lets several loads take turns.
//!
//! A shared machine's speed drifts by a third from one second to the next, which would drown the differences between
//! proxies. So all loads are started together, and each is stopped except for a short turn of its own: every one then
//! meets the same spells of speed.

use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::load::{Load, Target};
use crate::stage::{Process, Stage, cpu_time};

/// Long enough for a thousand requests. All turns together are too short for a connection to count as idle.
const TURN: Duration = Duration::from_millis(25);
/// For the requests that were under way when their turn ended.
const AFTERMATH: Duration = Duration::from_millis(2);

pub struct Sample {
    pub cpu_micros: f64,
    pub per_second: f64,
}

struct Runner<'a> {
    target: &'a Target,
    load: Load<'a>,
    generator: Process,
    ran: Duration,
    cpu: Duration,
}

/// Gives each load about `seconds` in all.
pub fn measure(stage: &Stage, loads: &[(&Target, Load)], seconds: u32) -> Result<Vec<Sample>> {
    let mut runners = Vec::new();
    for (number, &(target, load)) in loads.iter().enumerate() {
        let mut command = target.command(stage, load, number, seconds * loads.len() as u32)?;
        let generator = Process(command.stdout(Stdio::piped()).spawn()?);
        signal(&generator.0, Signal::SIGSTOP)?;
        runners.push(Runner { target, load, generator, ran: Duration::ZERO, cpu: Duration::ZERO });
    }
    while runners.iter_mut().try_fold(false, |any, runner| runner.take_turn().map(|took| any | took))? {}
    runners.into_iter().map(Runner::sample).collect()
}

fn signal(child: &Child, signal: Signal) -> Result<()> {
    Ok(kill(Pid::from_raw(child.id() as i32), signal)?)
}

impl Runner<'_> {
    /// False once the load has ended.
    fn take_turn(&mut self) -> Result<bool> {
        if self.generator.0.try_wait()?.is_some() {
            return Ok(false);
        }
        let (before, began) = (cpu_time(self.target.pid)?, Instant::now());
        signal(&self.generator.0, Signal::SIGCONT)?;
        sleep(TURN);
        signal(&self.generator.0, Signal::SIGSTOP)?;
        self.ran += began.elapsed();
        sleep(AFTERMATH);
        self.cpu += cpu_time(self.target.pid)? - before;
        Ok(true)
    }

    fn sample(mut self) -> Result<Sample> {
        let report = std::io::read_to_string(self.generator.0.stdout.take().context("the load has no output")?)?;
        let requests = self.load.answered(&report).filter(|count| *count > 0.0);
        let requests = requests.with_context(|| format!("requests to {} failed:\n{report}", self.target.address))?;
        Ok(Sample {
            cpu_micros: self.cpu.as_secs_f64() * 1e6 / requests,
            per_second: requests / self.ran.as_secs_f64(),
        })
    }
}
