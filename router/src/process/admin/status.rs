//! The status page, which `nodeway status` reads. Fields may be added, and are never removed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Router;
use crate::datapath::Report;
use crate::kubernetes;
use crate::routing::snapshot::{EndpointSet, Snapshot};
use crate::routing::{Table, Target};
use crate::sys::now_ms;

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    pub version: String,
    pub node: Option<String>,
    pub ready: bool,
    pub not_ready_because: Option<String>,
    pub connections: usize,
    pub config: Option<Config>,
    /// Absent when the configuration comes from files.
    pub kubernetes: Option<kubernetes::Report>,
    pub services: Vec<Service>,
    pub gateways: Vec<Listener>,
    /// The backends of the routes above, and the Services with source-IP affinity.
    pub backends: Vec<Backend>,
    pub affinity_entries: usize,
    pub unrouted: Vec<Unrouted>,
    /// Absent when only Gateways are served.
    pub datapath: Option<Report>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Config {
    pub age_seconds: u64,
    pub routes: usize,
    pub invalid_routes: usize,
    pub broken_files: usize,
}

/// A Service port with routes or source-IP affinity.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Service {
    pub name: String,
    pub addresses: Vec<SocketAddr>,
    pub routes: Vec<String>,
    pub affinity: bool,
    pub refuses_when_down: bool,
}

/// The open connections to one Service's routed ports that bypass the router.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Unrouted {
    pub service: String,
    pub connections: usize,
    /// The Service's `nodeway.dev/reconnect`.
    pub reconnect: String,
}

impl Unrouted {
    pub(super) fn by_service(report: &Report, snapshot: &Snapshot) -> Vec<Self> {
        let mut by_name = BTreeMap::<String, Self>::new();
        for port in &report.unrouted {
            let Some(service) = service_name(snapshot, port.address) else { continue };
            let none = Self { service: service.clone(), connections: 0, reconnect: port.reconnect.name().into() };
            by_name.entry(service).or_insert(none).connections += port.connections;
        }
        by_name.into_values().collect()
    }
}

/// The `namespace/name` of the Service that has this port.
pub fn service_name(snapshot: &Snapshot, address: SocketAddr) -> Option<String> {
    let set = snapshot.endpoint_set(snapshot.services.get(&address)?.endpoint_set);
    Some(format!("{}/{}", set.namespace, set.name))
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Listener {
    pub name: String,
    pub address: String,
    pub tls: bool,
    /// `http`, `https`, `tls` or `tcp`. Older routers leave it out.
    pub scheme: Option<String>,
    pub hostname: Option<String>,
    pub routes: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Backend {
    pub name: String,
    pub endpoints: Vec<Endpoint>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Endpoint {
    pub address: SocketAddr,
    pub pod: Option<String>,
    pub ready: bool,
    pub in_flight: u32,
    /// Why new traffic avoids it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set_aside: Option<String>,
}

impl Status {
    pub fn of(router: &Router) -> Self {
        let snapshot = router.proxy.snapshot.load_full();
        let mut walker = SnapshotWalker { snapshot: &snapshot, endpoint_sets: BTreeMap::new() };
        let services = walker.services();
        let gateways = walker.gateways();
        walker.routes(snapshot.children.values().map(|table| &**table));
        let datapath = router.agent_report().datapath();
        let in_kernel = datapath.as_ref().and_then(|report| report.maps.get("affinity")).map(|size| size.entries);
        let readiness_failure = router.readiness_failure();
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            node: router.proxy.node_name.clone(),
            ready: readiness_failure.is_none(),
            not_ready_because: readiness_failure,
            connections: router.workers.connections().sum(),
            config: router.config.load_full().map(|config| Config {
                age_seconds: config.applied_at.elapsed().unwrap_or_default().as_secs(),
                routes: config.summary.routes,
                invalid_routes: config.summary.invalid_routes,
                broken_files: config.broken_files,
            }),
            kubernetes: router.cluster.as_ref().map(|health| health.report()),
            services,
            gateways,
            backends: walker.endpoint_sets.into_iter().map(backend).collect(),
            affinity_entries: in_kernel.or(router.proxy.sessions.table_sizes().affinity).unwrap_or_default(),
            unrouted: datapath.as_ref().map(|report| Unrouted::by_service(report, &snapshot)).unwrap_or_default(),
            datapath,
        }
    }
}

fn backend((name, set): (String, &EndpointSet)) -> Backend {
    let now_ms = now_ms();
    let describe = |endpoint: &crate::routing::snapshot::Endpoint| Endpoint {
        address: endpoint.address,
        pod: endpoint.name.as_deref().map(str::to_owned),
        ready: endpoint.ready,
        in_flight: endpoint.load.in_flight.load(Relaxed),
        set_aside: endpoint.load.set_aside(now_ms).map(|cause| cause.name().to_owned()),
    };
    let mut endpoints: Vec<_> = set.endpoints.iter().map(describe).collect();
    endpoints.sort_by_key(|endpoint| endpoint.address);
    Backend { name, endpoints }
}

/// Walks a snapshot, and collects the endpoint sets that its routes use.
struct SnapshotWalker<'s> {
    snapshot: &'s Snapshot,
    endpoint_sets: BTreeMap<String, &'s EndpointSet>,
}

impl<'s> SnapshotWalker<'s> {
    fn routes(&mut self, tables: impl Iterator<Item = &'s Table>) -> Vec<String> {
        let mut names = Vec::new();
        for entry in tables.flat_map(Table::entries) {
            names.push(format!("{}/{}", entry.rule.route.namespace, entry.rule.route.name));
            for backend in entry.rule.all_backends() {
                if let Target::Pods(id) = backend.target {
                    let set = self.snapshot.endpoint_set(id);
                    self.endpoint_sets.insert(set.to_string(), set);
                }
            }
        }
        names.sort();
        names.dedup();
        names
    }

    fn services(&mut self) -> Vec<Service> {
        let mut by_name = BTreeMap::<String, Service>::new();
        for (address, port) in self.snapshot.services.iter() {
            let routes = self.routes(port.tables());
            let set = self.snapshot.endpoint_set(port.endpoint_set);
            let affinity = self.snapshot.plan.pinned.contains_key(address);
            if affinity {
                self.endpoint_sets.insert(set.to_string(), set);
            }
            if affinity || !routes.is_empty() {
                let refuses_when_down = self.snapshot.refuses_when_down(address);
                let service =
                    || Service { name: set.to_string(), addresses: Vec::new(), routes, affinity, refuses_when_down };
                let addresses = &mut by_name.entry(set.to_string()).or_insert_with(service).addresses;
                addresses.push(*address);
                addresses.sort();
            }
        }
        by_name.into_values().collect()
    }

    fn gateways(&mut self) -> Vec<Listener> {
        let mut all = Vec::new();
        for (address, port) in &self.snapshot.gateways {
            all.extend(port.listeners.iter().filter(|listener| listener.is_served()).map(|listener| Listener {
                name: listener.name.to_string(),
                address: address.to_string(),
                tls: port.has_tls(),
                scheme: Some(listener.scheme().to_owned()),
                hostname: listener.hostname.as_deref().map(str::to_owned),
                routes: self.routes(listener.routes.iter().flat_map(|tables| tables.all())),
            }));
        }
        all.sort_by(|a, b| (&a.name, &a.address).cmp(&(&b.name, &b.address)));
        all
    }
}
