//! How Nodeway's pods use the API server.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::world::{self, World};
use crate::cluster::gateway_api::{self, Channel, Release};
use crate::cluster::node::Instance;
use crate::cluster::wait;

/// A ping is sent within 10 seconds and may take 10 more.
const NOTICE_WITHIN: Duration = Duration::from_secs(40);
const CRD: &str = "grpcroutes.gateway.networking.k8s.io";
const POLICY_CRD: &str = "backendtlspolicies.gateway.networking.k8s.io";

pub fn each_pod_has_one_connection_and_notices_a_frozen_server(world: &World) -> Result<()> {
    let routers = world.settled_routers()?.len();
    world.await_connected()?;
    let pods = world.cluster.instances()?;
    ensure!(pods.len() >= routers, "only {} pods are ready", pods.len());
    let ports = || {
        let port = |pod: &Instance| match pod.api_connections()?[..] {
            [only] => Ok(only.local_port),
            ref others => bail!("{} has the connections {others:?}", pod.pod),
        };
        pods.iter().map(port).collect::<Result<Vec<_>>>()
    };
    let before = ports()?;

    world.cluster.with_frozen_api_server(|| {
        wait::until("every pod to report the outage", NOTICE_WITHIN, || {
            pods.iter().zip(&before).try_for_each(|(pod, port)| {
                let kept = pod.api_connections()?.iter().any(|connection| connection.local_port == *port);
                ensure!(!kept, "{} keeps its connection", pod.pod);
                ensure!(pod.metric("nodeway_kubernetes_connected")? == 0.0, "{} says that it is connected", pod.pod);
                ensure!(pod.metric("nodeway_kubernetes_stale_seconds")? > 0.0, "{} is not stale", pod.pod);
                Ok(())
            })
        })
    })?;

    wait::until("the API server", wait::PATIENCE, || {
        world.cluster.apply(&world::route("late", json!({"name": "stable", "port": 80})))
    })?;
    world.await_routed(&["http://late/"])?;
    world.kubectl(&["delete", "httproute/late"])?;
    world.await_connected()?;
    ports().map(drop)
}

pub fn a_missing_crd_is_watched_for(world: &World) -> Result<()> {
    let routers = world.settled_routers()?.len();
    let before = crd_watches(world)?;
    remove_crd(world)?;
    wait::until("each router to watch the CRD", wait::PATIENCE, || {
        let now = crd_watches(world)?;
        ensure!(now >= before + routers, "there were {before} watches, and are {now}");
        Ok(())
    })?;
    install_crd(world)
}

pub fn a_router_that_may_not_read_backend_tls_policies_is_not_ready(world: &World) -> Result<()> {
    let running = world.settled_routers()?;
    let role: Value = serde_json::from_str(&world.kubectl(&["get", "clusterrole/nodeway", "--output=json"])?)?;
    let mut reduced = role["rules"].clone();
    for rule in reduced.as_array_mut().context("the ClusterRole has no rules")? {
        let resources = rule["resources"].as_array_mut().context("a rule has no resources")?;
        resources.retain(|resource| resource != "backendtlspolicies");
    }
    ensure!(reduced != role["rules"], "the ClusterRole has no rule on BackendTLSPolicies");
    set_rules(world, &role, &reduced)?;

    // RBAC is checked when a watch starts, and deleting the CRD ends the open ones.
    world.kubectl(&["delete", "crd", POLICY_CRD])?;
    await_readiness(world, running.len(), false)?;
    let first = running.first().context("there is no router")?;
    world.system(&["delete", "pod", &first.name])?;
    await_readiness(world, running.len(), false)?;
    let started = world.routers()?.into_iter().find(|router| router.node == first.node).context("no new router")?;
    ensure!(world.status(&started)?["config"].is_null(), "{} serves without the policies", started.name);

    let folder = gateway_api::crds(Release::V1_6, Channel::Standard)?;
    world.cluster.install_crds(&[folder.join("gateway.networking.k8s.io_backendtlspolicies.yaml")])?;
    set_rules(world, &role, &role["rules"])?;
    await_readiness(world, running.len(), true)?;
    world.settled_routers()?;
    world.await_connected()
}

fn set_rules(world: &World, role: &Value, rules: &Value) -> Result<()> {
    // Helm applies on the server's side, and would see a conflict with another manager or another operation.
    let old = &role["metadata"];
    let metadata = json!({"name": old["name"], "labels": old["labels"], "annotations": old["annotations"]});
    let role = json!({"apiVersion": role["apiVersion"], "kind": role["kind"], "metadata": metadata, "rules": rules});
    let apply = ["apply", "--server-side", "--field-manager=helm", "--filename=-"];
    world.cluster.kubectl_with(&apply, &role.to_string()).map(drop)
}

/// A router that is not ready must name BackendTLSPolicy as the reason.
fn await_readiness(world: &World, count: usize, expected: bool) -> Result<()> {
    wait::until("the routers' readiness to follow their rights", wait::PATIENCE, || {
        let routers = world.routers()?;
        ensure!(routers.len() == count, "there are {} routers", routers.len());
        routers.iter().try_for_each(|router| {
            let status = world.status(router)?;
            let why = status["notReadyBecause"].as_str().unwrap_or_default();
            let is_explained = expected || why.contains("RBAC forbids watching BackendTLSPolicy");
            ensure!(status["ready"] == expected && is_explained, "{} says {why:?}", router.name);
            Ok(())
        })
    })
}

/// The open watches on single CRDs, by the API server's own count.
fn crd_watches(world: &World) -> Result<usize> {
    let labels = [r#"resource="customresourcedefinitions""#, r#"scope="resource""#, r#"verb="WATCH""#];
    let metrics = world.cluster.kubectl(&["get", "--raw", "/metrics"])?;
    let gauges = metrics.lines().filter(|line| line.starts_with("apiserver_longrunning_requests{"));
    let wanted = gauges.filter(|line| labels.iter().all(|label| line.contains(label)));
    wanted.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<usize>()?)).sum()
}

fn remove_crd(world: &World) -> Result<()> {
    world.kubectl(&["delete", "crd", CRD])?;
    await_missing(world, true)
}

fn install_crd(world: &World) -> Result<()> {
    let folder = gateway_api::crds(Release::V1_6, Channel::Standard)?;
    world.cluster.install_crds(&[folder.join("gateway.networking.k8s.io_grpcroutes.yaml")])?;
    await_missing(world, false)
}

/// The limit is below the five minutes after which a quiet watch would be renewed, and the kind found by that.
fn await_missing(world: &World, expected: bool) -> Result<()> {
    wait::until("the routers to see the CRD come or go", Duration::from_secs(60), || {
        world.routers()?.iter().try_for_each(|router| {
            let status = &world.status(router)?["kubernetes"];
            let missing = status["missingKinds"].as_array().is_some_and(|kinds| kinds.contains(&json!("GRPCRoute")));
            ensure!(missing == expected && status["failing"] == json!([]), "{}: {status}", router.name);
            Ok(())
        })
    })
}
