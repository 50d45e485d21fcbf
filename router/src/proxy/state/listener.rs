//! The listening sockets inside one pod, or of one Gateway port, as all workers see them.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;

use super::shared::Proxy;
use crate::ipc::CallingPod;
use crate::proxy::limits::{Account, Quota};

pub enum Kind {
    Pod(PodCaller),
    /// By the address bound.
    Gateway(SocketAddr),
}

/// A pod, with what its connections share. At a Gateway these belong to an address or a connection.
pub struct PodCaller {
    pub pod: Arc<CallingPod>,
    pub account: Arc<Account>,
}

/// A listener only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Open,
    /// Takes no new connection, and closes each one between requests.
    Draining,
    /// Its pod has ended. Every socket is closed at once, since an open one would keep the pod's network namespace.
    Gone,
}

pub struct ProxyListener {
    pub kind: Kind,
    pub quota: Arc<Quota>,
    /// The source of a connection that the router makes to its own port, and whether it was accepted here.
    probe: OnceLock<(SocketAddr, AtomicBool)>,
    phase: AtomicU8,
    changed: Notify,
}

impl ProxyListener {
    pub fn pod(pod: Arc<CallingPod>, proxy: &Proxy) -> Arc<Self> {
        let identity = pod.identity();
        let account = proxy.memory.pod_account(format!("{}/{}", identity.namespace, identity.name));
        let caller = PodCaller { pod, account };
        Self::new(Kind::Pod(caller), proxy, proxy.limits.max_connections_per_pod)
    }

    pub fn gateway(address: SocketAddr, proxy: &Proxy) -> Arc<Self> {
        Self::new(Kind::Gateway(address), proxy, proxy.limits.max_connections_per_gateway)
    }

    fn new(kind: Kind, proxy: &Proxy, limit: u32) -> Arc<Self> {
        let quota = Quota::new(proxy.descriptors.clone(), limit);
        Arc::new(Self {
            kind,
            quota,
            probe: OnceLock::new(),
            phase: AtomicU8::new(Phase::Open as u8),
            changed: Notify::new(),
        })
    }

    /// Accepts what is queued, closes the listeners, and lets the open connections finish.
    pub fn drain(&self) {
        self.enter(Phase::Draining);
    }

    pub fn abandon(&self) {
        self.enter(Phase::Gone);
    }

    pub fn expect_probe(&self, from: SocketAddr) {
        let _ = self.probe.set((from, AtomicBool::new(false)));
    }

    pub fn probe_arrived(&self) -> bool {
        self.probe.get().is_some_and(|(_, arrived)| arrived.load(Ordering::Acquire))
    }

    pub fn note_arrival(&self, peer: SocketAddr) {
        if let Some((_, arrived)) = self.probe.get().filter(|(from, _)| *from == peer) {
            arrived.store(true, Ordering::Release);
        }
    }

    fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Ordering::AcqRel);
        self.changed.notify_waiters();
    }

    pub fn phase(&self) -> Phase {
        [Phase::Open, Phase::Draining, Phase::Gone][usize::from(self.phase.load(Ordering::Acquire))]
    }

    /// Waiting takes a lock that workers share, so connections do it only while they are quiet.
    pub async fn reaches(&self, phase: Phase) {
        loop {
            let changed = self.changed.notified();
            if self.phase() >= phase {
                return;
            }
            changed.await;
        }
    }

    pub fn as_pod(&self) -> Option<&PodCaller> {
        match &self.kind {
            Kind::Pod(caller) => Some(caller),
            Kind::Gateway(_) => None,
        }
    }
}

impl fmt::Display for ProxyListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Pod(caller) => {
                let identity = caller.pod.identity();
                write!(f, "pod {}/{}", identity.namespace, identity.name)
            }
            Kind::Gateway(address) => write!(f, "gateway {address}"),
        }
    }
}
