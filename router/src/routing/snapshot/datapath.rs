//! The datapath's configuration. Each part keeps its `Arc` while it is unchanged, so it is cheap to compare.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;
use serde::{Deserialize, Serialize};

use super::bypass::BypassPolicies;
use crate::routing::EndpointSetId;

#[derive(Clone, Debug, Default)]
pub struct DatapathConfig {
    /// This node's pods that have not finished.
    pub pods: Arc<Vec<LocalPod>>,
    /// ClusterIP ports whose connections go to the proxy.
    pub routed: Arc<HashMap<SocketAddr, Callers>>,
    /// Every TCP port of the Services with source-IP affinity. The hook picks the pod where no route applies.
    pub pinned: Arc<HashMap<SocketAddr, EndpointSetId>>,
    pub policies: BypassPolicies,
}

/// The callers that a port's routes apply to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Callers {
    All,
    Namespaces(Box<[ArcStr]>),
}

impl Callers {
    pub(crate) fn includes(&self, namespace: &str) -> bool {
        match self {
            Self::All => true,
            Self::Namespaces(namespaces) => namespaces.iter().any(|each| **each == *namespace),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalPod {
    pub namespace: ArcStr,
    pub name: ArcStr,
    /// Absent in files that give none; no cgroup can then be found for the pod.
    pub uid: Option<ArcStr>,
    /// Empty until the kubelet reports them, which may be after the pod's first connection.
    pub addresses: Vec<IpAddr>,
    pub excluded: Option<Exclusion>,
    pub ports: DeclaredPorts,
}

impl LocalPod {
    pub fn is_same_but_for_ports(&self, other: &Self) -> bool {
        let Self { namespace, name, uid, addresses, excluded, ports: _ } = self;
        (namespace, name, uid, addresses, excluded)
            == (&other.namespace, &other.name, &other.uid, &other.addresses, &other.excluded)
    }
}

/// The ports that a pod declares, which the router's listeners in it must not take. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeclaredPorts {
    /// Those of its containers, probes and lifecycle hooks.
    pub own: Arc<[u16]>,
    /// The numeric `targetPort`s of all Services in its namespace.
    pub service_targets: Arc<[u16]>,
}

impl DeclaredPorts {
    pub fn contains(&self, port: u16) -> bool {
        self.own.binary_search(&port).is_ok() || self.service_targets.binary_search(&port).is_ok()
    }
}

/// Why a pod's manifest keeps it from being enrolled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exclusion {
    PodOptedOut,
    NamespaceOptedOut,
    HostNetwork,
    SandboxedRuntime,
    MeshSidecar,
}
