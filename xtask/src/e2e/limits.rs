//! What Nodeway writes for objects that are as large as the API allows. The API server is the judge of each limit.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::gateway_services::slices;
use super::operating::await_condition;
use super::statuses::await_event;
use super::world::{NAMESPACE, World};
use crate::cluster::wait;

const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
const LABEL: &str = "limits";
const POLICY: &str = "nodeway.dev/external-traffic-policy";

/// A name of 253 characters. It starts with a digit, and has dots where a label or a generated name is cut.
fn longest(number: usize) -> String {
    format!("{number:057}.aaaa.{}", "b".repeat(190))
}

fn apply(world: &World, version: &str, kind: &str, name: &str, spec: Value) -> Result<String> {
    let metadata = json!({"name": name, "namespace": NAMESPACE, "labels": {LABEL: "all"}});
    world
        .cluster
        .apply(&json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}).to_string())?;
    Ok(format!("{}/{name}", kind.to_lowercase()))
}

fn patch_status(world: &World, object: &str, status: Value) -> Result<()> {
    let patch = json!({"status": status}).to_string();
    world.kubectl(&["patch", object, "--subresource=status", "--type=merge", "--patch", &patch]).map(drop)
}

fn foreign_condition(number: usize) -> Value {
    let (kind, time) = (format!("example.com/C{number}"), "2026-01-01T00:00:00Z");
    json!({"type": kind, "status": "True", "reason": "Theirs", "message": "", "lastTransitionTime": time})
}

fn length(list: &Value) -> usize {
    list.as_array().map_or(0, Vec::len)
}

fn delete_all(world: &World, kinds: &str) -> Result<()> {
    world.kubectl(&["delete", kinds, "--selector", LABEL, "--cascade=foreground"]).map(drop)
}

fn largest_gateway(policy: &str) -> Value {
    let key = |number: usize| format!("{}/{number:063}", "a".repeat(252));
    let labels: Value = (0..8).map(|number| (key(number), "v".repeat(63))).collect();
    let mut annotations: Value = (0..14).map(|number| (key(number), "v".repeat(4096))).collect();
    // No load balancer takes this class, so the test can say what addresses there are.
    annotations["nodeway.dev/load-balancer-class"] = "example.com/none".into();
    annotations[POLICY] = policy.into();
    let listener = |number| json!({"name": longest(number), "protocol": "HTTP", "port": 65535 - number});
    json!({
        "gatewayClassName": longest(0),
        "addresses": [{"value": "192.0.2.20"}],
        "infrastructure": {"labels": labels, "annotations": annotations},
        "listeners": Value::from_iter((0..64).map(listener)),
    })
}

pub fn a_gateway_at_every_limit_gets_its_service_and_its_status(world: &World) -> Result<()> {
    let name = longest(0);
    let class = apply(world, GATEWAY_API, "GatewayClass", &name, json!({"controllerName": "nodeway.dev/router"}))?;
    await_condition(world, &class, "", ("Accepted", "True", "Accepted"))?;
    let gateway = apply(world, GATEWAY_API, "Gateway", &name, largest_gateway("Local"))?;
    let selector = format!("--selector=gateway.networking.k8s.io/gateway-name={}", &name[..62]);
    let service = wait::until("the Gateway's Service and its slices", wait::PATIENCE, || {
        let service = world.kubectl(&["get", "services", &selector, "--output=name"])?;
        let slices = slices(world, service.strip_prefix("service/").context("there is no Service")?)?;
        ensure!(slices.first().is_some_and(|slice| length(&slice["ports"]) == 64), "no slice has all the ports");
        Ok(service)
    })?;

    let ingress = Value::from_iter((1..=20).map(|number| json!({"ip": format!("192.0.2.{number}")})));
    patch_status(world, &service, json!({"loadBalancer": {"ingress": ingress}}))?;
    await_condition(world, &gateway, "", ("Programmed", "True", "Programmed"))?;
    let status = &world.get(&gateway)?["status"];
    let addresses = &status["addresses"];
    ensure!(length(addresses) == 16 && addresses[0]["value"] == "192.0.2.20", "it has {addresses}");
    ensure!(length(&status["listeners"]) == 64, "some listeners have no status");

    patch_status(world, &gateway, json!({"conditions": Value::from_iter((0..6).map(foreign_condition))}))?;
    apply(world, GATEWAY_API, "Gateway", &name, largest_gateway("Cluster"))?;
    await_condition(world, &gateway, "", ("Programmed", "True", "Programmed"))?;
    ensure!(length(&world.get(&gateway)?["status"]["conditions"]) == 8, "the conditions of others are gone");
    wait::until("the Service's policy to change", wait::PATIENCE, || {
        let policy = world.get(&service)?["spec"]["externalTrafficPolicy"].take();
        ensure!(policy == "Cluster", "it is {policy}");
        Ok(())
    })?;
    delete_all(world, "gateways,gatewayclasses")
}

pub fn a_status_that_others_have_nearly_filled_takes_what_fits(world: &World) -> Result<()> {
    let name = longest(0);
    let parent = |number| json!({"group": "", "kind": "Service", "name": longest(number)});
    let backends = Value::from_iter((0..16).map(|number| json!({"name": longest(number), "port": 80})));
    let rules = vec![json!({"backendRefs": backends}); 16];
    let spec = json!({"parentRefs": Value::from_iter((0..32).map(parent)), "rules": rules});
    let route = apply(world, GATEWAY_API, "HTTPRoute", &name, spec)?;
    await_condition(world, &route, "/parents/31", ("ResolvedRefs", "False", "BackendNotFound"))?;
    await_event(world, &route, "Warning NoMatchingParent")?;
    check_sharing(world, &route, "parent", 32)?;

    // The last parent is in a namespace that no status of Gateway API may name.
    let parents = [("limits-a", NAMESPACE), ("limits-b", NAMESPACE), ("a", "No_Such")]
        .map(|(name, namespace)| json!({"group": "", "kind": "Service", "name": name, "namespace": namespace}));
    let rule = json!({"backendRefs": [{"name": "limits", "port": 80}]});
    for service in ["limits", "limits-a", "limits-b"] {
        apply(world, "v1", "Service", service, json!({"ports": [{"name": "http", "port": 80}]}))?;
    }
    apply(world, "nodeway.dev/v1alpha1", "ExtendedHTTPRoute", &name, json!({"parentRefs": parents, "rules": [rule]}))?;
    let spec = json!({
        "targetRefs": [{"group": "", "kind": "Service", "name": "limits"}],
        "validation": {"hostname": "limits.test", "wellKnownCACertificates": "System"},
    });
    let policy = apply(world, GATEWAY_API, "BackendTLSPolicy", &name, spec)?;
    await_condition(world, &policy, "/ancestors/1", ("Accepted", "True", "Accepted"))?;
    check_sharing(world, &policy, "ancestor", 16)?;
    delete_all(world, "httproutes,extendedhttproutes,backendtlspolicies,services")
}

/// Another controller replaces a list of the status with its own entries, and leaves room for one. Then it leaves.
fn check_sharing(world: &World, object: &str, entry: &str, limit: usize) -> Result<()> {
    let (list, reference) = (format!("{entry}s"), format!("{entry}Ref"));
    let await_entries = |theirs: usize, ours: usize| {
        wait::until(&format!("{theirs} {list} of others and {ours} of ours"), wait::PATIENCE, || {
            let status = world.get(object)?["status"].take();
            let entries = status[&list].as_array().context("there is no list")?;
            let found = entries.iter().filter(|it| it["controllerName"] == "nodeway.dev/router").count();
            ensure!((entries.len() - found, found) == (theirs, ours), "{found} of {} are ours", entries.len());
            Ok(())
        })
    };
    let all_of_ours = length(&world.get(object)?["status"][&list]);
    let theirs = (1..limit).map(|number| {
        let parent = json!({"name": format!("theirs-{number}")});
        json!({&reference: parent, "controllerName": "example.com/other", "conditions": [foreign_condition(0)]})
    });
    patch_status(world, object, json!({&list: Value::from_iter(theirs)}))?;
    await_entries(limit - 1, 1)?;
    // Our own entry stays as it is, so only the room has changed.
    let kept = world.get(object)?["status"][&list][limit - 1].take();
    patch_status(world, object, json!({&list: [kept]}))?;
    await_entries(0, all_of_ours)
}
