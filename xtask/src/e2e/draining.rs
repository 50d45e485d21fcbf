//! `examples/draining.yaml`, with a Socket.IO server as its app and users on every node.

use std::fs;
use std::thread::scope;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::chat;
use super::disruption::helm_upgrade;
use super::world::{NAMESPACE, Pod, World};
use crate::cluster::{install, wait};
use crate::workspace;

const IDLE_SECONDS: f64 = 10.0;
/// How long after its last session a pod may end.
const PROMISED_SECONDS: f64 = 15.0;

/// The seconds from a server's last request, and from its last response, to its SIGTERM.
#[derive(Debug, Deserialize)]
struct Unused {
    arrived: f64,
    answered: f64,
}

pub fn old_pods_end_after_their_last_session(world: &World) -> Result<()> {
    let users = start(world)?;
    check_label(world)?;
    let since = routers_changed(world)?;
    for unused in roll_out(world, &users, || kill_leader(world))? {
        ensure!(unused.answered <= IDLE_SECONDS + PROMISED_SECONDS, "a pod ended late: {unused:?}");
    }
    roll_out(world, &users, || helm_upgrade(world, 10))?;
    ensure!(routers_changed(world)? > since, "the upgrade was not recorded");

    // The last pods end by themselves, an idle timeout later.
    world.kubectl(&["delete", "daemonset/chat-users", "deployment/chat", "--wait=false"])?;
    world.kubectl(&["delete", "httproute/chat", "sessionpolicy/chat", "service/chat"])?;
    world.cluster.await_rollout(install::NAMESPACE, install::CONTROLLER)?;
    world.settled_routers().map(drop)
}

/// Returns the users' pods.
fn start(world: &World) -> Result<Vec<Pod>> {
    chat::load(world.cluster)?;
    let example = fs::read_to_string(workspace::root().join("examples/draining.yaml"))?
        .replace("example.com/chat:1", chat::IMAGE)
        .replace("idleTimeout: 2m", &format!("idleTimeout: {IDLE_SECONDS}s"));
    let labels = json!({"app": "chat-users"});
    let command = json!([nodeway_tests::SYSTEM_PYTHON, "/app/users.py"]);
    let container = json!({"name": "users", "image": chat::IMAGE, "command": command});
    let pod = json!({"metadata": {"labels": labels}, "spec": {"terminationGracePeriodSeconds": 1, "containers": [container]}});
    let users = json!({
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {"name": "chat-users"},
        "spec": {"selector": {"matchLabels": labels}, "template": pod},
    });
    world
        .cluster
        .kubectl_with(&["apply", "--namespace", NAMESPACE, "--filename=-"], &format!("{example}---\n{users}"))?;
    for workload in ["deployment/chat", "daemonset/chat-users"] {
        world.cluster.await_rollout(NAMESPACE, workload)?;
    }
    world.pods("app=chat-users")
}

/// Every router learns of the label, and of its removal, whichever node the pod is on.
fn check_label(world: &World) -> Result<()> {
    let pod = world.pods("app=chat")?.into_iter().next().context("the app has no pod")?;
    let routers = world.settled_routers()?;
    for (label, state) in [("nodeway.dev/drain=true", "draining"), ("nodeway.dev/drain-", "ready")] {
        world.kubectl(&["label", "pod", &pod.name, label])?;
        for router in &routers {
            wait::until(&format!("{} to be {state}", pod.name), wait::PATIENCE, || {
                let page: Value = serde_json::from_str(&world.nodeway(router, &["sessions", "--json"])?)?;
                let mut listed = page["pods"].as_array().into_iter().flatten();
                ensure!(listed.any(|it| it["pod"] == pod.name && it["state"] == state), "{page}");
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// Replaces the app's pods. Each old one has a user on every node until `meanwhile` has returned.
fn roll_out(world: &World, users: &[Pod], meanwhile: impl FnOnce() -> Result<()>) -> Result<Vec<Unused>> {
    let old: Vec<_> = world.pods("app=chat")?.into_iter().filter(|pod| !pod.terminating).map(|pod| pod.name).collect();
    let earlier = users.iter().map(|pod| Ok(reports(world, pod)?.len())).collect::<Result<Vec<_>>>()?;
    let in_users = |command: &[&str]| {
        users.iter().try_for_each(|pod| world.kubectl(&[&["exec", &pod.name, "--"], command].concat()).map(drop))
    };
    let await_reports = |verb: &str| {
        wait::until(&format!("a user who {verb} each old pod"), wait::PATIENCE, || {
            for (pod, earlier) in users.iter().zip(&earlier) {
                let lines = reports(world, pod)?.split_off(*earlier);
                ensure!(old.iter().all(|name| lines.contains(&format!("{verb} {name}"))), "{}: {lines:?}", pod.node);
            }
            Ok(())
        })
    };
    in_users(&["touch", "/tmp/stay"])?;
    await_reports("stays")?;
    let logs = scope(|threads| {
        // A pod's log goes with it, so it is followed.
        let follow = |name| threads.spawn(move || world.kubectl(&["logs", "--follow", "--request-timeout=6m", name]));
        let followers: Vec<_> = old.iter().map(String::as_str).map(follow).collect();
        let disrupted = restart(world, &old).and_then(|()| meanwhile());
        in_users(&["rm", "/tmp/stay"])?;
        let logs: Vec<_> =
            followers.into_iter().map(|it| it.join().map_err(|_| anyhow!("kubectl logs failed"))).collect();
        disrupted?;
        logs.into_iter().map(Result::flatten).collect::<Result<Vec<_>>>()
    })?;
    for (pod, earlier) in users.iter().zip(&earlier) {
        let lines = reports(world, pod)?;
        let lost: Vec<_> = lines.iter().filter(|line| line.starts_with("lost")).collect();
        ensure!(lost.is_empty(), "on {}, users lost their sessions: {lost:#?}", pod.node);
        let mut met = lines[*earlier..].iter().filter_map(|line| line.strip_prefix("left "));
        ensure!(met.any(|name| !old.iter().any(|old| old == name)), "on {}, no user has met a new pod", pod.node);
    }
    let mut all = Vec::new();
    for (name, log) in old.iter().zip(logs) {
        let last = log.lines().last().unwrap_or_default();
        let unused: Unused =
            serde_json::from_str(last).with_context(|| format!("{name} did not stop in order: {log}"))?;
        println!("     {name} ended {:.1} s after its last session", unused.arrived - IDLE_SECONDS);
        ensure!(unused.arrived >= IDLE_SECONDS, "{name} ended before its last session: {unused:?}");
        all.push(unused);
    }
    Ok(all)
}

/// Returns once the new pods are ready, and the `old` ones are in their hooks.
fn restart(world: &World, old: &[String]) -> Result<()> {
    world.kubectl(&["rollout", "restart", "deployment/chat"])?;
    world.cluster.await_rollout(NAMESPACE, "deployment/chat")?;
    wait::until("the old pods to be terminating", wait::PATIENCE, || {
        let waiting = world.pods("app=chat")?.into_iter().filter(|pod| pod.terminating && old.contains(&pod.name));
        ensure!(waiting.count() == old.len(), "one is not");
        Ok(())
    })
}

/// When a router last came or went, as the leader has recorded it.
fn routers_changed(world: &World) -> Result<String> {
    world.system(&["get", "lease/nodeway-routers", "--output=jsonpath={.spec.acquireTime}"])
}

fn reports(world: &World, users: &Pod) -> Result<Vec<String>> {
    Ok(world.kubectl(&["logs", &users.name])?.lines().map(str::to_owned).collect())
}

fn kill_leader(world: &World) -> Result<()> {
    let name = world.leader()?;
    let leader = world.controllers()?.into_iter().find(|pod| pod.name == name).context("no controller leads")?;
    let host = world.hosts.iter().find(|host| host.pod.node == leader.node).context("a node has no host")?;
    host.kill(&leader.container)?;
    world.system(&["delete", "pod", &name, "--force"]).map(drop)
}
