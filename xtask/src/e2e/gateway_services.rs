//! The Service and the EndpointSlices that are made for a Gateway.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::agent::only_pod;
use super::disruption::under_load;
use super::operating::await_condition;
use super::world::{self, NAMESPACE, World};
use crate::cluster::wait;

const CLASS: &str = "example.com/balancer";

pub fn slices(world: &World, service: &str) -> Result<Vec<Value>> {
    let selector = format!("--selector=kubernetes.io/service-name={service}");
    let mut list: Value =
        serde_json::from_str(&world.kubectl(&["get", "endpointslices", &selector, "--output=json"])?)?;
    Ok(serde_json::from_value(list["items"].take())?)
}

/// Applies the Gateway `spare`, and waits for a Service that it owns and that leads to every router.
fn apply_gateway(world: &World) -> Result<Value> {
    let infrastructure = json!({"labels": {"team": "shop"}, "annotations": {"nodeway.dev/load-balancer-class": CLASS}});
    let listeners = json!([{"name": "http", "protocol": "HTTP", "port": 80}]);
    let gateway = json!({
        "apiVersion": "gateway.networking.k8s.io/v1",
        "kind": "Gateway",
        "metadata": {"name": "spare", "namespace": NAMESPACE},
        "spec": {"gatewayClassName": "nodeway", "infrastructure": infrastructure, "listeners": listeners},
    });
    world.cluster.apply(&gateway.to_string())?;
    let (gateway, routers) = (world.get("gateway/spare")?, world.routers()?.len());
    wait::until("the Gateway's Service", wait::PATIENCE, || {
        let (service, slices) = (world.get("service/spare-nodeway")?, slices(world, "spare-nodeway")?);
        ensure!(service["spec"]["loadBalancerClass"] == CLASS, "{service}");
        let has_all = |slice: &Value| slice["endpoints"].as_array().map(Vec::len) == Some(routers);
        let families = service["spec"]["ipFamilies"].as_array().map(Vec::len);
        ensure!(Some(slices.len()) == families && slices.iter().all(has_all), "{slices:?}");
        for (made, owner) in [(&service, &gateway), (&slices[0], &service)] {
            let metadata = &made["metadata"];
            ensure!(metadata["ownerReferences"][0]["uid"] == owner["metadata"]["uid"], "{metadata}");
            for (label, value) in [
                ("team", "shop"),
                ("app.kubernetes.io/managed-by", "nodeway"),
                ("gateway.networking.k8s.io/gateway-name", "spare"),
                ("gateway.networking.k8s.io/gateway-class-name", "nodeway"),
            ] {
                ensure!(metadata["labels"][label] == value, "{metadata}");
            }
        }
        Ok(service["metadata"]["uid"].clone())
    })
}

fn await_no_slices(world: &World) -> Result<()> {
    wait::until("the slices to go", wait::PATIENCE, || {
        ensure!(slices(world, "spare-nodeway")?.is_empty(), "they are there");
        Ok(())
    })
}

pub fn a_service_follows_its_gateway_through_each_kind_of_deletion(world: &World) -> Result<()> {
    let first = apply_gateway(world)?;
    world.kubectl(&["delete", "gateway/spare", "--cascade=orphan", "--timeout=2m"])?;
    await_no_slices(world)?;
    ensure!(apply_gateway(world)? == first, "the orphaned Service was not adopted");

    world.kubectl(&["delete", "service/spare-nodeway", "--cascade=orphan", "--timeout=2m"])?;
    ensure!(apply_gateway(world)? != first, "the Service was not deleted");

    // A finalizer keeps the Gateway in sight after the garbage collector has deleted its Service.
    let finalizers = |list: Value| {
        let patch = json!({"metadata": {"finalizers": list}}).to_string();
        world.kubectl(&["patch", "gateway/spare", "--type=merge", "--patch", &patch])
    };
    finalizers(json!(["example.com/hold"]))?;
    world.kubectl(&["delete", "gateway/spare", "--cascade=foreground", "--wait=false"])?;
    wait::until("foreground deletion to finish", wait::PATIENCE, || {
        let left = &world.get("gateway/spare")?["metadata"]["finalizers"];
        ensure!(*left == json!(["example.com/hold"]), "it waits for {left}");
        Ok(())
    })?;
    await_no_slices(world)?;
    let services = world.kubectl(&["get", "services", "--output=name"])?;
    ensure!(!services.contains("spare"), "a Gateway that is being deleted has a Service:\n{services}");
    finalizers(json!([])).map(drop)
}

pub fn a_contested_target_port_stays_with_its_gateway(world: &World) -> Result<()> {
    let target = |name: &str| anyhow::Ok(world.get(name)?["spec"]["ports"][0]["targetPort"].take());
    apply_gateway(world)?;
    let (held, own) = (target("service/edge-nodeway")?, target("service/spare-nodeway")?);
    under_load(world, "http", || {
        let patch = json!([{"op": "replace", "path": "/spec/ports/0/targetPort", "value": held}]);
        world.kubectl(&["patch", "service/spare-nodeway", "--type=json", "--patch", &patch.to_string()])?;
        wait::until("the Service to be corrected", wait::PATIENCE, || {
            ensure!(target("service/spare-nodeway")? == own, "it is not");
            Ok(())
        })?;
        await_condition(world, "gateway/spare", "/listeners/0", ("Programmed", "True", "Programmed"))
    })?;
    ensure!(target("service/edge-nodeway")? == held, "the holder lost its port");
    world.kubectl(&["delete", "gateway/spare"])?;
    await_no_slices(world)
}

/// The routers watch a Gateway's slices only while a route needs them.
pub fn a_route_can_lead_to_a_gateways_service(world: &World) -> Result<()> {
    let await_unrouted = |wanted: bool| {
        wait::until("the slices' label", wait::PATIENCE, || {
            let slices = slices(world, "edge-nodeway")?;
            let fits = |slice: &Value| slice["metadata"]["labels"]["nodeway.dev/unrouted"].is_string() == wanted;
            ensure!(!slices.is_empty() && slices.iter().all(fits), "{slices:?}");
            Ok(())
        })
    };
    await_unrouted(true)?;
    world.cluster.apply(&world::route("restart", json!({"name": "edge-nodeway", "port": 80})))?;
    await_unrouted(false)?;
    world.await_routed(&["http://restart/"])?;
    world.kubectl(&["delete", "httproute/restart"])?;
    await_unrouted(true)
}

pub fn stream_routes_get_their_statuses_and_a_port_of_the_service(world: &World) -> Result<()> {
    let apply = |kind: &str, spec: Value| {
        let metadata = json!({"name": "spare", "namespace": NAMESPACE});
        let object =
            json!({"apiVersion": "gateway.networking.k8s.io/v1", "kind": kind, "metadata": metadata, "spec": spec});
        world.cluster.apply(&object.to_string())
    };
    let listeners = json!([
        {"name": "tcp", "protocol": "TCP", "port": 9000},
        {"name": "tls", "protocol": "TLS", "port": 9443, "tls": {"mode": "Passthrough"}},
    ]);
    let infrastructure = json!({"annotations": {"nodeway.dev/service-type": "ClusterIP"}});
    apply("Gateway", json!({"gatewayClassName": "nodeway", "infrastructure": infrastructure, "listeners": listeners}))?;
    let (parents, rules) = (json!([{"name": "spare"}]), json!([{"backendRefs": [{"name": "stable", "port": 80}]}]));
    apply("TCPRoute", json!({"parentRefs": parents, "rules": rules}))?;
    apply("TLSRoute", json!({"parentRefs": parents, "hostnames": ["shop.test"], "rules": rules}))?;
    for (route, listener) in [("tcproute/spare", "/listeners/0"), ("tlsroute/spare", "/listeners/1")] {
        await_condition(world, route, "/parents/0", ("Accepted", "True", "Accepted"))?;
        await_condition(world, "gateway/spare", listener, ("Programmed", "True", "Programmed"))?;
    }
    wait::until("the TCPRoute to carry a request", wait::PATIENCE, || {
        let service = world.get("service/spare-nodeway")?;
        let url = world::url(service["spec"]["clusterIP"].as_str().unwrap_or_default(), 9000, "/")?;
        let replies = world.clients[0].send(&url, "", 1)?;
        ensure!(only_pod(&replies)?.starts_with("stable"), "another pod answered");
        Ok(())
    })?;
    world.kubectl(&["delete", "tcproute/spare", "tlsroute/spare", "gateway/spare"])?;
    await_no_slices(world)
}
