//! Requests from pods to a Service that has a route.

use anyhow::{Result, ensure};
use serde_json::json;

use super::agent::Reply;
use super::world::{self, NAMESPACE, World};

pub fn a_cookie_picks_the_canary(world: &World) -> Result<()> {
    for client in &world.clients {
        for (cookie, app) in
            [("", "stable"), ("a=b; canary=true", "canary"), ("user=70772", "canary"), ("user=7", "stable")]
        {
            let replies = client.routed("http://web/", cookie, 10)?;
            ensure!(replies.iter().all(|reply| reply.app == app), "{cookie:?} should lead to {app}: {replies:?}");
        }
        ensure!(!client.send("http://stable/", "canary=true", 1)?[0].routed, "a Service without a route was routed");
    }
    Ok(())
}

pub fn the_backend_sees_the_callers_address(world: &World) -> Result<()> {
    for client in &world.clients {
        // Enough requests to meet the backends of both nodes.
        for reply in client.routed("http://web/", "", 20)? {
            ensure!(reply.caller == client.pod.address, "{} called, and {reply:?}", client.pod.address);
        }
    }
    Ok(())
}

pub fn a_new_pods_first_request_is_routed(world: &World) -> Result<()> {
    // By address, so that not even a DNS query comes before the connection.
    let service = world.get("service/web")?;
    let url = world::url(service["spec"]["clusterIP"].as_str().unwrap_or_default(), 80, "/")?;
    let pod = |node: &str| {
        json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"generateName": "new-", "namespace": NAMESPACE, "labels": {"app": "new"}},
            "spec": {
                "nodeName": node,
                "restartPolicy": "Never",
                "containers": [{"name": "probe", "image": world.probe_image, "args": ["once", url]}],
            },
        })
    };
    let pods: Vec<_> = world.clients.iter().flat_map(|client| [pod(&client.pod.node), pod(&client.pod.node)]).collect();
    let list = json!({"apiVersion": "v1", "kind": "List", "items": pods}).to_string();
    let created = world.cluster.kubectl_with(&["create", "--filename=-", "--output=name"], &list)?;
    for pod in created.lines() {
        world.kubectl(&["wait", "--for=jsonpath={.status.phase}=Succeeded", "--timeout=3m", pod])?;
        let reply: Reply = serde_json::from_str(&world.kubectl(&["logs", pod])?)?;
        ensure!(reply.routed && reply.error.is_empty(), "the first request of {pod}: {reply:?}");
    }
    world.kubectl(&["delete", "pods", "--selector=app=new", "--wait=false"]).map(drop)
}
