//! Pods: as callers that the datapath enrols, and as the endpoints of an XBackend in files.

use std::net::IpAddr;
use std::sync::Arc;

use arcstr::ArcStr;
use itertools::Itertools;

use super::drain::{self, DRAIN_LABEL, DrainLabel};
use super::schema::{Container, PodManifest, PodSpec};
use super::{At, Head, Labels, NodeId, ObjectKey, SliceEndpoint, values};
use crate::routing::snapshot::{Exclusion, PodId};

/// Containers that take over their pod's traffic themselves.
const MESH_SIDECARS: [&str; 5] = ["istio-proxy", "linkerd-proxy", "kuma-sidecar", "consul-dataplane", "envoy-sidecar"];
/// Words in the names of RuntimeClasses whose pods do not use the node's network stack.
const SANDBOXES: [&str; 5] = ["kata", "gvisor", "runsc", "firecracker", "sandbox"];

#[derive(Debug)]
pub struct Pod {
    /// Its uid in the API, which the API server assigns.
    pub uid: Option<ArcStr>,
    /// The uid in the name of its cgroup, which for a static pod is not that of its mirror in the API.
    pub cgroup_uid: Option<ArcStr>,
    pub labels: Labels,
    pub drain: Option<DrainLabel>,
    pub host_network: bool,
    pub node: NodeId,
    pub addresses: Box<[IpAddr]>,
    pub excluded: Option<Exclusion>,
    /// It has succeeded or failed, and its addresses may be another pod's by now.
    pub finished: bool,
    /// The ports that its containers, probes and lifecycle hooks declare, sorted.
    pub(crate) ports: Arc<[u16]>,
    serving: bool,
    terminating: bool,
}

impl Pod {
    pub fn id(&self, key: &ObjectKey) -> PodId {
        self.uid.as_deref().map_or_else(|| PodId::named(&format!("{}/{}", key.namespace, key.name)), PodId::named)
    }

    /// The entries that an EndpointSlice would have for this pod.
    pub fn endpoints<'a>(&'a self, key: &'a ObjectKey) -> impl Iterator<Item = SliceEndpoint> + 'a {
        self.addresses.iter().map(|address| SliceEndpoint {
            pod: self.id(key),
            name: Some(key.name.clone()),
            address: *address,
            ready: self.serving && !self.terminating,
            serving: self.serving,
            terminating: self.terminating,
            node: self.node,
            hints: None,
        })
    }
}

pub(super) fn convert(PodManifest { metadata, spec, status }: PodManifest, head: &Head, at: At<'_>) -> Pod {
    let labels = Labels::from(&head.metadata.labels);
    let ports = declared_ports(&spec);
    let mut containers =
        spec.containers.iter().chain(&spec.init_containers).filter_map(|container| container.name.as_deref());
    let ambient = metadata.annotations.ambient_redirection.as_deref() == Some("enabled");
    let excluded = if labels.opts_out() {
        Some(Exclusion::PodOptedOut)
    } else if spec.host_network {
        Some(Exclusion::HostNetwork)
    } else if spec.runtime_class_name.is_some_and(|class| SANDBOXES.iter().any(|word| class.contains(word))) {
        Some(Exclusion::SandboxedRuntime)
    } else {
        (ambient || containers.any(|name| MESH_SIDECARS.contains(&name))).then_some(Exclusion::MeshSidecar)
    };
    let (field, ips) = match status.pod_ips.is_empty() {
        true => ("podIP", Vec::from_iter(status.pod_ip)),
        false => ("podIPs", status.pod_ips.into_iter().map(|each| each.ip).collect()),
    };
    let addresses = ips.iter().filter(|ip| !ip.is_empty());
    let addresses: Box<[IpAddr]> =
        addresses.filter_map(|ip| at.field("status").field(field).accept(values::address(ip))).collect();
    let finished = matches!(status.phase.as_deref(), Some("Succeeded" | "Failed"));
    // A pod written by hand seldom has conditions.
    let ready = match status.conditions.iter().find(|condition| condition.r#type == "Ready") {
        Some(condition) => condition.status.eq_ignore_ascii_case("true"),
        None => status.phase.is_none_or(|phase| phase == "Running"),
    };
    // Anyone who can create a pod can write the annotation, but only the kubelet reports addresses, and it reports none
    // for a mirror of a static pod that it does not run.
    let mirror_of = metadata.annotations.mirror_of.filter(|uid| !addresses.is_empty() && is_whole_uid(uid));
    let uid: Option<ArcStr> = head.metadata.uid.as_deref().map(Into::into);
    Pod {
        cgroup_uid: mirror_of.map(Into::into).or_else(|| uid.clone()),
        drain: drain::convert(labels.get(DRAIN_LABEL), uid.as_deref(), at),
        host_network: spec.host_network,
        uid,
        labels,
        node: NodeId::new(spec.node_name.as_deref()),
        addresses,
        excluded,
        finished,
        ports,
        serving: ready && !finished,
        terminating: head.metadata.deletion_timestamp.is_some(),
    }
}

/// Whether this is a hash as the kubelet makes for a static pod, or a UUID. Other text, such as a part or another
/// spelling of a uid, could match the name of another pod's cgroup.
fn is_whole_uid(text: &str) -> bool {
    let lengths = || text.split('-').map(str::len);
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
        && (lengths().eq([32]) || lengths().eq([8, 4, 4, 4, 12]))
}

fn declared_ports(spec: &PodSpec) -> Arc<[u16]> {
    let containers = spec.containers.iter().chain(&spec.init_containers).chain(&spec.ephemeral_containers);
    containers.flat_map(ports_of).filter_map(|port| port.parse::<u16>().ok()).sorted_unstable().dedup().collect()
}

/// Each is a number, or the name of another of them.
fn ports_of(container: &Container) -> impl Iterator<Item = &String> {
    let Container { ports, startup_probe, readiness_probe, liveness_probe, lifecycle, .. } = container;
    let handlers = [startup_probe, readiness_probe, liveness_probe, &lifecycle.post_start, &lifecycle.pre_stop];
    let targets = handlers.into_iter().flat_map(|handler| [&handler.http_get, &handler.tcp_socket, &handler.grpc]);
    ports.iter().map(|port| &port.container_port).chain(targets.map(|target| &target.port)).flatten()
}
