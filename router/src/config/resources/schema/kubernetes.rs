//! Metadata, and those fields of Kubernetes' own kinds that the router uses.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

/// The top level of a custom resource.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    _api_version: IgnoredAny,
    _kind: IgnoredAny,
    _metadata: IgnoredAny,
    _spec: IgnoredAny,
    _status: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub namespace: Option<String>,
    pub uid: Option<String>,
    pub generation: Option<i64>,
    pub creation_timestamp: Option<String>,
    pub deletion_timestamp: Option<String>,
    pub labels: BTreeMap<String, String>,
    _annotations: IgnoredAny,
    _deletion_grace_period_seconds: IgnoredAny,
    _finalizers: IgnoredAny,
    _generate_name: IgnoredAny,
    _managed_fields: IgnoredAny,
    _owner_references: IgnoredAny,
    _resource_version: IgnoredAny,
    _self_link: IgnoredAny,
}

#[derive(Deserialize)]
pub struct ServiceManifest {
    pub metadata: ServiceMetadata,
    pub spec: ServiceSpec,
    pub status: ServiceStatus,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceMetadata {
    pub annotations: ServiceAnnotations,
    pub owner_references: Vec<OwnerReference>,
}

#[derive(Deserialize)]
pub struct ServiceAnnotations {
    #[serde(rename = "nodeway.dev/reconnect")]
    pub reconnect: Option<String>,
    #[serde(rename = "nodeway.dev/when-down")]
    pub when_down: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OwnerReference {
    pub api_version: String,
    pub kind: String,
    pub name: String,
    pub uid: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSpec {
    pub r#type: Option<String>,
    #[serde(rename = "clusterIP")]
    pub cluster_ip: Option<String>,
    #[serde(rename = "clusterIPs")]
    pub cluster_ips: Vec<String>,
    pub ports: Vec<ServicePortSpec>,
    pub session_affinity: Option<SessionAffinity>,
    pub session_affinity_config: SessionAffinityConfig,
    pub internal_traffic_policy: Option<TrafficPolicy>,
}

#[derive(PartialEq, Eq, Deserialize)]
pub enum SessionAffinity {
    None,
    ClientIP,
}

#[derive(PartialEq, Eq, Deserialize)]
pub enum TrafficPolicy {
    Cluster,
    Local,
}

#[derive(Deserialize)]
pub struct SessionAffinityConfig {
    #[serde(rename = "clientIP")]
    pub client_ip: ClientIpConfig,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientIpConfig {
    pub timeout_seconds: Option<u32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServicePortSpec {
    pub name: Option<String>,
    pub port: u16,
    /// A number or a name.
    pub target_port: Option<String>,
    pub protocol: Option<Transport>,
    pub app_protocol: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Transport {
    Tcp,
    Udp,
    Sctp,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceStatus {
    pub load_balancer: LoadBalancerStatus,
}

#[derive(Deserialize)]
pub struct LoadBalancerStatus {
    pub ingress: Vec<LoadBalancerIngress>,
}

#[derive(Deserialize)]
pub struct LoadBalancerIngress {
    pub ip: Option<String>,
    pub hostname: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SliceManifest {
    pub address_type: Option<String>,
    pub ports: Vec<SlicePortSpec>,
    pub endpoints: Vec<EndpointSpec>,
}

#[derive(Deserialize)]
pub struct SlicePortSpec {
    pub name: Option<String>,
    pub port: Option<u16>,
    pub protocol: Option<Transport>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EndpointSpec {
    pub addresses: Vec<String>,
    pub conditions: EndpointConditions,
    pub node_name: Option<String>,
    pub target_ref: EndpointTarget,
    pub hints: HintsSpec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HintsSpec {
    pub for_nodes: Vec<HintSpec>,
    pub for_zones: Vec<HintSpec>,
}

#[derive(Deserialize)]
pub struct HintSpec {
    pub name: String,
}

#[derive(Deserialize)]
pub struct EndpointConditions {
    pub ready: Option<bool>,
    pub serving: Option<bool>,
    pub terminating: bool,
}

#[derive(Deserialize)]
pub struct EndpointTarget {
    pub namespace: Option<String>,
    pub name: Option<String>,
    pub uid: Option<String>,
}

#[derive(Deserialize)]
pub struct PodManifest {
    pub metadata: PodMetadata,
    pub spec: PodSpec,
    pub status: PodStatus,
}

#[derive(Deserialize)]
pub struct PodMetadata {
    pub annotations: PodAnnotations,
}

#[derive(Deserialize)]
pub struct PodAnnotations {
    #[serde(rename = "ambient.istio.io/redirection")]
    pub ambient_redirection: Option<String>,
    #[serde(rename = "kubernetes.io/config.mirror")]
    pub mirror_of: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodSpec {
    pub node_name: Option<String>,
    pub host_network: bool,
    pub runtime_class_name: Option<String>,
    pub containers: Vec<Container>,
    pub init_containers: Vec<Container>,
    pub ephemeral_containers: Vec<Container>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Container {
    pub name: Option<String>,
    pub ports: Vec<ContainerPort>,
    pub startup_probe: Handler,
    pub readiness_probe: Handler,
    pub liveness_probe: Handler,
    pub lifecycle: Lifecycle,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ContainerPort {
    /// Read as text, so that a bad number does not keep the pod from being enrolled.
    pub container_port: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lifecycle {
    pub post_start: Handler,
    pub pre_stop: Handler,
}

/// The action of a probe or a lifecycle hook.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Handler {
    pub http_get: HandlerTarget,
    pub tcp_socket: HandlerTarget,
    pub grpc: HandlerTarget,
}

#[derive(Deserialize)]
pub struct HandlerTarget {
    /// A number, or the name of a container's port.
    pub port: Option<String>,
}

#[derive(Deserialize)]
pub struct PodStatus {
    pub phase: Option<String>,
    #[serde(rename = "podIP")]
    pub pod_ip: Option<String>,
    #[serde(rename = "podIPs")]
    pub pod_ips: Vec<PodIp>,
    pub conditions: Vec<PodCondition>,
}

#[derive(Deserialize)]
pub struct PodIp {
    pub ip: String,
}

#[derive(Deserialize)]
pub struct PodCondition {
    pub r#type: String,
    pub status: String,
}

#[derive(Deserialize)]
pub struct MetadataOnly {}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SecretManifest {
    pub data: TlsData,
    pub string_data: TlsData,
}

#[derive(Deserialize)]
pub struct TlsData {
    #[serde(rename = "tls.crt")]
    pub certificate: Option<String>,
    #[serde(rename = "tls.key")]
    pub key: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ConfigMapManifest {
    pub data: AuthorityData,
    pub binary_data: AuthorityData,
}

#[derive(Deserialize)]
pub struct AuthorityData {
    #[serde(rename = "ca.crt")]
    pub authorities: Option<String>,
}
