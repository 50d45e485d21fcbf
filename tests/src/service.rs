//! Services: their manifests, their backends, and a server on each ClusterIP that stands in for kube-proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::backend::{Backend, Script};
use crate::config::merge;
use crate::node::Range;
use crate::wait::lock;
use crate::wire::Wire;

/// Every Service has these ports: name, port, target port and application protocol.
const PORTS: [(&str, u16, u16, Option<&str>); 3] =
    [("http", 80, 8080, Some("http")), ("h2c", 81, 8080, Some("kubernetes.io/h2c")), ("sql", 5432, 5432, None)];

/// The address families of a Service's ClusterIPs and endpoints.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Family {
    #[default]
    V4,
    V6,
    Dual,
}

/// How a Service differs from the usual.
#[derive(Clone, Default)]
pub struct ServiceSpec {
    pub family: Family,
    /// A JSON merge patch for its manifest, such as `json!({"spec": {"sessionAffinity": "ClientIP"}})`.
    pub patch: Value,
}

/// A handle on a Service with the ports 80 (`http`), 81 (`h2c`) and 5432 (`sql`, which states no protocol).
///
/// Changes to it reach the router with the next config that is written.
#[derive(Clone)]
pub struct Service {
    pub name: String,
    pub namespace: String,
    pub ip: Ipv4Addr,
    pub ip6: Ipv6Addr,
    /// Answers on the ClusterIPs, as the Service `bypass`, whatever the router did not take.
    pub bypass: Backend,
    family: Family,
    next_backend: Arc<AtomicU16>,
    state: Arc<Mutex<State>>,
}

struct State {
    patch: Value,
    listed: Vec<Backend>,
    unlisted: Vec<Backend>,
}

impl Service {
    pub(crate) fn new(name: &str, number: u16, spec: ServiceSpec, next_backend: Arc<AtomicU16>) -> Service {
        let (namespace, name) = name.split_once('/').unwrap_or(("default", name));
        let (ip, ip6) = (Range::Services.v4(number), Range::Services.v6(number));
        let bypass = Backend::start("bypass", &addresses(spec.family, ip, ip6), &PORTS.map(|port| port.1), None);
        let state = Arc::new(Mutex::new(State { patch: spec.patch, listed: Vec::new(), unlisted: Vec::new() }));
        let (name, namespace) = (name.to_owned(), namespace.to_owned());
        Service { name, namespace, ip, ip6, bypass, family: spec.family, next_backend, state }
    }

    /// A port on its first ClusterIP.
    pub fn port(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.bypass.ip, port)
    }

    /// A port on its IPv6 ClusterIP.
    pub fn port6(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip6.into(), port)
    }

    /// A port on its IPv4 ClusterIP, as an IPv6 socket dials it.
    pub fn mapped(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip.to_ipv6_mapped().into(), port)
    }

    pub fn backends(&self) -> Vec<Backend> {
        lock(&self.state).listed.clone()
    }

    /// The backend that a reply's `pod()` names.
    #[track_caller]
    pub fn backend(&self, pod: &str) -> Backend {
        let found = self.backends().into_iter().find(|backend| backend.ip.to_string() == pod);
        found.unwrap_or_else(|| panic!("{} has no backend {pod:?}", self.name))
    }

    /// Adds a backend that echoes.
    pub fn add_backend(&self) -> Backend {
        self.add(&self.fresh_addresses(), None)
    }

    /// Adds a backend that runs `script` on each connection, and then closes it.
    pub fn add_scripted(&self, script: impl Fn(&mut Wire) -> io::Result<()> + Send + Sync + 'static) -> Backend {
        self.add(&self.fresh_addresses(), Some(Arc::new(script)))
    }

    /// Stops a backend, and starts one with another identity on the same addresses.
    pub fn replace(&self, backend: &Backend) -> Backend {
        self.remove(backend);
        backend.stop();
        self.add(&backend.ips, None)
    }

    /// Takes a backend out of the EndpointSlices. It goes on serving.
    pub fn remove(&self, backend: &Backend) {
        let mut state = lock(&self.state);
        state.listed.retain(|listed| listed.uid != backend.uid);
        state.unlisted.push(backend.clone());
    }

    /// Replaces the JSON merge patch for its manifest.
    pub fn patch(&self, patch: Value) {
        lock(&self.state).patch = patch;
    }

    fn fresh_addresses(&self) -> Vec<IpAddr> {
        let number = self.next_backend.fetch_add(1, Ordering::Relaxed);
        addresses(self.family, Range::Backends.v4(number), Range::Backends.v6(number))
    }

    fn add(&self, ips: &[IpAddr], script: Option<Script>) -> Backend {
        let backend = Backend::start(&self.name, ips, &[8080, 5432], script);
        lock(&self.state).listed.push(backend.clone());
        backend
    }

    pub(crate) fn stop(&self) {
        let state = lock(&self.state);
        state.listed.iter().chain(&state.unlisted).chain([&self.bypass]).for_each(Backend::stop);
    }

    /// The Service, and an EndpointSlice for each of its families.
    pub(crate) fn manifests(&self) -> Vec<Value> {
        let state = lock(&self.state);
        let ports = |in_slice: bool| {
            PORTS.map(|(name, port, target, protocol)| {
                let mut entry = json!({"name": name, "protocol": "TCP"});
                let numbers =
                    if in_slice { json!({"port": target}) } else { json!({"port": port, "targetPort": target}) };
                merge(&mut entry, &numbers);
                merge(&mut entry, &json!({"appProtocol": protocol}));
                entry
            })
        };
        let cluster_ips = &self.bypass.ips;
        let mut service = json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": {"name": self.name, "namespace": self.namespace},
            "spec": {"clusterIP": cluster_ips[0], "clusterIPs": cluster_ips, "ports": ports(false)},
        });
        merge(&mut service, &state.patch);

        let slices = cluster_ips.iter().enumerate().map(|(nth, cluster_ip)| {
            let family = if cluster_ip.is_ipv4() { "IPv4" } else { "IPv6" };
            let endpoints: Vec<_> = state.listed.iter().map(|backend| backend.endpoint(nth, &self.namespace)).collect();
            json!({
                "apiVersion": "discovery.k8s.io/v1",
                "kind": "EndpointSlice",
                "metadata": {
                    "name": format!("{}-{}", self.name, family.to_lowercase()),
                    "namespace": self.namespace,
                    "labels": {"kubernetes.io/service-name": self.name},
                },
                "addressType": family,
                "ports": ports(true),
                "endpoints": endpoints,
            })
        });
        [service].into_iter().chain(slices).collect()
    }
}

fn addresses(family: Family, v4: Ipv4Addr, v6: Ipv6Addr) -> Vec<IpAddr> {
    match family {
        Family::V4 => vec![v4.into()],
        Family::V6 => vec![v6.into()],
        Family::Dual => vec![v4.into(), v6.into()],
    }
}
