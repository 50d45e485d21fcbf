//! Nodeway beside its peers, under the same load.

use std::path::PathBuf;

use anyhow::Result;

use crate::load::{Load, Target};
use crate::report::{against_haproxy, table, together};
use crate::stage::{Stage, resident_mib};
use crate::{Args, Part, chart, latency, peers, turns};

const WORKS: [(Part, Load, &str); 11] = [
    (Part::KeepAlive, Load::Users, "HTTP/1.1 keep-alive, 10,000 users"),
    (Part::Filter, Load::Filtered, "The same with a response filter"),
    (Part::H2c, Load::H2c, "h2c on both sides"),
    (Part::NewConnections, Load::NewConnections, "A new connection for each request"),
    (Part::LargeBodies, Load::LargeBodies, "1 MiB responses"),
    (Part::Uploads, Load::Uploads, "1 MiB uploads"),
    (Part::Https, Load::Https, "HTTPS keep-alive"),
    (Part::H2, Load::H2, "HTTP/2 over TLS, to an HTTP/1.1 backend"),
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
    if args.wants(Part::KeepAlive) || args.wants(Part::Filter) {
        for contender in &mut contenders {
            contender.add_users(&stage)?;
        }
    }
    let mut panels = Vec::new();
    for (_, load, title) in WORKS.into_iter().filter(|(part, ..)| args.wants(*part)) {
        let targets: Vec<_> =
            contenders.iter().filter_map(|each| Some((&*each.name, each.target(load.listener())?))).collect();
        panels.push((title, cost(&stage, args, &targets, load, title)?));
    }
    if args.wants(Part::Latency) {
        latency::run(&stage, args, &contenders)?;
    }
    args.chart.as_ref().map_or(Ok(()), |path| Ok(std::fs::write(path, chart::draw(&panels))?))
}

/// Prints the table, and returns the median CPU time of this build and of each peer.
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
    Ok(names()
        .zip(&cpu)
        .filter(|(name, _)| !is_other_build(name))
        .map(|(name, cpu)| (name.to_owned(), cpu.median()))
        .collect())
}
