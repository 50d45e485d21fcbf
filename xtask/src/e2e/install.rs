//! The ways to install and uninstall.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::certificates::await_copies;
use super::controller::{account, can};
use super::disruption::helm_upgrade;
use super::operating::await_condition;
use super::sessions::{SPLIT, check_sessions, start_sessions};
use super::statuses::check_nothing_says_programmed;
use super::traces;
use super::world::{self, World};
use crate::cluster::install::{NAMESPACE, REPOSITORY};
use crate::cluster::{output, wait};
use crate::{manifests, workspace};

const MADE: &str = "--selector=app.kubernetes.io/managed-by=nodeway";
const PROGRAMMED: (&str, &str, &str) = ("Programmed", "True", "Programmed");

pub fn without_gateways_no_users_secret_can_be_read(world: &World) -> Result<()> {
    let [router, controller] = ["nodeway", "nodeway-controller"].map(|name| account(NAMESPACE, name));
    ensure!(can(world, &controller, &["list", "secrets", "--all-namespaces"])?, "no certificate can be read");
    let users = start_sessions(world, SPLIT, 4)?;
    // A rollout takes long, so this one also tries the values for tracing.
    let values = [&["gateways.enabled=false", "minReadySeconds=0"][..], &traces::VALUES].concat();
    world.cluster.install_tag(&world.router_tag, &values)?;
    for (user, verb) in
        [&router, &controller].into_iter().flat_map(|it| ["get", "list", "watch"].map(|verb| (it, verb)))
    {
        ensure!(!can(world, user, &[verb, "secrets", "--namespace", world::NAMESPACE])?, "{user} can {verb} them");
    }
    await_copies(world, &[])?;
    ensure!(world.kubectl(&["get", "gatewayclass/nodeway", "--ignore-not-found"])?.is_empty(), "the class is there");
    for router in world.settled_routers()? {
        let gateways = &world.status(&router)?["gateways"];
        ensure!(gateways.as_array().is_some_and(Vec::is_empty), "{} serves {gateways}", router.name);
    }
    world.await_connected()?;
    traces::await_exported(world, || world.clients[0].routed("http://web/", "", 1).map(drop))?;
    check_sessions(world, SPLIT, &users)
}

fn made_objects(world: &World) -> Result<String> {
    world.cluster.kubectl(&["get", "services,endpointslices,secrets,leases", "--all-namespaces", MADE, "--output=name"])
}

/// Runs `uninstall`, after which the cluster and its nodes have nothing of ours and Services work as they did before.
fn check_uninstall(world: &World, uninstall: impl FnOnce() -> Result<String>) -> Result<()> {
    for host in &world.hosts {
        let node = host.inspect()?;
        ensure!(node.attached > 0 && node.has_bpffs != node.pins.is_empty(), "before, {} has {node:?}", host.pod.node);
    }
    await_condition(world, "extendedhttproute/web", "", ("Accepted", "True", "Accepted"))?;
    uninstall()?;
    check_nothing_says_programmed(world)?;
    wait::until("the objects that Nodeway made to be gone", wait::PATIENCE, || {
        let left = made_objects(world)?;
        ensure!(left.is_empty(), "these are left:\n{left}");
        Ok(())
    })?;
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

pub fn helm_uninstall(world: &World) -> Result<String> {
    output(world.cluster.tool("helm")?.args(["uninstall", "nodeway", "--namespace", NAMESPACE, "--ignore-not-found"]))
}

/// `helm template | kubectl apply` applies the hook together with the rest.
pub fn the_uninstall_hook_deletes_nothing_while_nodeway_is_installed(world: &World) -> Result<()> {
    let uid = || anyhow::Ok(world.get("service/edge-nodeway")?["metadata"]["uid"].take());
    let before = uid()?;
    let hooks = output(world.cluster.tool("helm")?.args(["get", "hooks", "nodeway", "--namespace", NAMESPACE]))?;
    world.cluster.apply(&hooks)?;
    world.system(&["wait", "job/nodeway-uninstall", "--for=condition=Complete", "--timeout=3m"])?;
    ensure!(uid()? == before, "the Gateway's Service was deleted");
    world.cluster.kubectl_with(&["delete", "--filename=-"], &hooks).map(drop)
}

pub fn helm_uninstall_leaves_nothing(world: &World) -> Result<()> {
    let made = made_objects(world)?;
    for name in ["service/edge-nodeway", "k8s.io/edge-nodeway-", "secret/nodeway-session-keys", "k8s.io/nodeway"] {
        ensure!(made.contains(name), "before, there is no {name} among:\n{made}");
    }
    // Each node has an old router that serves streams, and then loses its successor.
    world.clients.iter().try_for_each(|client| client.open_streams("http://web:80/"))?;
    helm_upgrade(world, 3)?;
    world.clients.iter().try_for_each(|client| client.check_streams(2))?;
    check_uninstall(world, || {
        let start = Instant::now();
        let printed = helm_uninstall(world)?;
        wait::until("the routers to end", Duration::from_secs(60).saturating_sub(start.elapsed()), || {
            ensure!(world.routers()?.is_empty(), "one is still there");
            Ok(())
        })?;
        Ok(printed)
    })?;
    world.clients.iter().try_for_each(|client| client.close_streams())?;
    let left = world.system(&["get", "serviceaccounts,jobs,clusterroles,clusterrolebindings", "--output=name"])?;
    ensure!(!left.contains("/nodeway"), "something of the chart is left among:\n{left}");
    // The routes are the user's.
    world.get("extendedhttproute/web").map(drop)
}

pub fn uninstalling_a_hung_router_ends_its_refusals(world: &World) -> Result<()> {
    // The grace period is what a hung router gets before it is killed.
    let values = ["drainTimeoutSeconds=1", "gateways.drainDelaySeconds=0", "minReadySeconds=0"];
    world.kubectl(&["annotate", "--overwrite", "service/web", "nodeway.dev/when-down=refuse"])?;
    world.cluster.install_tag(&world.router_tag, &values)?;
    let routers = world.settled_routers()?;
    world.await_routed(&["http://web/"])?;
    for (host, client) in world.hosts.iter().zip(&world.clients) {
        let router = routers.iter().find(|router| router.node == host.pod.node).context("a node has no router")?;
        host.freeze(&router.container)?;
        // Until the lease ends, a connection would wait for the router.
        std::thread::sleep(Duration::from_secs(4));
        let refusal = client.send("http://web/", "", 1).err().context("a request bypassed the hung router")?;
        ensure!(refusal.to_string().contains("connection refused"), "{refusal}");
    }
    await_condition(world, "gateway/edge", "", PROGRAMMED)?;
    check_uninstall(world, || helm_uninstall(world))?;
    world.kubectl(&["annotate", "service/web", "nodeway.dev/when-down-"]).map(drop)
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
    await_condition(world, "gateway/edge", "", PROGRAMMED)?;
    check_uninstall(world, || {
        let delete = ["delete", "--filename=-", "--selector=app.kubernetes.io/name", "--timeout=3m"];
        world.cluster.kubectl_with(&delete, &manifest)?;
        output(world.cluster.command(workspace::router()?)?.arg("delete-services"))
    })?;
    // The routes are the user's.
    world.get("extendedhttproute/web")?;
    // The next scenario starts from an empty cluster.
    world.cluster.kubectl_with(&["delete", "--filename=-", "--ignore-not-found", "--timeout=3m"], &manifest).map(drop)
}
