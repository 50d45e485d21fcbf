//! Users and callers who stay on one pod, whichever node they call from.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::agent::{Reply, only_pod};
use super::world::{self, NAMESPACE, World, XBACKEND_CRD};
use crate::cluster::gateway_api::{self, Channel, Release};
use crate::cluster::wait;

pub const SPLIT: &str = "http://split/";

/// Waits for a URL to issue sessions on each of `pods` pods, and returns the first answer of each.
pub fn start_sessions(world: &World, url: &str, pods: usize) -> Result<Vec<Reply>> {
    wait::until("a session on each pod", wait::PATIENCE, || {
        let replies = world.clients[0].routed(url, "", 60)?;
        ensure!(replies.iter().all(|reply| !reply.cookie.is_empty()), "a new user got no cookie");
        let by_pod: BTreeMap<_, _> = replies.into_iter().map(|reply| (reply.pod.clone(), reply)).collect();
        ensure!(by_pod.len() == pods, "new users met {:?}", by_pod.keys());
        Ok(by_pod.into_values().collect())
    })
}

/// Every node sends each of these users back to their pod, and issues no new cookie.
pub fn check_sessions(world: &World, url: &str, users: &[Reply]) -> Result<()> {
    for (client, user) in world.clients.iter().flat_map(|client| users.iter().map(move |user| (client, user))) {
        let replies = client.routed(url, &user.cookie, 10)?;
        ensure!(only_pod(&replies)? == user.pod, "from {}, a session left {}", client.pod.node, user.pod);
        ensure!(replies.iter().all(|reply| reply.cookie.is_empty()), "a valid cookie was replaced");
    }
    Ok(())
}

pub fn a_split_is_sticky_on_every_node(world: &World) -> Result<()> {
    let users = start_sessions(world, SPLIT, 4)?;
    let on_canary = world.clients[1].routed(SPLIT, "", 400)?.iter().filter(|reply| reply.app == "canary").count();
    // Six standard deviations each way.
    ensure!((48..=152).contains(&on_canary), "{on_canary} of 400 new users is not about a quarter");
    check_sessions(world, SPLIT, &users)
}

pub fn client_ip_affinity_holds_with_and_without_a_route(world: &World) -> Result<()> {
    let routers = world.routers()?;
    for client in &world.clients {
        only_pod(&client.routed("http://affinity-routed/", "", 20)?)?;

        // kube-proxy would keep the caller on one pod too, so the hook's counter has to show who did.
        let router = routers.iter().find(|router| router.node == client.pod.node).context("a node has no router")?;
        let kept = || world.status(router)?["datapath"]["redirected"]["affinity_kept"].as_u64().context("no counter");
        let before = kept()?;
        let replies = client.send("http://affinity/", "", 20)?;
        only_pod(&replies)?;
        ensure!(replies.iter().all(|reply| reply.caller == client.pod.address), "the caller was hidden: {replies:?}");
        let in_kernel = kept()? - before;
        ensure!(in_kernel >= 19, "the hook kept {in_kernel} of 20 connections on their pod");
    }
    Ok(())
}

pub fn an_xbackend_keeps_sessions_once_its_crd_arrives(world: &World) -> Result<()> {
    let routers = world.routers()?;
    for router in &routers {
        wait::until("the router to miss the CRD", wait::PATIENCE, || {
            let missing = &world.status(router)?["kubernetes"]["missingKinds"];
            ensure!(missing.as_array().is_some_and(|kinds| kinds.contains(&json!("XBackend"))), "it misses {missing}");
            Ok(())
        })?;
    }
    world.cluster.install_gateway_api(Release::V1_7, Channel::Standard)?;
    let (plural, group) = XBACKEND_CRD.split_once('.').context("a CRD's name has a group")?;
    let crd = gateway_api::crds(Release::V1_7, Channel::Experimental)?.join(format!("{group}_{plural}.yaml"));
    world.cluster.install_crds(&[crd])?;

    let backend = json!({
        "apiVersion": format!("{group}/v1alpha1"),
        "kind": "XBackend",
        "metadata": {"name": "late", "namespace": NAMESPACE},
        "spec": {
            "type": "EndpointSelector",
            "endpointSelector": {"matchLabels": {"app": "canary"}},
            "port": {"number": 8080},
            "sessionPersistence": {"type": "Cookie", "cookie": {"name": "late"}},
        },
    });
    wait::until("XBackend to be served", wait::PATIENCE, || world.cluster.apply(&backend.to_string()))?;
    world.cluster.apply(&world::route("late", json!({"group": group, "kind": "XBackend", "name": "late"})))?;
    world.await_routed(&["http://late/"])?;
    let users = start_sessions(world, "http://late/", 2)?;
    ensure!(users.iter().all(|user| user.app == "canary" && user.cookie.starts_with("late=")), "{users:?}");
    check_sessions(world, "http://late/", &users)?;

    let containers = |pods: Vec<world::Pod>| pods.into_iter().map(|pod| pod.container).collect::<Vec<_>>();
    ensure!(containers(world.routers()?) == containers(routers), "a router restarted to see the CRD");
    Ok(())
}
