//! Nodeway beside its peers, under the same load.

use std::path::PathBuf;

use anyhow::Result;

use crate::load::{Load, Target};
use crate::peers::{self, Contender, HAPROXY};
use crate::report::{Runs, table, together};
use crate::stage::{Stage, resident_mib};
use crate::{Args, Part, chart, latency, turns};

const WORKS: [(Part, Load, &str); 9] = [
    (Part::KeepAlive, Load::KeepAlive, "HTTP/1.1 keep-alive"),
    (Part::H2c, Load::H2c, "h2c on both sides"),
    (Part::NewConnections, Load::NewConnections, "A new connection for each request"),
    (Part::LargeBodies, Load::LargeBodies, "1 MiB responses"),
    (Part::Uploads, Load::Uploads, "1 MiB uploads"),
    (Part::Https, Load::Https, "HTTPS keep-alive"),
    (Part::Handshakes, Load::Handshakes, "A full TLS handshake for each request"),
    (Part::Grpc, Load::Grpc, "gRPC streams, a small message each way"),
    (Part::Websocket, Load::WebSocket, "WebSockets, a small message each way"),
];

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Latency) && !WORKS.iter().any(|(part, ..)| args.wants(*part)) {
        return Ok(());
    }
    // Two routers on one node would be an upgrade, so each build gets a node of its own.
    let other = |binary: &PathBuf| {
        let stage = Stage::new()?;
        Ok((peers::nodeway(&stage, &binary.to_string_lossy(), binary)?, stage))
    };
    let (others, _stages): (Vec<_>, Vec<_>) = args.against.iter().map(other).collect::<Result<_>>()?;
    let stage = Stage::new()?;
    let mut contenders = peers::start_all(&stage, args)?;
    contenders.extend(others);
    let mut panels = Vec::new();
    for (_, load, title) in WORKS.into_iter().filter(|(part, ..)| args.wants(*part)) {
        let targets: Vec<_> =
            contenders.iter().filter_map(|each| Some((&*each.name, each.target(load.listener())?))).collect();
        panels.push((title, cost(&stage, args, &targets, load, title)?));
    }
    if args.wants(Part::Latency) {
        latencies(&stage, args, &contenders)?;
    }
    args.chart.as_ref().map_or(Ok(()), |path| Ok(std::fs::write(path, chart::draw(&panels))?))
}

/// Against the HAProxy with the lowest median.
fn against_haproxy<'a>(names: impl Iterator<Item = &'a str>, runs: &[&Runs]) -> impl Fn(&Runs) -> String {
    let haproxies = names.zip(runs).filter(|(name, _)| name.starts_with(HAPROXY)).map(|(_, runs)| *runs);
    let base = haproxies.min_by(|a, b| a.median().total_cmp(&b.median()));
    move |own| base.map_or("-".to_owned(), |base| own.over(base).show(2))
}

/// Prints the table, and returns each proxy's median CPU time.
pub fn cost(stage: &Stage, args: &Args, targets: &[(&str, Target)], load: Load, title: &str) -> Result<chart::Bars> {
    let results = together(targets.len(), args.rounds, |order| {
        let loads: Vec<_> = order.iter().map(|index| (&targets[*index].1, load)).collect();
        let samples = turns::measure(stage, &loads, args.seconds)?.into_iter().zip(&loads);
        samples.map(|(it, (target, _))| Ok([it.cpu_micros, it.per_second, resident_mib(target.pid)?])).collect()
    })?;
    let names = || targets.iter().map(|(name, _)| *name);
    let cpu: Vec<_> = results.iter().map(|[cpu, ..]| cpu).collect();
    let ratio = against_haproxy(names(), &cpu);
    let rows = names().zip(&results).map(|(name, [cpu, rate, memory])| {
        vec![name.to_owned(), cpu.show(1), ratio(cpu), rate.show(0), format!("{:.0}", memory.median())]
    });
    table(title, &["Proxy", "CPU per request, µs", "Against HAProxy", "Requests per second", "Memory, MiB"], rows);
    let is_other_build = |name: &str| args.against.iter().any(|binary| binary.to_string_lossy() == name);
    for (name, [other_cpu, other_rate, _]) in names().zip(&results).filter(|(name, _)| is_other_build(name)) {
        let (cpu, rate) = (results[0][0].over(other_cpu), results[0][1].over(other_rate));
        println!("\nAgainst {name}: CPU {}, rate {}", cpu.show(3), rate.show(3));
    }
    Ok(names().zip(&cpu).map(|(name, cpu)| (name.to_owned(), cpu.median())).collect())
}

fn latencies(stage: &Stage, args: &Args, contenders: &[Contender]) -> Result<()> {
    let _spinning = stage.keep_cores_awake()?;
    let mut all = vec![Runs::default(); contenders.len()];
    // A stall of the machine decides the p99 of the turn that it falls in, so a round takes its median turn.
    let results = together(contenders.len(), args.rounds * 3, |order| {
        let targets: Vec<_> = order.iter().map(|index| &contenders[*index].http1).collect();
        let summarize = |(turns, &index): (Vec<Runs>, &usize)| {
            all[index].0.extend(turns.iter().flat_map(|turn| &turn.0));
            [0.5, 0.99].map(|share| Runs(turns.iter().map(|turn| turn.percentile(share)).collect()).median())
        };
        Ok(latency::measure(&targets, args.seconds)?.into_iter().zip(order).map(summarize).collect())
    })?;
    let names = || contenders.iter().map(|each| &*each.name);
    let p99: Vec<_> = results.iter().map(|[_, p99]| p99).collect();
    let ratio = against_haproxy(names(), &p99);
    let rows = names().zip(&results).zip(&all).map(|((name, [p50, p99]), all)| {
        vec![name.to_owned(), p50.show(0), p99.show(0), ratio(p99), format!("{:.0}", all.percentile(0.99))]
    });
    table(
        &format!("Latency at {} requests a second", latency::RATE),
        &["Proxy", "p50, µs", "p99, µs", "p99 against HAProxy", "p99 with the machine's stalls, µs"],
        rows,
    );
    Ok(())
}
