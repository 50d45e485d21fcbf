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
    /// The proxy's time for each request.
    pub cpu_micros: f64,
    /// The same with the time of the load generator, and of the stage's nginx.
    pub node_micros: f64,
    pub per_second: f64,
}

struct Runner<'a> {
    target: &'a Target,
    load: Load<'a>,
    generator: Process,
    ran: Duration,
    cpu: Duration,
    generator_cpu: Duration,
    backend_cpu: Duration,
}

/// Gives each load about `seconds` in all.
pub fn measure(stage: &Stage, loads: &[(&Target, Load)], seconds: u32) -> Result<Vec<Sample>> {
    measure_beside(stage, loads, seconds, |_| {
        sleep(TURN);
        Ok(())
    })
}

/// The same, where a turn lasts as long as `meanwhile` does. That is given the index of the load.
pub fn measure_beside(
    stage: &Stage,
    loads: &[(&Target, Load)],
    seconds: u32,
    mut meanwhile: impl FnMut(usize) -> Result<()>,
) -> Result<Vec<Sample>> {
    let mut runners = Vec::new();
    for (number, &(target, load)) in loads.iter().enumerate() {
        let mut command = target.command(stage, load, number, seconds * loads.len() as u32)?;
        let generator = Process(command.stdout(Stdio::piped()).spawn()?);
        signal(&generator.0, Signal::SIGSTOP)?;
        let zero = Duration::ZERO;
        runners.push(Runner { target, load, generator, ran: zero, cpu: zero, generator_cpu: zero, backend_cpu: zero });
    }
    let mut is_any_running = true;
    while is_any_running {
        is_any_running = false;
        for (index, runner) in runners.iter_mut().enumerate() {
            if runner.generator.0.try_wait()?.is_none() {
                is_any_running = true;
                runner.take_turn(stage, || meanwhile(index))?;
            }
        }
    }
    runners.into_iter().map(Runner::sample).collect()
}

fn signal(child: &Child, signal: Signal) -> Result<()> {
    Ok(kill(Pid::from_raw(child.id() as i32), signal)?)
}

impl Runner<'_> {
    fn take_turn(&mut self, stage: &Stage, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        let proxy_before = cpu_time(self.target.pid)?;
        let backend_before = cpu_time(stage.nginx_pid())?;
        let began = Instant::now();
        signal(&self.generator.0, Signal::SIGCONT)?;
        meanwhile()?;
        signal(&self.generator.0, Signal::SIGSTOP)?;
        self.ran += began.elapsed();
        sleep(AFTERMATH);
        self.cpu += cpu_time(self.target.pid)? - proxy_before;
        self.backend_cpu += cpu_time(stage.nginx_pid())? - backend_before;
        // Its clock can be read until it has been waited for.
        self.generator_cpu = cpu_time(self.generator.0.id())?;
        Ok(())
    }

    fn sample(mut self) -> Result<Sample> {
        let report = std::io::read_to_string(self.generator.0.stdout.take().context("the load has no output")?)?;
        let requests = self.load.answered(&report).filter(|count| *count > 0.0);
        let requests = requests.with_context(|| format!("requests to {} failed:\n{report}", self.target.address))?;
        Ok(Sample {
            cpu_micros: self.cpu.as_secs_f64() * 1e6 / requests,
            node_micros: (self.cpu + self.generator_cpu + self.backend_cpu).as_secs_f64() * 1e6 / requests,
            per_second: requests / self.ran.as_secs_f64(),
        })
    }
}
