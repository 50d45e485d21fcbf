//! Routers export spans in a cluster. The collector is a backend that answers every POST with 200.

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::operating::await_condition;
use super::world::{NAMESPACE, World};
use crate::cluster::gateway_api::{self, Channel, Release};
use crate::cluster::wait;

const GROUP: &str = "gateway.networking.x-k8s.io";

/// The chart's values that trace every request, to a collector that the routers must find by its name.
pub const VALUES: [&str; 3] = [
    "tracing.endpoint=http://stable.nodeway-e2e",
    "tracing.env[0].name=OTEL_TRACES_SAMPLER",
    "tracing.env[0].value=always_on",
];

/// Calls `send` until the first node's router has exported a span.
pub fn await_exported(world: &World, send: impl Fn() -> Result<()>) -> Result<()> {
    wait::until("a router to export spans", wait::PATIENCE, || {
        send()?;
        let metrics = world.metrics()?;
        let exported = metrics.lines().find_map(|line| line.strip_prefix("nodeway_spans_total{outcome=\"exported\"} "));
        ensure!(exported.context("there is no such metric")? != "0", "it has exported none");
        Ok(())
    })
}

pub fn a_policy_traces_its_gateway_once_its_crd_arrives(world: &World) -> Result<()> {
    let crd = gateway_api::crds(Release::V1_7, Channel::Experimental)?.join(format!("{GROUP}_xtelemetrypolicies.yaml"));
    world.cluster.install_crds(&[crd])?;
    for (collector, status, reason) in [("absent", "False", "BackendNotFound"), ("canary", "True", "ResolvedRefs")] {
        let policy = json!({
            "apiVersion": format!("{GROUP}/v1alpha1"),
            "kind": "XTelemetryPolicy",
            "metadata": {"name": "edge", "namespace": NAMESPACE},
            "spec": {
                "targetRefs": [{"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": "edge"}],
                "tracing": {
                    "mode": "Enabled",
                    "provider": {"backendRef": {"name": collector, "port": 80}},
                    "samplingRate": {"numerator": 100},
                },
            },
        });
        wait::until("XTelemetryPolicy to be served", wait::PATIENCE, || world.cluster.apply(&policy.to_string()))?;
        await_condition(world, "xtelemetrypolicy/edge", "/ancestors/0", ("ResolvedRefs", status, reason))?;
    }
    let outsiders = world.outsiders("http")?;
    await_exported(world, || outsiders.iter().try_for_each(|(host, url)| host.routed(url, "", 1).map(drop)))?;
    world.kubectl(&["delete", "xtelemetrypolicy/edge"])?;
    world.cluster.kubectl(&["delete", "crd", &format!("xtelemetrypolicies.{GROUP}")])?;
    world.await_connected()
}
