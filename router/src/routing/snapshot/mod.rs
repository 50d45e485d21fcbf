//! The compiled configuration that requests are served from. A snapshot is immutable and is replaced atomically. It
//! shares unchanged parts with the previous one.

mod bypass;
mod datapath;
mod edge;
mod endpoints;
mod presence;
mod tracing;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;
pub use bypass::{BypassPolicies, BypassPolicy, Reconnect, WhenDown};
pub use datapath::*;
pub use edge::*;
pub use endpoints::*;

pub use self::tracing::{AttributeSource, Collector, Sampler, TraceSettings, Tracing};
use crate::routing::session_config::ParentSessions;
use crate::routing::{EndpointSetId, RouteId, Table};

#[derive(Clone, Default)]
pub struct Snapshot {
    /// Every TCP Service port by ClusterIP, routed or not: an open connection may outlive its route. A running router
    /// leaves out those that were never used.
    pub services: Arc<HashMap<SocketAddr, Arc<ServicePort>>>,
    /// Gateway ports, by the address to bind.
    pub gateways: HashMap<SocketAddr, Arc<GatewayPort>>,
    /// Routes that others delegate to.
    pub children: Arc<HashMap<Arc<RouteId>, Arc<Table>>>,
    /// Indexed by [`EndpointSetId`].
    pub endpoint_sets: Vec<Arc<EndpointSet>>,
    /// This node's pods that have a network of their own.
    pub pods_by_address: Arc<HashMap<IpAddr, PodAtAddress>>,
    pub plan: DatapathConfig,
    /// Every backend counts as having a ready pod. `explain` sets this for files that list no pods at all.
    pub assumes_pods: bool,
    /// What policies say of Gateways, by `namespace/name`. `None` turns a Gateway's tracing off.
    pub tracing: Arc<HashMap<Box<str>, Option<Tracing>>>,
}

impl Snapshot {
    pub fn endpoint_set(&self, id: EndpointSetId) -> &Arc<EndpointSet> {
        &self.endpoint_sets[id.0 as usize]
    }

    /// Whether a port has routes, and refuses connections that no router can take.
    pub fn refuses_when_down(&self, address: &SocketAddr) -> bool {
        self.plan.routed.contains_key(address)
            && self.plan.policies.get(address).is_some_and(|policy| policy.when_down == WhenDown::Refuse)
    }
}

pub struct ServicePort {
    /// The endpoint set of this port. It also holds the Service's name.
    pub endpoint_set: EndpointSetId,
    /// The routes in the Service's namespace.
    pub routes: Option<Arc<Table>>,
    /// Routes in other namespaces, which replace `routes` for callers there.
    pub consumers: Box<[(ArcStr, Arc<Table>)]>,
    /// The session settings that the Service gives to those routes.
    pub sessions: Option<Arc<ParentSessions>>,
}

impl ServicePort {
    /// The tables for all callers.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.routes.iter().chain(self.consumers.iter().map(|(_, table)| table)).map(Arc::as_ref)
    }

    /// The routes that apply to a caller in `namespace`, if any do.
    pub fn routes_for(&self, namespace: &str) -> Option<&Table> {
        let own = self.consumers.iter().find(|(consumer, _)| **consumer == *namespace);
        own.map(|(_, table)| &**table).or(self.routes.as_deref())
    }
}
