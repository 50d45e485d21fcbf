//! Connections that are older than their route.

use anyhow::{Result, ensure};
use serde_json::json;

use super::agent::Tally;
use super::world::{self, World};
use crate::cluster::wait;

const UNROUTED: &str = r#"nodeway_unrouted_connections{service="nodeway-e2e/older",reconnect="never"} 2"#;
const CLOSED: &str = r#"nodeway_unrouted_closed_total{service="nodeway-e2e/older"} "#;

fn await_metrics(world: &World, what: &str, holds: impl Fn(&str) -> bool) -> Result<()> {
    wait::until(what, wait::PATIENCE, || {
        let page = world.metrics()?;
        ensure!(
            holds(&page),
            "{:#?}",
            page.lines().filter(|line| line.starts_with("nodeway_unrouted")).collect::<Vec<_>>()
        );
        Ok(())
    })
}

/// Runs `during` while a client on the first node has two connections in use that bypass their route. Returns
/// how its requests fared.
pub fn with_unrouted_connections(world: &World, during: impl FnOnce() -> Result<()>) -> Result<Tally> {
    let client = &world.clients[0];
    world.kubectl(&["annotate", "--overwrite", "service/older", "nodeway.dev/reconnect=never"])?;
    wait::until("the Service to have no route", wait::PATIENCE, || {
        ensure!(!client.send("http://older/", "", 1)?[0].routed, "it has one");
        Ok(())
    })?;
    client.start_load("http://older/", "")?;
    world.cluster.apply(&world::route("older", json!({"name": "stable", "port": 80})))?;
    let outcome =
        await_metrics(world, "the connections to be counted", |page| page.contains(UNROUTED)).and_then(|()| during());
    let tally = client.stop_load()?;
    world.kubectl(&["delete", "httproute/older"]).and(outcome).map(|()| tally)
}

pub fn an_older_connection_is_closed_once_its_service_allows_it(world: &World) -> Result<()> {
    let Tally { failed, errors, .. } = with_unrouted_connections(world, || {
        world.kubectl(&["annotate", "service/older", "nodeway.dev/reconnect-"])?;
        await_metrics(world, "the connections to be closed", |page| {
            !page.contains("nodeway-e2e/older\",reconnect") && page.contains(CLOSED)
        })
    })?;
    ensure!(failed == 0, "{failed} requests failed:\n{}", errors.join("\n"));
    Ok(())
}
