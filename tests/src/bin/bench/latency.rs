//! How long requests take: at parts of the highest rate, and for a quick caller beside a busy one.
//!
//! The proxies take short turns here too, since a shared machine's stalls come in spells.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::load::{Listener, Load, Target};
use crate::pace::Sender;
use crate::peers::Contender;
use crate::report::{Runs, against_haproxy, table, together};
use crate::stage::Stage;
use crate::{Args, turns};

const CONNECTIONS: usize = 64;
const TURNS_A_SECOND: u32 = 20;
/// The requests of one turn, while the highest rate is found.
const BURST: u32 = 2000;
const QUICK_CONNECTIONS: usize = 8;
const QUICK_INTERVAL: Duration = Duration::from_millis(1);
const QUICK_REQUESTS_A_TURN: u32 = 100;

pub fn run(stage: &Stage, args: &Args, contenders: &[Contender]) -> Result<()> {
    // Envoy's highest rate is too far below the others' for them to share one.
    let contenders: Vec<_> = contenders.iter().filter(|each| each.name != "Envoy").collect();
    let targets: Vec<_> = contenders.iter().map(|each| &each.http1).collect();
    let spinning = stage.keep_awake(&stage.both_cores)?;
    let highest = highest_rate(args, &targets)?;
    for quarters in 1..=3 {
        let rate = highest * quarters / 4;
        let title = format!("Latency at {rate} requests a second, {quarters}/4 of the highest rate");
        report(&title, &contenders, &at_rate(args, &targets, rate)?);
    }
    drop(spinning);
    beside_a_busy_caller(stage, args, &contenders)
}

/// The requests a second that all of the targets reach.
fn highest_rate(args: &Args, targets: &[&Target]) -> Result<u32> {
    let mut senders = senders(targets.iter().copied())?;
    let rates = together(targets.len(), args.rounds * 3, |order| {
        let burst = |index: &usize| {
            let began = Instant::now();
            senders[*index].send(BURST, Duration::ZERO)?;
            Ok([f64::from(BURST) / began.elapsed().as_secs_f64()])
        };
        order.iter().map(burst).collect()
    })?;
    Ok(rates.iter().map(|[rate]| rate.median() as u32).min().unwrap_or_default())
}

fn senders<'a>(targets: impl Iterator<Item = &'a Target>) -> Result<Vec<Sender>> {
    targets.map(|target| Sender::new(target, "/", CONNECTIONS)).collect()
}

/// Each target's p50 and p99, in microseconds.
pub fn at_rate(args: &Args, targets: &[&Target], rate: u32) -> Result<Vec<[Runs; 2]>> {
    together(targets.len(), args.rounds, |order| {
        let mut senders = senders(order.iter().map(|index| targets[*index]))?;
        let mut turns = vec![Vec::new(); order.len()];
        for _ in 0..args.seconds * TURNS_A_SECOND {
            for (sender, turns) in senders.iter_mut().zip(&mut turns) {
                sender.warm_up()?;
                turns.push(sender.send(rate / TURNS_A_SECOND, Duration::from_secs(1) / rate)?);
            }
        }
        Ok(turns.iter().map(|turns| of_the_median_turn(turns)).collect())
    })
}

/// The busy caller and its backend give way on their core, so that the quick caller waits only for the proxy.
fn beside_a_busy_caller(stage: &Stage, args: &Args, contenders: &[&Contender]) -> Result<()> {
    let mut measured = Vec::new();
    let mut pairs = Vec::new();
    for &contender in contenders {
        if let (Some(busy), Some(quick)) = (contender.target(Listener::H2c), contender.target(Listener::Streams)) {
            let status =
                Command::new("chrt").args(["--idle", "--pid", "0", &contender.nginx_pid.to_string()]).status()?;
            ensure!(status.success(), "cannot lower the priority of the backend");
            measured.push(contender);
            pairs.push((busy, quick));
        }
    }
    let _spinning = stage.keep_awake(&stage.proxy_core)?;
    let results = together(pairs.len(), args.rounds, |order| {
        let loads: Vec<_> = order.iter().map(|index| (&pairs[*index].0, Load::H2cAtIdlePriority)).collect();
        let quick = |index: &usize| Sender::new(&pairs[*index].1, "/upload", QUICK_CONNECTIONS);
        let mut senders = order.iter().map(quick).collect::<Result<Vec<_>>>()?;
        let mut turns = vec![Vec::new(); order.len()];
        turns::measure_beside(stage, &loads, args.seconds, |nth| {
            senders[nth].warm_up()?;
            turns[nth].push(senders[nth].send(QUICK_REQUESTS_A_TURN, QUICK_INTERVAL)?);
            Ok(())
        })?;
        Ok(turns.iter().map(|turns| of_the_median_turn(turns)).collect())
    })?;
    report("Latency of a quick caller beside a busy one", &measured, &results);
    Ok(())
}

/// The p50 and p99. A stall of the machine decides those of the turn that it falls in.
fn of_the_median_turn(turns: &[Runs]) -> [f64; 2] {
    [0.5, 0.99].map(|share| Runs(turns.iter().map(|turn| turn.percentile(share)).collect()).median())
}

fn report(title: &str, contenders: &[&Contender], results: &[[Runs; 2]]) {
    let names = || contenders.iter().map(|each| &*each.name);
    let all_p50: Vec<_> = results.iter().map(|[p50, _]| p50).collect();
    let all_p99: Vec<_> = results.iter().map(|[_, p99]| p99).collect();
    let p50_ratio = against_haproxy(names(), &all_p50);
    let p99_ratio = against_haproxy(names(), &all_p99);
    let rows = names()
        .zip(results)
        .map(|(name, [p50, p99])| vec![name.to_owned(), p50.show(0), p50_ratio(p50), p99.show(0), p99_ratio(p99)]);
    table(title, &["Proxy", "p50, µs", "Against HAProxy", "p99, µs", "Against HAProxy"], rows);
}
