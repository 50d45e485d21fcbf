//! `cargo xtask upgrade`: from the last release to this checkout and back, through Helm and under load.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::certificates::{await_certificate, await_copies};
use super::operating::await_condition;
use super::sessions::{SPLIT, check_sessions, start_sessions};
use super::world::{self, World};
use crate::cluster::install::{CHART, CONTROLLER, NAMESPACE};
use crate::cluster::{Choice, output, programs, wait};
use crate::workspace;

/// The commit of the last release.
const RELEASED: &str = "4d8dee7";
/// The commit of 0.1.0, whose chart runs the routers without a controller.
const WITHOUT_CONTROLLER: &str = "1e478b6";

#[derive(clap::Args)]
pub struct Args {
    /// A build of the last release [default: build it from git's history]
    #[arg(long, value_name = "FILE")]
    released_binary: Option<PathBuf>,
    #[command(flatten)]
    cluster: Choice,
}

pub fn run(args: &Args) -> Result<()> {
    let tree = export(RELEASED)?;
    let binary = args.released_binary.clone().map_or_else(|| build(&tree), Ok)?;
    let (cluster, chart) = (args.cluster.open("upgrade")?, tree.join(CHART));
    let steps = || {
        let released = cluster.load_binary(&binary)?;
        let world = &World::set_up(&cluster, |_| cluster.install_chart(&chart, &released, "--reset-values", &[]))?;
        let current = &world.router_tag;
        step(world, "the upgrade", current, Writer::Controller, || {
            // The strictest way: the new chart gets the old values, and none of its own defaults.
            cluster.install_chart(&workspace::root().join(CHART), current, "--reuse-values", &[])?;
            let routers = world.system(&["get", "daemonset/nodeway", "--output=json"])?;
            ensure!(!routers.contains("NODEWAY_DRAIN_TIMEOUT"), "the old default would go on cutting streams");
            cluster.await_rollout(NAMESPACE, CONTROLLER)
        })?;
        step(world, "the rollback", &released, Writer::Controller, || {
            output(cluster.tool("helm")?.args(["rollback", "nodeway", "--namespace", NAMESPACE]))?;
            cluster.await_rollout(NAMESPACE, CONTROLLER)
        })?;
        step(world, "this router without a controller", current, Writer::Router, || {
            grant_newer_rights(world)?;
            allow_critical_pods(world)?;
            cluster.install_chart(&export(WITHOUT_CONTROLLER)?.join(CHART), current, "--reset-values", &[])
        })?;
        works_alone(world)
    };
    steps().inspect_err(|_| world::describe(&cluster))?;
    println!("4 passed, 0 failed");
    Ok(())
}

/// The files of a commit.
fn export(commit: &str) -> Result<PathBuf> {
    let (tree, archive) = (programs::cache(&format!("release-{commit}"))?, tempfile::NamedTempFile::new()?);
    let mut git = Command::new("git");
    git.current_dir(workspace::root()).args(["archive", commit, "--output"]).arg(archive.path());
    output(&mut git).context("this test needs git's history; in a shallow clone run `git fetch --unshallow`")?;
    output(Command::new("tar").current_dir(&tree).args(["--extract", "--file"]).arg(archive.path()))?;
    Ok(tree)
}

fn build(tree: &Path) -> Result<PathBuf> {
    let mut cargo = workspace::cargo();
    cargo.current_dir(tree).args(["build", "--locked", "--package=nodeway", "--target-dir=target"]);
    workspace::run(&mut cargo)?;
    Ok(tree.join("target/debug/nodeway"))
}

#[derive(Clone, Copy, PartialEq)]
enum Writer {
    Controller,
    Router,
}

/// Runs `change`, which replaces every router with one of image `tag`. Meanwhile each node calls the Gateway over
/// HTTPS, and a Service with a session's cookie.
fn step(world: &World, name: &str, tag: &str, writer: Writer, change: impl FnOnce() -> Result<()>) -> Result<()> {
    let start = Instant::now();
    let (old, users, outsiders) =
        (world.settled_routers()?, start_sessions(world, SPLIT, 4)?, world.outsiders("https")?);
    outsiders.iter().try_for_each(|(agent, url)| agent.await_routed(url))?;
    outsiders.iter().try_for_each(|(agent, url)| agent.start_load(url, ""))?;
    world.clients.iter().zip(&users).try_for_each(|(client, user)| client.start_load(SPLIT, &user.cookie))?;
    change().context(name.to_owned())?;
    let routers = world.settled_routers()?;
    outsiders.iter().try_for_each(|(agent, _)| agent.finish_load().map(drop)).context(name.to_owned())?;
    for (client, user) in world.clients.iter().zip(&users) {
        let met = client.finish_load().context(name.to_owned())?;
        ensure!(met == BTreeSet::from([user.pod.clone()]), "in {name}, a session on {} met {met:?}", user.pod);
    }
    check_sessions(world, SPLIT, &users)?;
    for router in &routers {
        let image = world.system(&["get", "pod", &router.name, "--output=jsonpath={.spec.containers[0].image}"])?;
        ensure!(
            image.ends_with(tag) && old.iter().all(|old| old.name != router.name),
            "{} is the old one",
            router.name
        );
        ensure!(router.restarts == 0, "{} did not start at its first try", router.name);
    }

    world.await_connected()?;
    let writers = if writer == Writer::Controller { world.controllers()? } else { routers };
    wait::until("the Lease to be taken", wait::PATIENCE, || {
        let leader = world.leader()?;
        ensure!(writers.iter().any(|pod| pod.name == leader), "{leader:?} holds it");
        Ok(())
    })?;
    await_copies(world, if writer == Writer::Controller { &["nodeway-e2e/edge"] } else { &[] })?;
    println!("test {name} ... ok ({} s)", start.elapsed().as_secs());
    Ok(())
}

/// The chart of 0.1.0 lacks some of the rights that routers now require.
fn grant_newer_rights(world: &World) -> Result<()> {
    const RBAC: &str = "rbac.authorization.k8s.io";
    let read =
        |group: &str, resources| json!({"apiGroups": [group], "resources": resources, "verbs": ["list", "watch"]});
    let rules = [
        read("", json!(["nodes", "configmaps"])),
        read("gateway.networking.k8s.io", json!(["backendtlspolicies", "tlsroutes", "tcproutes"])),
        read("gateway.networking.x-k8s.io", json!(["xtelemetrypolicies"])),
        read("apiextensions.k8s.io", json!(["customresourcedefinitions"])),
    ];
    let (version, metadata) = (format!("{RBAC}/v1"), json!({"name": "nodeway-newer-rights"}));
    let role = json!({"apiVersion": version, "kind": "ClusterRole", "metadata": metadata, "rules": rules});
    let binding = json!({
        "apiVersion": version,
        "kind": "ClusterRoleBinding",
        "metadata": metadata,
        "roleRef": {"apiGroup": RBAC, "kind": "ClusterRole", "name": metadata["name"]},
        "subjects": [{"kind": "ServiceAccount", "name": "nodeway", "namespace": NAMESPACE}],
    });
    world.cluster.apply(&role.to_string())?;
    world.cluster.apply(&binding.to_string())
}

/// The chart of 0.1.0 has no ResourceQuota, which the local cluster demands for this priority class, as GKE does.
fn allow_critical_pods(world: &World) -> Result<()> {
    let scope = json!({"scopeName": "PriorityClass", "operator": "In", "values": ["system-node-critical"]});
    let quota = json!({
        "apiVersion": "v1",
        "kind": "ResourceQuota",
        "metadata": {"name": "critical-pods", "namespace": NAMESPACE},
        "spec": {"hard": {"pods": "100"}, "scopeSelector": {"matchExpressions": [scope]}},
    });
    world.cluster.apply(&quota.to_string())
}

/// Without a controller, the routers read certificates, and write statuses, Services and the keys.
fn works_alone(world: &World) -> Result<()> {
    ensure!(world.controllers()?.is_empty(), "there is a controller");
    world.put_certificate(world::NAMESPACE, "edge", "renewed.test")?;
    await_certificate(world, "renewed.test", wait::PATIENCE)?;
    world.put_certificate(world::NAMESPACE, "other", "other.test")?;
    let patch = json!([{"op": "replace", "path": "/spec/listeners/1/tls/certificateRefs/0/name", "value": "other"}]);
    world.kubectl(&["patch", "gateway/edge", "--type=json", "--patch", &patch.to_string()])?;
    world.kubectl(&["delete", "service/edge-nodeway"])?;
    await_certificate(world, "other.test", wait::PATIENCE)?;
    await_condition(world, "gateway/edge", "", ("Programmed", "True", "Programmed"))?;

    let keys = || world.system(&["get", "secret/nodeway-session-keys", "--output=jsonpath={.data}"]);
    let before = keys()?;
    world.system(&["delete", "secret/nodeway-session-keys"])?;
    ensure!(wait::until("the key Secret", wait::PATIENCE, keys)? == before, "the keys changed");
    world.await_connected()?;

    let log = world.system(&["logs", &world.leader()?])?;
    let refusals: Vec<_> = log.lines().filter(|line| line.contains("RBAC") || line.contains("forbidden")).collect();
    ensure!(refusals.is_empty(), "the leader logged {refusals:#?}");
    println!("test the routers work alone ... ok");
    Ok(())
}
