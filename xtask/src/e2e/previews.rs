//! A preview that comes and goes through the API server, while every node calls its baseline.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::agent::Agent;
use super::world::{NAMESPACE, World};
use crate::cluster::wait;

const URL: &str = "http://cart/";
const IN_LANE: &str = "lane=pr-42";

/// A Service for the pods of `app`.
fn service(name: &str, app: &str, labels: Value) -> String {
    let spec = json!({"selector": {"app": app}, "ports": [{"port": 80, "targetPort": 8080}]});
    let metadata = json!({"name": name, "namespace": NAMESPACE, "labels": labels});
    json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec}).to_string()
}

fn route() -> String {
    let mark = json!({"set": [{"name": "x-routed", "value": "yes"}]});
    let rule = json!({
        "filters": [{"type": "ResponseHeaderModifier", "responseHeaderModifier": mark}],
        "backendRefs": [{"name": "cart", "port": 80}, {"name": "absent", "port": 80, "optional": true}],
        "lanes": {"from": [{"cookie": "lane"}], "namespaceSelector": {"matchLabels": {"previews": "shop"}}},
    });
    let route = json!({
        "apiVersion": "nodeway.dev/v1alpha1",
        "kind": "ExtendedHTTPRoute",
        "metadata": {"name": "cart", "namespace": NAMESPACE},
        "spec": {"parentRefs": [{"group": "", "kind": "Service", "name": "cart"}], "rules": [rule]},
    });
    route.to_string()
}

fn await_app(world: &World, cookie: &str, app: &str) -> Result<()> {
    world.clients.iter().try_for_each(|client| {
        wait::until(&format!("{cookie:?} to lead to {app}"), wait::PATIENCE, || {
            let replies = client.routed(URL, cookie, 5)?;
            ensure!(replies.iter().all(|reply| reply.app == app), "{replies:?}");
            Ok(())
        })
    })
}

/// The preview's Service selects the canary's pods, then none, then those again, and is then deleted.
fn come_and_go(world: &World) -> Result<()> {
    let labels = json!({"nodeway.dev/lane": "pr-42", "nodeway.dev/lane-of": "cart"});
    for (selected, answering) in [("canary", "canary"), ("none", "stable"), ("canary", "canary")] {
        world.cluster.apply(&service("cart-pr-42", selected, labels.clone()))?;
        await_app(world, IN_LANE, answering)?;
    }
    await_app(world, "lane=pr-7", "stable")?;
    world.kubectl(&["delete", "service", "cart-pr-42"])?;
    await_app(world, IN_LANE, "stable")
}

pub fn a_labelled_service_comes_and_goes_and_fails_no_request(world: &World) -> Result<()> {
    world.cluster.apply(&service("cart", "stable", json!({})))?;
    world.cluster.apply(&route())?;
    await_app(world, IN_LANE, "stable")?;
    wait::until("the missing optional backend to count as resolved", wait::PATIENCE, || {
        let conditions = &world.get("extendedhttproute/cart")?["status"]["parents"][0]["conditions"];
        let is_resolved = |it: &Value| it["type"] == "ResolvedRefs" && it["status"] == "True";
        ensure!(conditions.as_array().is_some_and(|all| all.iter().any(is_resolved)), "{conditions}");
        Ok(())
    })?;

    world.clients.iter().try_for_each(|client| client.start_load(URL, IN_LANE))?;
    let changed = come_and_go(world);
    let loads: Vec<_> = world.clients.iter().map(Agent::finish_load).collect();
    changed?;
    loads.into_iter().try_for_each(|load| load.map(drop))?;
    world.kubectl(&["delete", "extendedhttproute/cart", "service/cart"]).map(drop)
}
