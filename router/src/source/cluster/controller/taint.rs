//! Removes the taint `nodeway.dev/not-ready` from each node whose router is ready.

use futures_util::StreamExt;
use futures_util::stream::iter;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Duration, sleep};

use super::Context;
use super::api::Collection;
use super::json::{is_terminating, items, name, text};
use super::pass::{CONCURRENCY, Pass};
use super::reflector::Reflector;
use super::watch::{self, follow};
use crate::resources::Kind;

const TAINT: &str = "nodeway.dev/not-ready";
/// How often to ask whether Nodes may be listed by now.
const PERMISSION_INTERVAL: Duration = Duration::from_secs(300);

/// Runs until it is dropped, when the Lease is lost.
pub async fn run(cx: &Context) {
    let all_nodes = Collection::new("", "v1", "Node");
    wait_for_permission(cx, &all_nodes).await;
    let changed = Notify::new();
    let (nodes, routers) = (Reflector::new(Tainted::read, &changed), Reflector::new(ready_node, &changed));
    let reconcile = async {
        let mut pass = Pass::new(cx);
        loop {
            let (tainted, routers) = (nodes.all().unwrap_or_default(), routers.all().unwrap_or_default());
            let ready: ahash::HashSet<_> = routers.iter().map(|node| node.as_str()).collect();
            let remove = async |node: &Tainted| {
                let outcome = cx.api.patch(&all_nodes, &node.name, &node.patch).await;
                if pass.note(outcome, format!("the taints of node {}", node.name)) {
                    tracing::info!("removed the taint {TAINT} from node {}", node.name);
                }
            };
            let due = tainted.iter().map(|node| &**node).filter(|node| ready.contains(&*node.name));
            iter(due).for_each_concurrent(CONCURRENCY, &remove).await;
            pass.finish(changed.notified()).await;
        }
    };
    let pods = Collection::of(Kind::Pod).within(&cx.namespace).with_labels(&cx.options.routers);
    tokio::join!(
        follow(cx, "Nodes", all_nodes.clone(), &nodes),
        follow(cx, "the routers' readiness", pods, &routers),
        reconcile
    );
}

/// A refusal is no failure: with `controller.removeTaint=false` the chart gives no right to Nodes.
async fn wait_for_permission(cx: &Context, nodes: &Collection) {
    let mut one = nodes.clone().with_field("metadata.name", &cx.options.node_name).metadata_only();
    let mut logged = false;
    while watch::list(&cx.api, &mut one, |_| None::<()>).await.is_err_and(|error| error.is(StatusCode::FORBIDDEN)) {
        if !std::mem::replace(&mut logged, true) {
            tracing::info!(
                "the taint {TAINT} will not be removed from nodes, because RBAC does not allow listing them"
            );
        }
        sleep(PERMISSION_INTERVAL).await;
    }
}

/// A node that has the taint. Nothing is kept of the others.
#[derive(PartialEq)]
struct Tainted {
    name: String,
    /// Removes the taint. It replaces the whole list, so it fails if the node has changed since.
    patch: Value,
}

impl Tainted {
    fn read(node: Value) -> Option<Self> {
        let taints = items(&node["spec"]["taints"]);
        let others: Vec<_> = taints.iter().filter(|taint| taint["key"] != TAINT).collect();
        let version = &node["metadata"]["resourceVersion"];
        (others.len() < taints.len()).then(|| Self {
            name: name(&node).to_owned(),
            patch: json!({"metadata": {"resourceVersion": version}, "spec": {"taints": others}}),
        })
    }
}

/// The node of a router that is ready, and is not being stopped.
fn ready_node(pod: Value) -> Option<String> {
    let ready = items(&pod["status"]["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True");
    (ready && !is_terminating(&pod)).then(|| text(&pod["spec"]["nodeName"]).to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_taint_is_removed_whatever_its_effect_and_others_are_kept() {
        let node = |taints| json!({"metadata": {"name": "n1", "resourceVersion": "7"}, "spec": {"taints": taints}});
        let other = json!({"key": "gpu", "value": "yes", "effect": "NoExecute", "timeAdded": "2026-01-01T00:00:00Z"});
        let taints = json!([{"key": TAINT, "effect": "NoSchedule"}, other, {"key": TAINT, "effect": "NoExecute"}]);
        let patch = Tainted::read(node(taints)).unwrap().patch;
        assert_eq!(patch, json!({"metadata": {"resourceVersion": "7"}, "spec": {"taints": [other]}}));
        assert!(Tainted::read(node(json!([other]))).is_none());
        assert!(Tainted::read(node(Value::Null)).is_none());
    }

    #[test]
    fn only_a_ready_router_that_is_not_stopping_counts() {
        for (ready, deleted, counts) in [("True", None, true), ("False", None, false), ("True", Some("now"), false)] {
            let conditions = json!([{"type": "Initialized", "status": "True"}, {"type": "Ready", "status": ready}]);
            let pod = json!({
                "metadata": {"deletionTimestamp": deleted},
                "spec": {"nodeName": "n1"},
                "status": {"conditions": conditions},
            });
            assert_eq!(ready_node(pod).as_deref(), counts.then_some("n1"));
        }
    }
}
