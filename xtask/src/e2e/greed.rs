//! One pod that asks for much and reads nothing, against a router with the chart's memory limit.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::json;

use super::world::World;
use crate::cluster::wait;

const DOWNLOADS: usize = 500;
const MIB: u64 = 1 << 20;

#[derive(Debug, Deserialize)]
struct Greed {
    paused: usize,
    /// The flood's requests by status.
    flood: BTreeMap<u16, usize>,
}

pub fn paused_downloads_and_a_flood_from_one_pod_harm_nobody_else(world: &World) -> Result<()> {
    let greedy = &world.clients[0];
    let before = world.settled_routers()?;
    let router = before.iter().find(|router| router.node == greedy.pod.node).context("no router")?;
    let limit = world.system(&[
        "get",
        "pod",
        &router.name,
        "--output=jsonpath={.spec.containers[0].resources.limits.memory}",
    ])?;
    ensure!(limit == "1Gi", "the router's memory limit is {limit:?}");
    let restarts = metric(world, "proxy_restarts_total")?;

    // One of these enters by the greedy pod's node, and so shares its router.
    let others = world.outsiders("http")?;
    for (host, url) in &others {
        host.await_routed(url)?;
        host.start_load(url, "")?;
    }
    let greed: Greed = greedy.ask(&json!({"do": "greed", "url": "http://web/", "count": DOWNLOADS}))?;
    let charged = metric(world, "caller_memory_bytes")?;
    for (host, url) in &others {
        host.routed(url, "", 20)?;
        host.finish_load()?;
    }
    greedy.ask::<()>(&json!({"do": "release"}))?;

    println!("     {greed:?}, {} MiB charged", charged / MIB);
    ensure!(greed.paused == DOWNLOADS && greed.flood.contains_key(&503), "the flood met no limit");
    ensure!(greed.flood.keys().all(|status| [200, 503].contains(status)), "a request of the flood got no answer");
    ensure!((64 * MIB..320 * MIB).contains(&charged), "{charged} bytes were charged");
    wait::until("the memory to be released", wait::PATIENCE, || {
        let charged = metric(world, "caller_memory_bytes")?;
        ensure!(charged < 16 * MIB, "{charged} bytes are charged");
        Ok(())
    })?;
    greedy.await_routed("http://web/")?;
    let is_same = world.routers()?.iter().map(|pod| &pod.container).eq(before.iter().map(|pod| &pod.container));
    ensure!(is_same && metric(world, "proxy_restarts_total")? == restarts, "a router or its proxy was killed");
    Ok(())
}

/// Of the first node's router.
fn metric(world: &World, name: &str) -> Result<u64> {
    let page = world.metrics()?;
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("nodeway_{name} ")));
    Ok(value.with_context(|| format!("no metric {name}"))?.parse()?)
}
