//! Traffic while the parts that carry it are replaced or fail.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::agent::{Agent, Node};
use super::sessions::{SPLIT, check_sessions, start_sessions};
use super::world::{self, NAMESPACE, World};
use crate::cluster::{install, output, wait};
use crate::workspace;

/// Runs `change` while every node calls a Service and a Gateway, and returns the backend pods that each load met.
pub fn under_load(world: &World, scheme: &str, change: impl FnOnce() -> Result<()>) -> Result<Vec<BTreeSet<String>>> {
    let mut loads = world.outsiders(scheme)?;
    loads.extend(world.clients.iter().map(|client| (client, "http://web/".to_owned())));
    loads.iter().try_for_each(|(agent, url)| agent.await_routed(url))?;
    loads.iter().try_for_each(|(agent, url)| agent.start_load(url, ""))?;
    let changed = change();
    let met: Vec<_> = loads.iter().map(|(agent, _)| agent.finish_load()).collect();
    changed.and(met.into_iter().collect())
}

fn inspect(world: &World) -> Result<Vec<Node>> {
    let nodes: Vec<_> = world.hosts.iter().map(Agent::inspect).collect::<Result<_>>()?;
    ensure!(nodes.iter().any(|node| !node.pins.is_empty()), "nothing is pinned on any node");
    Ok(nodes)
}

/// The pins are the very ones that were there before, and no hook is attached twice.
fn await_same_datapath(world: &World, before: &[Node]) -> Result<()> {
    wait::until("the datapath to be as it was", wait::PATIENCE, || {
        let after = inspect(world)?;
        ensure!(after == before, "it was {before:?}, and is {after:?}");
        Ok(())
    })
}

pub fn a_backend_rollout_fails_no_request(world: &World) -> Result<()> {
    let names = || Ok::<_, anyhow::Error>(world.pods("app=stable")?.into_iter().map(|pod| pod.name).collect());
    let old: BTreeSet<_> = names()?;
    let loads = under_load(world, "http", || {
        world.kubectl(&["rollout", "restart", "deployment/stable"])?;
        world.cluster.await_rollout(NAMESPACE, "deployment/stable")?;
        wait::until("the old backends to end", wait::PATIENCE, || {
            ensure!(names()?.is_disjoint(&old), "one is still there");
            Ok(())
        })
    })?;
    for met in loads {
        ensure!(!met.is_disjoint(&old) && !met.is_subset(&old), "a load did not span the rollout: it met {met:?}");
    }
    Ok(())
}

/// Opens streams on each of the node's routers in turn. The first node is then drained, and the others' streams closed.
pub fn two_upgrades_fail_no_request_and_cut_no_stream(world: &World) -> Result<()> {
    /// A router without a successor has exited this long after SIGTERM.
    const ORDINARY_DRAIN: Duration = Duration::from_secs(38);
    let nodes = world.settled_routers()?.len();
    let users = start_sessions(world, SPLIT, 4)?;
    let datapath = inspect(world)?;
    let mut callers = world.outsiders("http")?;
    callers.extend(world.clients.iter().map(|client| (client, "http://web:80/".to_owned())));
    let mut upgraded = Vec::new();
    under_load(world, "http", || {
        for round in 1..=2 {
            callers.iter().try_for_each(|(agent, url)| agent.open_streams(url))?;
            helm_upgrade(world, round)?;
            upgraded.push(Instant::now());
        }
        Ok(())
    })?;
    check_sessions(world, SPLIT, &users)?;
    std::thread::sleep(ORDINARY_DRAIN.saturating_sub(upgraded[0].elapsed()));
    callers.iter().try_for_each(|(agent, _)| agent.check_streams(4))?;
    let draining = world.draining_routers()?.len();
    ensure!(draining >= 2 * world.clients.len(), "{draining} routers are draining");
    ensure!(world.routers()?.len() == nodes + draining, "a node has no router, or two that serve");

    // The selector spares the other scenarios' pods.
    let node = &world.clients[0].pod.node;
    let drained = world.cluster.kubectl(&[
        "drain",
        node,
        "--ignore-daemonsets",
        "--pod-selector",
        world::ROUTERS,
        "--timeout=60s",
    ]);
    world.cluster.kubectl(&["uncordon", node]).and(drained)?;
    ensure!(world.draining_routers()?.iter().all(|router| router.node != *node), "an old router is left on {node}");
    world.clients[1..].iter().try_for_each(|client| client.check_streams(4))?;

    callers.iter().try_for_each(|(agent, _)| agent.close_streams())?;
    for router in world.settled_routers()? {
        ensure!(router.restarts == 0, "{} did not start at its first try", router.name);
    }
    await_same_datapath(world, &datapath)
}

/// Replaces every router, and waits for the rollout as Helm does and as kubectl does.
pub fn helm_upgrade(world: &World, round: u32) -> Result<()> {
    let mut helm = world.cluster.tool("helm")?;
    helm.args(["upgrade", "nodeway", "--namespace", install::NAMESPACE, "--reuse-values", "--wait", "--timeout=3m"]);
    helm.args(["--set=minReadySeconds=0", &format!("--set-string=podAnnotations.round={round}")]);
    output(helm.arg(workspace::root().join(install::CHART)))?;
    world.cluster.await_rollout(install::NAMESPACE, "daemonset/nodeway")
}

pub fn a_crash_keeps_the_pins_and_the_sessions(world: &World) -> Result<()> {
    let (routers, users, datapath) = (world.settled_routers()?, start_sessions(world, SPLIT, 4)?, inspect(world)?);
    for (host, client) in world.hosts.iter().zip(&world.clients) {
        let router = routers.iter().find(|router| router.node == host.pod.node).context("a node has no router")?;
        host.kill(&router.container)?;
        // Routed or not, these must succeed.
        client.send("http://web/", "", 20)?;
    }
    wait::until("the routers to restart", wait::PATIENCE, || {
        ensure!(world.routers()?.iter().zip(&routers).all(|(now, then)| now.restarts > then.restarts), "one has not");
        Ok(())
    })?;
    world.await_routed(&[SPLIT])?;
    check_sessions(world, SPLIT, &users)?;
    await_same_datapath(world, &datapath)
}

pub fn an_api_server_restart_fails_no_request(world: &World) -> Result<()> {
    let send_to = |app| world.cluster.apply(&world::route("restart", json!({"name": app, "port": 80})));
    let await_app = |app| {
        wait::until("the change to take effect", wait::PATIENCE, || {
            world.clients.iter().try_for_each(|client| {
                let replies = client.routed("http://restart/", "", 3)?;
                ensure!(replies.iter().all(|reply| reply.app == app), "{replies:?}");
                Ok(())
            })
        })
    };
    send_to("stable")?;
    await_app("stable")?;
    let routers = world.settled_routers()?;
    under_load(world, "http", || {
        world.cluster.restart_api_server()?;
        wait::until("the API server", wait::PATIENCE, || send_to("canary"))?;
        await_app("canary")?;
        world.await_connected()
    })?;
    let same = world.routers()?.iter().zip(&routers).all(|(now, then)| now.container == then.container);
    ensure!(same, "a router restarted");
    Ok(())
}
