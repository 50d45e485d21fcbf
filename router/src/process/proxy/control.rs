//! Takes each update from a source through the compiler, and publishes the snapshot to the parts that serve.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc::UnboundedReceiver;

use super::gateways::Gateways;
use super::pods::Pods;
use crate::config::Update;
use crate::config::compile::Compiler;
use crate::ipc::RemoteDatapath;
use crate::ipc::protocol::Request;
use crate::kubernetes::Consumer;
use crate::process::admin::Router;
use crate::proxy::PortRequest;
use crate::routing::session::KeySet;
use crate::routing::snapshot::{GatewayPort, ServicePort, Snapshot};
use crate::sys::trim_heap;

/// Objects in one update, past which reading them has left garbage worth returning to the system.
const LARGE_UPDATE: usize = 100;

pub struct Control {
    compiler: Mutex<Compiler>,
    pub(super) gateways: Mutex<Gateways>,
    serves_nothing: AtomicBool,
    /// `None` without a datapath.
    pub(super) pods: Option<Pods>,
    pub(super) router: Arc<Router>,
}

impl Control {
    pub fn new(compiler: Compiler, datapath: Option<Arc<RemoteDatapath>>, router: Arc<Router>) -> Self {
        let pods = datapath.map(|datapath| Pods::new(datapath, router.clone()));
        let gateways = Mutex::new(Gateways::new(router.clone()));
        Self { compiler: Mutex::new(compiler), gateways, serves_nothing: AtomicBool::new(false), pods, router }
    }

    /// Answers the proxy's requests for unused Service ports. It blocks its thread.
    pub fn include_ports(&self, mut receiver: UnboundedReceiver<PortRequest>) {
        let mut requests = Vec::new();
        while receiver.blocking_recv_many(&mut requests, usize::MAX) > 0 {
            // Holding the lock keeps a newer snapshot from being replaced.
            let mut compiler = self.compiler();
            self.router.proxy.snapshot.store(compiler.include(requests.iter().map(|request| request.address)));
            requests.clear();
        }
    }

    /// The agent renews the lease if the proxy is `serving`.
    pub fn send_heartbeat(&self, serving: bool) {
        let fault = self.router.agent.call_with_retry(&Request::Heartbeat { serving });
        *self.router.last_heartbeat.lock() = (Instant::now(), fault);
    }

    /// It warns once, and again only after a time in which some route could get traffic.
    fn warn_if_nothing_is_served(&self, snapshot: &Snapshot, routes: usize) {
        let has_routes = |port: &Arc<GatewayPort>| {
            port.listeners.iter().filter_map(|it| it.routes.as_ref()).any(|it| it.all().next().is_some())
        };
        let is_routed = |port: &Arc<ServicePort>| port.routes.is_some() || !port.consumers.is_empty();
        let is_served = routes == 0
            || snapshot.gateways.values().any(has_routes)
            || self.pods.is_some() && snapshot.services.values().any(is_routed);
        let has_warned = self.serves_nothing.swap(!is_served, Relaxed);
        if has_warned || is_served {
            return;
        }
        let why = match self.pods {
            Some(_) => "none is attached to a listener, or to a Service that has a ClusterIP",
            None => "none is attached to a Gateway's listener, and routes on Services need --cgroup",
        };
        tracing::warn!("no route will get traffic: {why}");
    }
}

impl Consumer for Control {
    /// The first call must hold the whole configuration: the router is ready after it.
    fn apply(&self, update: Update) {
        let mut compiler = self.compiler();
        let large = update.changes.len() > LARGE_UPDATE;
        let snapshot = compiler.apply(update.changes);
        // The proxy must know a route before the hook sends it connections for that route.
        let _replaced = self.router.proxy.snapshot.swap(snapshot.clone());
        self.gateways.lock().follow(&snapshot);
        if let Some(pods) = &self.pods {
            pods.datapath.apply(&snapshot);
        }
        // The agent must know that this process serves before a pod's first request can end it. Else the agent takes it
        // for one that could not start, delays the next, and in the end lets pods bypass the router.
        if self.router.config.load().is_none() {
            self.send_heartbeat(true);
        }
        if let Some(pods) = &self.pods {
            pods.note_configuration();
        }
        compiler.log_new_problems();
        self.warn_if_nothing_is_served(&snapshot, compiler.summary().routes);
        self.router.config_applied(compiler.summary(), update.broken_files);
        if large {
            trim_heap();
        }
    }

    fn compiler(&self) -> MutexGuard<'_, Compiler> {
        self.compiler.lock()
    }

    fn set_keys(&self, keys: KeySet) {
        self.router.proxy.sessions.set_keys(keys);
    }

    fn note_eviction(&self) {
        tracing::info!("the router's pod was evicted, which shortens the drain");
        self.router.agent.call_with_retry(&Request::Evicted)
    }
}
