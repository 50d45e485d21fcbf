//! What the requests of one client connection share.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tracing::Span;

use super::listener::ProxyListener;
use super::shared::Proxy;
use super::worker::{ActiveListener, Worker};
use crate::protocol::tls::TlsClient;
use crate::proxy::limits::{Account, Budget, Charge, Limits, Use};
use crate::proxy::telemetry::Access;
use crate::proxy::upstream::{Connector, Pool, PoolKey};
use crate::routing::balance::{Caller, Entrance, Families};
use crate::routing::error::{Failure, Reason};
use crate::routing::pipeline::{ConnectionInfo, FallbackTable};
use crate::routing::session::Starts;
use crate::routing::snapshot::{Endpoint, EndpointSet, GatewayPort};

/// An estimate of an idle connection's task and state, and of its socket in the kernel.
const IDLE_CONNECTION_BYTES: usize = 6 * 1024;
/// The endpoints that one connection's logins are pinned to. A Gateway's connection can reach many backends.
const MAX_PINNED: usize = 16;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Counts sockets: each holds a clone, also while it is on its way to a worker.
pub type SocketCount = Arc<()>;

/// A connection that has been accepted, and not yet given to a worker.
pub struct Accepted {
    pub listener: Arc<ProxyListener>,
    pub account: Arc<Account>,
    pub peer: IpAddr,
    pub original_dst: SocketAddr,
    /// The source address that the calling app bound, if it chose one.
    pub bound_source: Option<IpAddr>,
}

pub struct DownstreamConnection {
    pub worker: Rc<Worker>,
    pub active: Rc<ActiveListener>,
    pub info: ConnectionInfo,
    /// Unique in this process.
    pub id: u64,
    /// The number of requests so far.
    requests: Cell<u64>,
    pub fallback: FallbackTable,
    pub session_starts: Starts,
    /// No request has been forwarded yet.
    pub is_new: Cell<bool>,
    families: Families,
    bound_source: Option<IpAddr>,
    login: OnceCell<Box<Login>>,
    charge: Charge,
    _count: SocketCount,
}

/// The upstream connections of a client that logs in with NTLM or Negotiate. Those schemes authenticate a connection,
/// so no other client may use one, and this client must return to the same pod.
pub struct Login {
    pub pool: Rc<Pool>,
    /// The latest is last.
    pub pinned: RefCell<Vec<SocketAddr>>,
}

impl Login {
    pub fn pin(&self, address: SocketAddr) {
        let mut pinned = self.pinned.borrow_mut();
        pinned.retain(|other| *other != address);
        if pinned.len() == MAX_PINNED {
            pinned.remove(0);
        }
        pinned.push(address);
    }
}

impl DownstreamConnection {
    pub fn new(worker: &Rc<Worker>, accepted: Accepted, count: SocketCount) -> Self {
        let Accepted { listener, account, peer, original_dst, bound_source } = accepted;
        let pod = listener.as_pod().map(|pod| pod.identity());
        let (source, families) = match &pod {
            None => (peer, Families { prefer_v6: peer.is_ipv6(), ..Families::ANY }),
            Some(pod) => {
                let prefer_v6 = original_dst.is_ipv6();
                let reaches = |v6: bool| v6 == prefer_v6 || pod.addresses.iter().any(|own| own.is_ipv6() == v6);
                let families = Families { v4: reaches(false), v6: reaches(true), prefer_v6 };
                (pod.address_towards(original_dst.ip()).unwrap_or(peer), families)
            }
        };
        Self {
            worker: worker.clone(),
            active: worker.activate(&listener),
            info: ConnectionInfo::new(source, original_dst, pod.as_ref().map(|pod| pod.namespace.clone()), None),
            id: NEXT_ID.fetch_add(1, Relaxed),
            requests: Cell::new(0),
            fallback: FallbackTable::default(),
            session_starts: Starts::default(),
            is_new: Cell::new(true),
            families,
            bound_source,
            login: OnceCell::new(),
            charge: Budget::new(account).charge(Use::State, IDLE_CONNECTION_BYTES),
            _count: count,
        }
    }

    pub fn listener(&self) -> &ProxyListener {
        &self.active.listener
    }

    pub fn limits(&self) -> &Limits {
        &self.worker.proxy.limits
    }

    pub fn budget(&self) -> &Budget {
        self.charge.budget()
    }

    /// Charges for the state of TLS or HTTP/2. If the caller has no memory for that, it logs and counts the refusal.
    pub fn grow(&self, bytes: usize) -> Option<Charge> {
        if self.budget().refuses_connections() {
            self.report_refusal(&Reason::MemoryLimit.into());
            return None;
        }
        Some(self.budget().charge(Use::State, bytes))
    }

    /// Counts and logs an error that comes before a request has been read.
    pub fn report_refusal(&self, failure: &Failure) {
        self.worker.report_refusal(self.listener(), self.info.source, self.info.original_dst, failure);
    }

    /// See [`Worker::start_line`].
    pub fn start_line<'a>(&'a self, client: IpAddr, host: &'a str) -> Access<'a> {
        self.worker.start_line(self.listener(), client, self.info.original_dst, host)
    }

    /// Puts the connection's id on each line of the debug log. At other levels a span is disabled and records nothing.
    pub fn span(&self) -> Span {
        tracing::debug_span!(parent: None, "client", connection = self.id)
    }

    /// As [`Self::span`], with the number of the request that has just been read.
    pub fn next_request_span(&self) -> Span {
        self.requests.update(|count| count + 1);
        tracing::debug_span!(parent: None, "client", connection = self.id, request = self.requests.get())
    }

    pub fn caller(&self, now: Instant) -> Caller {
        let now_ms = self.worker.unix_millis(now);
        let pod = self.info.is_from_pod();
        let entrance = if pod { Entrance::Service } else { Entrance::Gateway };
        let id = self.listener().as_pod().map_or(0, |pod| pod.netns_cookie);
        Caller { id, tls: self.info.tls.is_some(), pod, entrance, families: self.families, now_ms }
    }

    /// `caller` is as of `started`.
    pub fn connector<'a>(
        &'a self,
        caller: &'a Caller,
        started: Instant,
        endpoints: &'a EndpointSet,
        has_tls: bool,
    ) -> Connector<'a> {
        let Proxy { ejections, limits, .. } = &*self.worker.proxy;
        let pod = self.listener().as_pod().map(Arc::as_ref);
        Connector { caller, pod, started, endpoints, has_tls, ejections, timeout: limits.connect_timeout }
    }

    pub fn pool_key(&self, endpoint: &Endpoint, tls: Option<&TlsClient>) -> PoolKey {
        let tls = tls.map(TlsClient::key);
        PoolKey { pod: endpoint.pod, address: endpoint.address, source: self.bound_source, tls }
    }

    /// Its Gateway's port as it is now. `None` for a pod's connection, or if no Gateway has the port any more.
    pub fn gateway_port(&self) -> Option<Arc<GatewayPort>> {
        if self.info.is_from_pod() { None } else { self.worker.proxy.gateway_port(self.info.original_dst) }
    }

    /// Makes it a connection of the client that a PROXY header names.
    pub fn set_client(&mut self, address: IpAddr) {
        let account = self.worker.proxy.memory.address_account(address);
        self.charge = Budget::new(account).charge(Use::State, IDLE_CONNECTION_BYTES);
        self.info = ConnectionInfo::new(address, self.info.original_dst, None, None);
    }

    pub fn login(&self) -> Option<&Login> {
        self.login.get().map(Box::as_ref)
    }

    /// From now on, this connection's requests use upstream connections of their own.
    pub fn start_login(&self) -> &Login {
        self.login.get_or_init(|| Box::new(Login { pool: self.active.pool.separate(), pinned: RefCell::default() }))
    }
}
