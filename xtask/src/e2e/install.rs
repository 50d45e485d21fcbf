//! The ways to install and uninstall.

use std::fs;

use anyhow::{Result, ensure};

use super::sessions::{SPLIT, check_sessions, start_sessions};
use super::world::{self, World};
use crate::cluster::install::{NAMESPACE, REPOSITORY};
use crate::cluster::{output, wait};
use crate::{manifests, workspace};

/// Whether the router's ServiceAccount has a right. `kubectl auth can-i` fails for "no".
fn router_can(world: &World, right: &[&str]) -> Result<bool> {
    let account = format!("--as=system:serviceaccount:{NAMESPACE}:nodeway");
    let answer = world.cluster.tool("kubectl")?.args(["auth", "can-i", &account]).args(right).output()?;
    let text = String::from_utf8_lossy(&answer.stdout);
    ensure!(text.starts_with("yes") || text.starts_with("no"), "{}", String::from_utf8_lossy(&answer.stderr));
    Ok(text.starts_with("yes"))
}

pub fn without_gateways_no_users_secret_can_be_read(world: &World) -> Result<()> {
    ensure!(router_can(world, &["list", "secrets", "--all-namespaces"])?, "Gateways cannot read their certificates");
    let users = start_sessions(world, SPLIT, 4)?;
    world.cluster.install_tag(&world.router_tag, &["gateways.enabled=false", "minReadySeconds=0"])?;
    for (verb, namespace) in
        [("get", world::NAMESPACE), ("list", world::NAMESPACE), ("watch", world::NAMESPACE), ("list", NAMESPACE)]
    {
        ensure!(
            !router_can(world, &[verb, "secrets", "--namespace", namespace])?,
            "it can {verb} those in {namespace}"
        );
    }
    ensure!(world.kubectl(&["get", "gatewayclass/nodeway", "--ignore-not-found"])?.is_empty(), "the class is there");
    for router in world.settled_routers()? {
        let gateways = &world.status(&router)?["gateways"];
        ensure!(gateways.as_array().is_some_and(Vec::is_empty), "{} serves {gateways}", router.name);
    }
    world.await_connected()?;
    check_sessions(world, SPLIT, &users)
}

/// Runs `uninstall`, after which the nodes have nothing of ours and Services work as they did before.
fn check_uninstall(world: &World, uninstall: impl FnOnce() -> Result<String>) -> Result<()> {
    for host in &world.hosts {
        let node = host.inspect()?;
        ensure!(node.attached > 0 && node.has_bpffs != node.pins.is_empty(), "before, {} has {node:?}", host.pod.node);
    }
    uninstall()?;
    wait::until("the nodes to be clean", wait::PATIENCE, || {
        ensure!(world.routers()?.is_empty(), "a router is still there");
        world.hosts.iter().try_for_each(|host| {
            let node = host.inspect()?;
            ensure!(node.attached == 0 && node.pins.is_empty(), "{} has {node:?}", host.pod.node);
            Ok(())
        })
    })?;
    for client in &world.clients {
        let replies = client.send("http://web/", "canary=true", 5)?;
        ensure!(replies.iter().all(|reply| !reply.routed && reply.app == "stable"), "{replies:?}");
    }
    Ok(())
}

fn helm_uninstall(world: &World) -> Result<String> {
    output(world.cluster.tool("helm")?.args(["uninstall", "nodeway", "--namespace", NAMESPACE, "--ignore-not-found"]))
}

pub fn helm_uninstall_leaves_nothing_on_the_nodes(world: &World) -> Result<()> {
    check_uninstall(world, || helm_uninstall(world))?;
    // The routes are the user's.
    world.get("extendedhttproute/web").map(drop)
}

pub fn the_plain_manifest_installs_and_leaves_nothing(world: &World) -> Result<()> {
    helm_uninstall(world)?;
    let manifest = fs::read_to_string(workspace::root().join(manifests::PLAIN))?;
    let default_image = format!("\"nodeway:{}\"", env!("CARGO_PKG_VERSION"));
    ensure!(manifest.contains(&default_image), "the manifest has no image {default_image}");
    let manifest = manifest.replace(&default_image, &format!("{REPOSITORY}:{}", world.router_tag));

    world.cluster.apply(&manifest)?;
    world.settled_routers()?;
    world.await_routed(&["http://web/"])?;
    world.await_connected()?;
    check_uninstall(world, || world.cluster.kubectl_with(&["delete", "--filename=-", "--timeout=3m"], &manifest))
}
