//! What a route costs against none: the whole node's CPU, and the latency that it adds.

use anyhow::Result;
use nodeway_tests::nodeway_binary;

use crate::load::{Load, Target};
use crate::peers::{self, Kind, NODEWAY};
use crate::report::{Runs, table, together};
use crate::stage::{BACKENDS, HTTP1_PORT, Stage};
use crate::{Args, Part, latency, turns};

const RATE: u32 = 5000;
const WORKS: [(Load, &str); 3] = [
    (Load::KeepAlive, "HTTP/1.1 keep-alive"),
    (Load::NewConnections, "A new connection for each request"),
    (Load::LargeBodies, "1 MiB responses"),
];

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Route) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let nodeway = peers::nodeway(&stage, NODEWAY, &nodeway_binary())?;
    let haproxy = peers::start(&stage, args, Kind::Haproxy, 0)?;
    // The same request, to the pod's own address. The hook sees it, and the router is idle.
    let (_, address) = BACKENDS[2];
    let headers = [nodeway.http1.headers[0].as_str(), "X-Want: canary"];
    let direct = Target::new(nodeway.http1.pid, &stage.pod, (address, HTTP1_PORT), &headers);
    let names = ["No route", NODEWAY, &haproxy.name];
    let targets = [&direct, &nodeway.http1, &haproxy.http1];

    let mut rows = Vec::new();
    for (load, title) in WORKS {
        let results = together(targets.len(), args.rounds, |order| {
            let loads: Vec<_> = order.iter().map(|index| (targets[*index], load)).collect();
            Ok(turns::measure(&stage, &loads, args.seconds)?.iter().map(|sample| [sample.node_micros]).collect())
        })?;
        for (name, [cpu]) in names.iter().zip(&results) {
            rows.push(vec![title.to_owned(), name.to_string(), cpu.show(1), cpu.over(&results[0][0]).show(2)]);
        }
    }
    table(
        "CPU of the caller, the proxy and the backend",
        &["Load", "Through", "Per request, µs", "Against no route"],
        rows,
    );

    let _spinning = stage.keep_awake(&stage.both_cores)?;
    let results = latency::at_rate(args, &targets, RATE)?;
    let [base_p50, base_p99] = &results[0];
    let added =
        |own: &Runs, base: &Runs| Runs(own.0.iter().zip(&base.0).map(|(own, base)| own - base).collect()).show(0);
    let rows = names.iter().zip(&results).map(|(name, [p50, p99])| {
        vec![name.to_string(), p50.show(0), added(p50, base_p50), p99.show(0), added(p99, base_p99)]
    });
    let title = format!("Latency that a route adds, at {RATE} requests a second");
    table(&title, &["Through", "p50, µs", "Added", "p99, µs", "Added"], rows);
    Ok(())
}
