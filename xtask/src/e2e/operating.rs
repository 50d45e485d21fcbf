//! What an operator sees: statuses, the commands in the router's pod, and metrics.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::reconnect;
use super::world::{self, World};
use crate::cluster::wait;
use crate::monitoring;

/// Waits for the conditions at `pointer` in an object to have this type and reason, for its present generation.
pub fn await_condition(
    world: &World,
    object: &str,
    pointer: &str,
    (kind, status, reason): (&str, &str, &str),
) -> Result<()> {
    wait::until(&format!("{object} to be {kind}={status}"), wait::PATIENCE, || {
        let object = world.get(object)?;
        let fits = |it: &Value| {
            let current = it["observedGeneration"] == object["metadata"]["generation"];
            current && it["type"] == kind && it["status"] == status && it["reason"] == reason
        };
        let conditions = object.pointer(&format!("/status{pointer}/conditions")).and_then(Value::as_array);
        ensure!(conditions.is_some_and(|all| all.iter().any(fits)), "its status is {}", object["status"]);
        Ok(())
    })
}

pub fn statuses_say_what_became_of_each_object(world: &World) -> Result<()> {
    let holds = |kind| (kind, "True", kind);
    for (object, pointer, condition) in [
        ("gatewayclass/nodeway", "", holds("Accepted")),
        ("gatewayclass/nodeway", "", holds("SupportedVersion")),
        ("gateway/edge", "", holds("Programmed")),
        ("gateway/edge", "", holds("ResolvedRefs")),
        ("gateway/edge", "", holds("AddressesAssigned")),
        ("httproute/edge", "/parents/0", holds("Accepted")),
        ("extendedhttproute/web", "/parents/0", holds("ResolvedRefs")),
        ("sessionpolicy/split", "/ancestors/0", holds("Accepted")),
    ] {
        await_condition(world, object, pointer, condition)?;
    }
    for (object, columns) in
        [("extendedhttproute/web", "web web True True"), ("sessionpolicy/split", "split split session True")]
    {
        let row = world.kubectl(&["get", object, "--no-headers"])?.split_whitespace().collect::<Vec<_>>().join(" ");
        ensure!(row.starts_with(columns), "kubectl get {object} shows: {row}");
    }

    for (backend, status, reason) in [("absent", "False", "BackendNotFound"), ("stable", "True", "ResolvedRefs")] {
        world.cluster.apply(&world::route("restart", json!({"name": backend, "port": 80})))?;
        await_condition(world, "httproute/restart", "/parents/0", ("ResolvedRefs", status, reason))?;
    }
    Ok(())
}

pub fn status_and_explain_work_in_the_routers_pod(world: &World) -> Result<()> {
    world.await_connected()?;
    let router = world.routers()?.into_iter().next().context("there is no router")?;
    let status = world.nodeway(&router, &["status"])?;
    ensure!(status.contains("nodeway-e2e/web"), "the status does not name a routed Service:\n{status}");
    let explained =
        world.nodeway(&router, &["explain", "--kubernetes", "-b", "canary=true", "http://web.nodeway-e2e/"])?;
    ensure!(explained.contains("nodeway-e2e/canary"), "the explanation does not lead to the canary:\n{explained}");
    // The router may not read the Gateway's Secret, so this needs the controller's copy.
    let explained = world.nodeway(&router, &["explain", "--kubernetes", "https://first.test/"])?;
    ensure!(
        explained.contains("nodeway-e2e/stable"),
        "the explanation does not lead through the Gateway:\n{explained}"
    );
    Ok(())
}

pub fn the_dashboard_and_alerts_fit_the_metrics(world: &World) -> Result<()> {
    // A Service has a sample only while it has unrouted connections.
    reconnect::with_unrouted_connections(world, || monitoring::check_page(&world.metrics()?)).map(drop)
}
