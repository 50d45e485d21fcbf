//! `kubectl get` tells the truth: columns, statuses and Events.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::operating::await_condition;
use super::world::{NAMESPACE, World};
use crate::cluster::wait;

const SECRET: &str = "hush";

fn object(version: &str, kind: &str, spec: Value) -> String {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": "truth", "namespace": NAMESPACE}, "spec": spec})
        .to_string()
}

/// Waits until the row of `kubectl get` has these words in a row.
fn await_row(world: &World, object: &str, words: &str) -> Result<()> {
    wait::until(&format!("{object} to show {words}"), wait::PATIENCE, || {
        let row = world.kubectl(&["get", object, "--no-headers", "--output=wide"])?;
        ensure!(row.split_whitespace().collect::<Vec<_>>().join(" ").contains(words), "it shows: {row}");
        Ok(())
    })
}

/// Waits for an Event of the object whose type, reason and note start with `start`.
pub fn await_event(world: &World, object: &str, start: &str) -> Result<()> {
    let selector = format!("--field-selector=involvedObject.uid={}", world.get(object)?["metadata"]["uid"]);
    let format = "--output=jsonpath={range .items[*]}{.type} {.reason} {.message}{\"\\n\"}{end}";
    wait::until(&format!("{object} to get the Event {start}"), wait::PATIENCE, || {
        let events = world.kubectl(&["get", "events", &selector.replace('"', ""), format])?;
        ensure!(events.lines().any(|line| line.starts_with(start)) && !events.contains(SECRET), "it has:\n{events}");
        Ok(())
    })
}

pub fn columns_and_events_follow_a_route_that_breaks_and_recovers(world: &World) -> Result<()> {
    let route = "extendedhttproute/truth";
    let apply = |parents: Value, rules: Value| {
        let spec = json!({"parentRefs": parents, "rules": rules});
        world.cluster.apply(&object("nodeway.dev/v1alpha1", "ExtendedHTTPRoute", spec))
    };
    let parent = json!({"group": "", "kind": "Service", "name": "truth"});
    let rule = json!({"backendRefs": [{"name": "stable", "port": 80}]});
    let broken = json!({"matches": [{"headers": [{"name": "key", "type": "RegularExpression", "value": format!("({SECRET}")}]}]});
    world.cluster.apply(&object("v1", "Service", json!({"ports": [{"name": "http", "port": 80}]})))?;

    apply(json!([{"kind": "Service", "name": "truth"}]), json!([rule]))?;
    await_row(world, route, "False True InvalidKind")?;
    await_row(world, route, "kind Service needs `group: \"\"`")?;
    apply(json!([parent, {"name": "absent"}]), json!([rule]))?;
    await_row(world, route, "False True NoMatchingParent")?;
    await_condition(world, route, "/parents/0", ("Accepted", "True", "Accepted"))?;
    await_event(world, route, "Warning NoMatchingParent Accepted is False for Gateway absent")?;
    apply(json!([parent]), json!([rule, broken]))?;
    await_row(world, route, "False True PartiallyInvalid")?;
    await_event(world, route, "Warning UnsupportedValue PartiallyInvalid is True")?;
    apply(json!([parent]), json!([rule]))?;
    await_row(world, route, "truth True True")?;
    await_event(world, route, "Normal Accepted")?;

    let policy = "sessionpolicy/truth";
    let targets = json!([{"kind": "Service", "name": "truth"}]);
    let spec = json!({"targetRefs": targets, "persistence": {"name": "session"}});
    world.cluster.apply(&object("nodeway.dev/v1alpha1", "SessionPolicy", spec))?;
    await_row(world, policy, "session True")?;
    world.kubectl(&["delete", "service/truth"])?;
    await_row(world, policy, "session False TargetNotFound")?;
    await_event(world, policy, "Warning TargetNotFound")?;
    await_event(world, route, "Warning NoMatchingParent Accepted is False for Service truth")?;
    world.kubectl(&["delete", route, policy]).map(drop)
}

pub fn a_gateway_whose_class_is_gone_is_not_programmed(world: &World) -> Result<()> {
    let version = "gateway.networking.k8s.io/v1";
    let gateway = json!({
        "gatewayClassName": "truth",
        "infrastructure": {"annotations": {"nodeway.dev/service-type": "ClusterIP"}},
        "listeners": [{"name": "http", "protocol": "HTTP", "port": 80}],
    });
    world.cluster.apply(&object(version, "GatewayClass", json!({"controllerName": "nodeway.dev/router"})))?;
    world.cluster.apply(&object(version, "Gateway", gateway))?;
    world.cluster.apply(&object(version, "HTTPRoute", json!({"parentRefs": [{"name": "truth"}]})))?;
    await_condition(world, "gateway/truth", "", ("Programmed", "True", "Programmed"))?;
    await_condition(world, "httproute/truth", "/parents/0", ("Accepted", "True", "Accepted"))?;

    world.kubectl(&["delete", "gatewayclass/truth"])?;
    await_condition(world, "gateway/truth", "", ("Programmed", "False", "Pending"))?;
    await_event(world, "httproute/truth", "Warning NoMatchingParent Gateway truth is gone")?;
    world.kubectl(&["delete", "httproute/truth", "gateway/truth", "--cascade=foreground"]).map(drop)
}

/// To be called once an uninstall has returned. It does not wait: the statuses must be right by then.
pub fn check_nothing_says_programmed(world: &World) -> Result<()> {
    for object in ["gateway/edge", "httproute/edge", "extendedhttproute/web", "sessionpolicy/split"] {
        let status = world.get(object)?["status"].to_string();
        ensure!(!status.contains("\"True\"") && !status.contains("IPAddress"), "{object} still has {status}");
    }
    Ok(())
}
