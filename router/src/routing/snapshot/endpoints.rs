//! The endpoints of one backend port.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arcstr::ArcStr;
use derive_more::Display;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::protocol::tls::BackendTls;
use crate::routing::counts::PodSessions;

/// A pod's identity, the same on every node. Tokens and pinned maps store it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct PodId(pub u64);

impl PodId {
    /// From the pod's uid, or from `namespace/name` where it has none.
    pub fn named(identity: &str) -> Self {
        Self(xxh3_64(identity.as_bytes()))
    }

    /// For an endpoint that names no pod.
    pub fn at(address: IpAddr) -> Self {
        Self::named(&address.to_string())
    }

    /// For one of several ports of a machine that are all in one set. Doing it twice gives the machine's id again.
    pub fn with_port(self, port: u16) -> Self {
        Self(self.0 ^ u64::from(port))
    }

    /// The bits that [`Self::with_port`] leaves alone.
    fn machine(self) -> u64 {
        self.0 >> u16::BITS
    }
}

/// A Service's identity over all its ports, the same on every node. Tokens and pinned maps store it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct ServiceId(pub u64);

impl ServiceId {
    /// `kind` is `Service` or `XBackend`.
    pub fn new(kind: &str, namespace: &str, name: &str) -> Self {
        Self(xxh3_64(format!("{kind}/{namespace}/{name}").as_bytes()))
    }
}

/// The HTTP version that a backend's port declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Declared HTTP/1.1 or WebSocket.
    Http1,
    /// Declared h2c or gRPC.
    Http2,
    /// No version is declared. A port named `http` declares none.
    Unstated,
}

/// One port of a Service or an XBackend.
#[derive(Debug, Display)]
#[display("{namespace}/{name}:{port}")]
pub struct EndpointSet {
    pub service: ServiceId,
    pub namespace: ArcStr,
    pub name: ArcStr,
    pub port: u16,
    pub protocol: Protocol,
    /// The timeout of source-IP affinity, from `sessionAffinity: ClientIP` or a policy on the Service.
    pub client_ip: Option<Duration>,
    /// `internalTrafficPolicy: Local`: callers that are pods may reach only this node's endpoints.
    pub local_only: bool,
    /// The endpoints that are ready or still serving, sorted by pod. A dual-stack pod has one for each IP family.
    pub endpoints: Box<[Endpoint]>,
    /// The retry budget that a policy gives it.
    pub retry_limit: Option<Box<RetryLimit>>,
    /// `None` for plain text. An error says why the TLS settings cannot be used, and no request is sent then.
    pub tls: Option<Result<Arc<BackendTls>, String>>,
}

impl EndpointSet {
    /// The endpoints of one pod, one for each IP family.
    ///
    /// An id also finds its endpoint after the machine has gained other ports in this set, or has lost them.
    pub fn addresses_of(&self, pod: PodId) -> &[Endpoint] {
        let rest = &self.endpoints[self.endpoints.partition_point(|it| it.pod.machine() < pod.machine())..];
        let count = rest.iter().take_while(|it| it.pod.machine() == pod.machine()).count();
        let found = rest[..count].chunk_by(|one, other| one.pod == other.pod).filter(|addresses| {
            addresses[0].pod == pod || addresses[0].pod.with_port(addresses[0].address.port()) == pod
        });
        found.min_by_key(|addresses| addresses[0].address.port()).unwrap_or_default()
    }
}

/// A retry is allowed while retries are at most `percent` of all tries in `interval`, or fewer than `min_count` in
/// `min_interval`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryLimit {
    pub percent: u32,
    pub interval: Duration,
    pub min_count: u32,
    pub min_interval: Duration,
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub pod: PodId,
    pub name: Option<ArcStr>,
    pub address: SocketAddr,
    /// Whether it accepts new sessions. One that is not ready is terminating or labelled, and keeps its sessions.
    pub ready: bool,
    /// Its pod's drain label, where that is in effect.
    pub drain: Option<Drain>,
    pub on_this_node: bool,
    /// The hints of `trafficDistribution` give it to other nodes or zones.
    pub distant: bool,
    /// Shared with later snapshots, so that the counts survive configuration changes.
    pub load: Arc<Load>,
}

impl Endpoint {
    /// Whether the clients that source-IP affinity has given to it stay.
    pub fn keeps_clients(&self) -> bool {
        self.ready || self.drain == Some(Drain::KeepSessions)
    }
}

/// What the drain label does to a pod's sessions. In both cases the pod gets no new ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    KeepSessions,
    Evict,
}

/// A pod, as it is found by its address.
#[derive(Clone, Copy, Debug)]
pub struct PodAtAddress {
    pub id: PodId,
    /// Unix seconds.
    pub created: Option<i64>,
}

/// An endpoint's active requests and recent failures, as the workers observe them.
#[derive(Debug, Default)]
pub struct Load {
    pub in_flight: AtomicU32,
    /// Those of `in_flight` whose response has begun, and may go on for any time.
    pub streams: AtomicU32,
    /// A moving average of the share of its tries that failed, of 255.
    pub failure_rate: AtomicU8,
    /// How often it has been set aside for that, since the rate was last zero.
    pub ejections: AtomicU8,
    /// Why it was last set aside.
    pub cause: AtomicU8,
    /// Set by the first try or connect that fails, which most endpoints never have.
    pub failures: OnceLock<Box<Failures>>,
    /// Set by the first request that has persistence.
    pub sessions: OnceLock<Arc<PodSessions>>,
}

impl Load {
    pub(in crate::routing) fn failures_or_default(&self) -> &Failures {
        self.failures.get_or_init(Box::default)
    }
}

/// What an endpoint's failures have led to.
#[derive(Debug, Default)]
pub struct Failures {
    /// New sessions prefer other endpoints until this time, in Unix milliseconds.
    pub avoid_until: AtomicU64,
    /// Until this time, one request is finding out whether it has recovered.
    pub probe_until: AtomicU64,
    pub streak: FailureStreak,
    /// Has a bit set for each caller whose latest connect failed, by its id modulo 64.
    pub callers: AtomicU64,
    pub backoffs: Mutex<Vec<ConnectBackoff>>,
}

/// One caller's failed connects since it last reached an endpoint. Times are Unix milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConnectBackoff {
    pub caller: u64,
    pub first_ms: u64,
    pub last_ms: u64,
    pub length_ms: u64,
    pub until_ms: u64,
    pub probe_until_ms: u64,
}

/// The requests that an endpoint has failed since its last success. Times are Unix milliseconds.
#[derive(Debug, Default)]
pub struct FailureStreak {
    pub first_ms: AtomicU64,
    /// Since when another pod of its backend has been working meanwhile.
    pub alone_ms: AtomicU64,
    /// Zero if its latest request succeeded.
    pub last_ms: AtomicU64,
}
