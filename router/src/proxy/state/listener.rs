//! The listening sockets inside one pod, or of one Gateway port, as all workers see them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};

use derive_more::Display;
use tokio::sync::Notify;

use super::shared::Proxy;
use crate::ipc::CallingPod;
use crate::proxy::limits::{Account, Quota};

#[derive(Display)]
pub enum Kind {
    /// With the account that its connections share. At a Gateway an account belongs to an address or a connection.
    #[display("pod {_0}")]
    Pod(Arc<CallingPod>, Arc<Account>),
    /// By the address bound.
    #[display("gateway {_0}")]
    Gateway(SocketAddr),
}

/// A listener only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Open,
    /// Accepts what is queued and then no new connection, and closes each one between requests.
    Draining,
    /// Its pod has ended. Every socket is closed at once, since an open one would keep the pod's network namespace.
    Gone,
}

#[derive(Display)]
#[display("{kind}")]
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
        let account = proxy.memory.pod_account(pod.to_string());
        Self::new(Kind::Pod(pod, account), proxy, proxy.limits.max_connections_per_pod)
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

    pub fn enter(&self, phase: Phase) {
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

    pub fn as_pod(&self) -> Option<&Arc<CallingPod>> {
        match &self.kind {
            Kind::Pod(pod, _) => Some(pod),
            Kind::Gateway(_) => None,
        }
    }
}
