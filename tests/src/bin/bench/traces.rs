//! What tracing costs: the same requests through a router with tracing off, and through one that exports their spans.

use anyhow::{Result, ensure};

use crate::load::Load;
use crate::report::{table, together};
use crate::stage::{BACKENDS, HTTP1_PORT, Stage};
use crate::{Args, Part, manifests, peers, turns};

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Traces) {
        return Ok(());
    }
    // Two routers on one node would be an upgrade, so each gets a node of its own.
    let other_stage = Stage::new()?;
    let off = peers::canary_user(&other_stage, &other_stage.router(&manifests::canary()).start())?;
    let stage = Stage::new()?;
    // The collector is an nginx server that discards what it gets.
    let (name, address) = BACKENDS[0];
    let router = stage
        .router(&manifests::canary())
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}:{HTTP1_PORT}"))
        .env("OTEL_EXPORTER_OTLP_HEADERS", format!("x-want={name}"))
        // A batch then leaves only when it fills, which is in this router's turn. A timer could fire outside of that.
        .env("OTEL_BSP_SCHEDULE_DELAY", "3600000")
        .start();
    let targets = [off, peers::canary_user(&stage, &router)?];

    let results = together(targets.len(), args.rounds, |order| {
        let loads: Vec<_> = order.iter().map(|index| (&targets[*index], Load::Traced)).collect();
        Ok(turns::measure(&stage, &loads, args.seconds)?.into_iter().map(|sample| [sample.cpu_micros]).collect())
    })?;
    let spans = |outcome| router.metric("nodeway_spans_total", &[outcome]);
    ensure!(spans("failed") + spans("dropped") == 0.0, "not all spans reached the collector:\n{}", router.log());
    ensure!(spans("exported") > 0.0, "no batch of spans has filled; give it more --seconds");
    let rows = ["off", "one request in a hundred is sampled"]
        .into_iter()
        .zip(&results)
        .map(|(name, [cpu])| vec![name.to_owned(), cpu.show(1), cpu.over(&results[0][0]).show(3)]);
    table("Tracing", &["Tracing", "CPU per request, µs", "Against off"], rows);
    let requests = router.metric("nodeway_requests_total", &[]);
    println!("\n{} spans were exported, for {requests} requests.", spans("exported"));
    Ok(())
}
