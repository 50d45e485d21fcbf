//! A way into the proxy: the listeners inside one pod, or one Gateway port.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;

use super::Proxy;
use crate::datapath::Pod;
use crate::limits::Quota;

pub(super) enum Kind {
    Pod(Arc<Pod>),
    /// By the address bound.
    Gateway(SocketAddr),
}

/// An entrance only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Open,
    /// Takes no new connection, and closes each one between requests.
    Draining,
    /// Its pod is no more. Every socket must go at once, or the pod's namespace would stay.
    Gone,
}

pub struct Entrance {
    pub(super) kind: Kind,
    pub(super) quota: Arc<Quota>,
    /// The source of a connection that the router makes to its own port, and whether it was accepted here.
    probe: OnceLock<(SocketAddr, AtomicBool)>,
    phase: AtomicU8,
    changed: Notify,
}

impl Entrance {
    pub fn pod(pod: Arc<Pod>, proxy: &Proxy) -> Arc<Self> {
        Self::new(Kind::Pod(pod), proxy, proxy.limits.max_connections_per_pod)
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

    pub(super) fn note_arrival(&self, peer: SocketAddr) {
        if let Some((_, arrived)) = self.probe.get().filter(|(from, _)| *from == peer) {
            arrived.store(true, Ordering::Release);
        }
    }

    fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Ordering::AcqRel);
        self.changed.notify_waiters();
    }

    pub(super) fn phase(&self) -> Phase {
        [Phase::Open, Phase::Draining, Phase::Gone][usize::from(self.phase.load(Ordering::Acquire))]
    }

    /// Waiting takes a lock that workers share, so connections do it only while they are quiet.
    pub(super) async fn reaches(&self, phase: Phase) {
        loop {
            let changed = self.changed.notified();
            if self.phase() >= phase {
                return;
            }
            changed.await;
        }
    }

    pub(super) fn as_pod(&self) -> Option<&Arc<Pod>> {
        match &self.kind {
            Kind::Pod(pod) => Some(pod),
            Kind::Gateway(_) => None,
        }
    }
}

impl fmt::Display for Entrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Pod(pod) => {
                let identity = pod.identity();
                write!(f, "pod {}/{}", identity.namespace, identity.name)
            }
            Kind::Gateway(address) => write!(f, "gateway {address}"),
        }
    }
}
