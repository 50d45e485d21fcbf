//! Services and their EndpointSlices.

use std::net::IpAddr;
use std::time::Duration;

use arcstr::ArcStr;
use xxhash_rust::xxh3::xxh3_64;

use super::names::shared;
use super::port_protocol::PortProtocol;
use super::schema::{
    EndpointSpec, HintSpec, ServiceManifest, ServicePortSpec, SessionAffinity, SliceManifest, TrafficPolicy, Transport,
};
use super::{Annotated, At, Head, Kind, LaneLabels, ObjectKey, lanes, values};
use crate::routing::snapshot::{PodId, Protocol};

pub(super) const DEFAULT_AFFINITY_TIMEOUT: Duration = Duration::from_secs(10_800);
const SERVICE_NAME_LABEL: &str = "kubernetes.io/service-name";
pub const GATEWAY_NAME_LABEL: &str = "gateway.networking.k8s.io/gateway-name";
/// The label, and its value, on what the router makes in a cluster.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "nodeway";

#[derive(Clone, Debug)]
pub struct Service {
    pub r#type: ServiceType,
    pub cluster_ips: Box<[IpAddr]>,
    /// The TCP ones.
    pub ports: Box<[Port]>,
    pub client_ip: Option<Duration>,
    pub local_only: bool,
    /// Set on a Service that was made for a Gateway or an XBackend.
    pub owner: Option<Box<Owner>>,
    pub lane: Option<Box<LaneLabels>>,
    pub annotated: Annotated,
}

impl Service {
    /// An ExternalName Service has no endpoints, whatever ports it lists.
    pub(crate) fn ports_with_endpoints(&self) -> &[Port] {
        if self.r#type == ServiceType::ExternalName { &[] } else { &self.ports }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServiceType {
    Virtual,
    Headless,
    ExternalName,
}

#[derive(Clone, Debug)]
pub struct Owner {
    pub key: ObjectKey,
    pub uid: Option<Box<str>>,
    /// Where clients reach the Service: its load balancer's addresses or hostnames if it is to have one, else its ClusterIPs.
    pub addresses: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Port {
    /// Empty if it has none.
    pub name: ArcStr,
    pub number: u16,
    /// `None` if the target is given by name.
    pub target: Option<u16>,
    /// `None` if its `appProtocol` asks for TLS, for which a backend needs a BackendTLSPolicy.
    pub protocol: Option<Protocol>,
    /// It counts as plain HTTP: its `appProtocol`, or else its name, says so, or it is the Service's only port and
    /// neither names another protocol.
    pub says_http: bool,
}

#[derive(Debug)]
pub struct EndpointSlice {
    /// The Service that it belongs to.
    pub service: Option<ObjectKey>,
    /// The TCP ones, by the name of the Service's port.
    pub ports: Box<[(ArcStr, u16)]>,
    pub endpoints: Box<[SliceEndpoint]>,
}

impl EndpointSlice {
    pub fn serving(&self) -> impl Iterator<Item = &SliceEndpoint> {
        self.endpoints.iter().filter(|endpoint| endpoint.serving)
    }

    pub fn has_hints(&self) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.hints.is_some())
    }
}

#[derive(Clone, Debug)]
pub struct SliceEndpoint {
    pub pod: PodId,
    pub name: Option<ArcStr>,
    pub address: IpAddr,
    pub ready: bool,
    /// It takes requests: it is ready, or it is terminating and still answers.
    pub serving: bool,
    pub terminating: bool,
    pub node: NodeId,
    pub hints: Option<Box<Hints>>,
}

/// A hash of a node's name. That is enough to tell this node from others, and every endpoint in the cluster has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeId(u64);

impl NodeId {
    /// For a pod or an endpoint that names no node.
    pub const NONE: Self = Self(0);

    pub fn new(name: Option<&str>) -> Self {
        name.map_or(Self::NONE, |name| Self(xxh3_64(name.as_bytes())))
    }
}

/// The nodes and zones whose callers should prefer an endpoint.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    pub nodes: Box<[Box<str>]>,
    pub zones: Box<[Box<str>]>,
}

pub(super) fn convert(ServiceManifest { metadata, spec, status }: ServiceManifest, head: &Head, at: At<'_>) -> Service {
    let (field, mut ips) = match spec.cluster_ips.is_empty() {
        true => ("clusterIP", Vec::from_iter(spec.cluster_ip)),
        false => ("clusterIPs", spec.cluster_ips),
    };
    let r#type = match spec.r#type.as_deref() {
        Some("ExternalName") => ServiceType::ExternalName,
        _ if ips.iter().any(|ip| ip == "None") => ServiceType::Headless,
        _ => ServiceType::Virtual,
    };
    ips.retain(|ip| !ip.is_empty() && ip != "None");
    let cluster_ips = ips.iter().filter_map(|ip| at.field("spec").field(field).accept(values::address(ip))).collect();
    let tcp_ports = spec.ports.iter().filter(|port| is_tcp(port.protocol)).count();
    let mut numbers = ahash::HashSet::default();
    let ports = at.field("spec").field("ports").each(spec.ports, |spec, at| {
        at.field("port").accept(values::port(spec.port))?;
        if !is_tcp(spec.protocol) {
            return None;
        }
        if !numbers.insert(spec.port) {
            at.field("port").error("is listed twice; keep one");
        }
        Some(port(spec, tcp_ports == 1))
    });
    let owner = metadata.owner_references.into_iter().find_map(|owner| {
        let kind = Kind::find(owner.api_version.split('/').next()?, &owner.kind)?;
        let labels = &head.metadata.labels;
        // After a change of class, the former controller's Service has the same owner and name label as ours.
        let ours = labels.get(MANAGED_BY).is_some_and(|manager| manager == MANAGER)
            && (kind == Kind::XBackend || (kind == Kind::Gateway && labels.contains_key(GATEWAY_NAME_LABEL)));
        ours.then(|| (head.key.sibling(kind, owner.name), owner.uid))
    });
    let addresses = match spec.r#type.as_deref() {
        Some("LoadBalancer") => {
            status.load_balancer.ingress.into_iter().filter_map(|each| each.ip.or(each.hostname)).collect()
        }
        _ => ips,
    };
    let timeout = spec.session_affinity_config.client_ip.timeout_seconds.filter(|seconds| *seconds > 0);
    let timeout = timeout.map_or(DEFAULT_AFFINITY_TIMEOUT, |seconds| Duration::from_secs(seconds.into()));
    Service {
        r#type,
        cluster_ips,
        ports: ports.into(),
        client_ip: (spec.session_affinity == Some(SessionAffinity::ClientIP)).then_some(timeout),
        local_only: spec.internal_traffic_policy == Some(TrafficPolicy::Local),
        owner: owner.map(|(key, uid)| Box::new(Owner { key, uid: uid.map(Into::into), addresses })),
        lane: lanes::labels(head, at),
        annotated: Annotated::convert(metadata.annotations, head, at.field("metadata")),
    }
}

fn is_tcp(transport: Option<Transport>) -> bool {
    transport.is_none_or(|transport| transport == Transport::Tcp)
}

/// `only` is whether the Service has no other TCP port.
fn port(spec: ServicePortSpec, only: bool) -> Port {
    let name = spec.name.unwrap_or_default();
    let (protocol, says_http) = match PortProtocol::of(spec.app_protocol.as_deref(), &name) {
        PortProtocol::Http(version) => (Some(version), true),
        PortProtocol::Tls => (None, false),
        PortProtocol::Other => (Some(Protocol::Unstated), false),
        PortProtocol::Unknown => (Some(Protocol::Unstated), only),
    };
    Port {
        name: shared(&name),
        number: spec.port,
        target: spec.target_port.map_or(Some(spec.port), |target| target.parse().ok()),
        protocol,
        says_http,
    }
}

pub(super) fn slice(manifest: SliceManifest, head: &Head, at: At<'_>) -> EndpointSlice {
    let service =
        head.metadata.labels.get(SERVICE_NAME_LABEL).map(|name| head.key.sibling(Kind::Service, shared(name)));
    if service.is_none() {
        let message = format!("the slice belongs to no Service; add the label {SERVICE_NAME_LABEL}");
        at.field("metadata").field("labels").warn(message);
    }
    let ports = manifest.ports.into_iter().filter(|port| is_tcp(port.protocol));
    let ports = ports.filter_map(|port| Some((shared(&port.name.unwrap_or_default()), port.port?))).collect();
    let specs = if manifest.address_type.as_deref() == Some("FQDN") { Vec::new() } else { manifest.endpoints };
    let endpoints = at.field("endpoints").each(specs, |spec, at| endpoint(spec, head, at));
    EndpointSlice { service, ports, endpoints: endpoints.into() }
}

fn endpoint(spec: EndpointSpec, head: &Head, at: At<'_>) -> Option<SliceEndpoint> {
    // Kubernetes gives no meaning to any address but the first.
    let address = at.field("addresses").accept(values::address(spec.addresses.first()?))?;
    // With `publishNotReadyAddresses`, even a terminating endpoint says that it is ready.
    let terminating = spec.conditions.terminating;
    let ready = spec.conditions.ready.unwrap_or(!terminating);
    let serving = ready || (terminating && spec.conditions.serving.unwrap_or(true));
    let target = spec.target_ref;
    let namespace = target.namespace.as_deref().unwrap_or(&head.key.namespace);
    let pod = match (target.uid.as_deref().filter(|uid| !uid.is_empty()), &target.name) {
        (Some(uid), _) => PodId::named(uid),
        (None, Some(name)) => PodId::named(&format!("{namespace}/{name}")),
        (None, None) => PodId::at(address),
    };
    let name = target.name.map(Into::into);
    let node = NodeId::new(spec.node_name.as_deref());
    let names = |hints: Vec<HintSpec>| hints.into_iter().map(|hint| hint.name.into()).collect();
    let hints = Hints { nodes: names(spec.hints.for_nodes), zones: names(spec.hints.for_zones) };
    let hints = (!hints.nodes.is_empty() || !hints.zones.is_empty()).then(|| Box::new(hints));
    Some(SliceEndpoint { pod, name, address, ready, serving, terminating, node, hints })
}
