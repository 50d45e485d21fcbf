//! What the datapath tells `nodeway status` and the metrics.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use nodeway_ebpf::layout::Counter;
use serde::{Deserialize, Serialize};

use crate::routing::snapshot::{Exclusion, Reconnect};

/// The datapath's state. The counters are per node: they survive restarts, and routers that share the maps report the
/// same values.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    pub pods: Vec<PodReport>,
    /// Routers with a fresh lease: two during an upgrade.
    pub routers: usize,
    /// Connections that the hook redirected, by outcome.
    pub redirected: BTreeMap<String, u64>,
    /// Connections to a Service with routes or affinity that the hook did not redirect, by reason.
    pub bypassed: BTreeMap<String, u64>,
    /// Connections that were closed because their destination could not be recorded.
    pub lost: u64,
    /// Connections that the hook refused.
    pub refused: u64,
    /// The open connections that bypass this router's routes.
    pub unrouted: Vec<UnroutedPort>,
    pub affinity_evictions: u64,
    /// By name. `affinity` is the table of source-IP affinity.
    pub maps: BTreeMap<String, MapSize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapSize {
    pub entries: usize,
    pub capacity: usize,
}

/// The open connections to one routed port that bypass the router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnroutedPort {
    pub address: SocketAddr,
    pub connections: usize,
    pub reconnect: Reconnect,
}

/// Why the datapath does not work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fault {
    Stuck,
    NoCgroup,
    Detached,
}

impl Fault {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Stuck => "the datapath thread is not responding",
            Self::NoCgroup => "the pods' cgroup has been removed",
            Self::Detached => "the eBPF hooks are gone and cannot be attached again; the log says why",
        }
    }

    pub fn needs_restart(self) -> bool {
        self != Self::NoCgroup
    }
}

pub(super) const REDIRECTED: [(Counter, &str); 3] = [
    (Counter::Proxied, "proxied"),
    (Counter::AffinityKept, "affinity_kept"),
    (Counter::AffinityChosen, "affinity_chosen"),
];

pub(super) const BYPASSED: [(Counter, &str); 7] = [
    (Counter::NoRouter, "no_router"),
    (Counter::UnknownNamespace, "not_enrolled"),
    (Counter::Excluded, "excluded"),
    (Counter::NoListener, "no_listener"),
    (Counter::NoEndpoint, "no_endpoint"),
    (Counter::BoundToDevice, "bound_to_device"),
    (Counter::NoMemory, "no_memory"),
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodReport {
    pub namespace: String,
    pub name: String,
    pub addresses: Vec<IpAddr>,
    /// Absent for a pod that is enrolled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_enrolled: Option<Reason>,
}

/// Why a pod is not enrolled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Reason {
    #[error("its manifest has no metadata.uid, by which to find its cgroup")]
    NoUid,
    #[error("no cgroup is named after its uid")]
    NoCgroup,
    #[error("no process is in its cgroup")]
    NoProcess,
    #[error("its processes are hidden from the router, which needs hostPID: true")]
    NoHostPid,
    #[error("its processes are in the node's or the router's own network namespace")]
    NodeNamespace,
    #[error("its network namespace is another pod's")]
    SharedNamespace,
    #[error("its network namespace does not hold its IP address")]
    AddressNotFound,
    #[error("its loopback interface is down")]
    LoopbackDown,
    #[error("{0}")]
    Failed(String),
    #[error("{}", describe(*.0))]
    #[serde(untagged)]
    Excluded(Exclusion),
}

impl Reason {
    /// Whether an operator needs to act. False for opt-outs, and for the states that every starting pod passes through.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::NoHostPid | Self::SharedNamespace | Self::Failed(_))
    }
}

fn describe(exclusion: Exclusion) -> &'static str {
    match exclusion {
        Exclusion::PodOptedOut => "it has the label nodeway.dev/intercept: \"false\"",
        Exclusion::NamespaceOptedOut => "its namespace has the label nodeway.dev/intercept: \"false\"",
        Exclusion::HostNetwork => "it uses the host's network",
        Exclusion::SandboxedRuntime => "it runs in a sandboxed runtime",
        Exclusion::MeshSidecar => "it has a service mesh's sidecar",
    }
}

impl From<io::Error> for Reason {
    fn from(error: io::Error) -> Self {
        let hint = match error.kind() {
            io::ErrorKind::PermissionDenied => "; an AppArmor or SELinux policy may be confining the router",
            _ => "",
        };
        Self::Failed(format!("setting up in its network namespace failed: {error}{hint}"))
    }
}
