//! The proxy's requests and the agent's replies. This is all that the proxy process can make the agent do.
//!
//! The proxy's standard input is a channel on which it sends empty messages, each with one end of a new channel. On
//! those it sends one [`Request`] at a time, and gets a `Result` of the request's reply and a [`Failure`].

use std::ffi::OsString;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use super::channel::MAX_DESCRIPTORS;
use crate::datapath::{ConfigChange, Order, PodIdentity, Report};

/// Set in the environment of the proxy process, which otherwise has the agent's command line.
pub const PROXY_VARIABLE: &str = "NODEWAY_PROXY_PROCESS";
/// The first proxy process ends the router by exiting with this status, once it has printed why.
pub const FATAL_STATUS: i32 = 1;

/// Each comment ends with the reply, if there is more to it than success.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// [`Startup`], with the admin port's listener if there is one.
    Startup,
    /// The descriptors of `ProxyMaps`.
    Maps,
    /// Waits a few seconds at most for a state of another version. `Option<State>`.
    Watch {
        version: u64,
    },
    /// Names the files that did not parse, and waits a few seconds at most for a change. `Option<Listing>`.
    Files {
        broken: Vec<OsString>,
    },
    /// The API server's `Endpoint`.
    ApiEndpoint,
    /// The fields that authenticate a request to the API server, as `Vec<(String, String)>`.
    ApiHeaders,
    /// The API server has rejected the credentials.
    ApiRejected,
    /// The addresses of the API server or its proxy, as `Vec<SocketAddr>`.
    ApiAddresses,
    /// The server's addresses, as `Vec<SocketAddr>`.
    Resolve(Remote),
    /// [`StoreFiles`].
    StoreFiles,
    /// Sent twice a second. The agent renews the lease if the proxy is `serving`. The datapath's `Option<Fault>`.
    Heartbeat {
        serving: bool,
    },
    /// Says that the router's pod was evicted during the drain.
    Evicted,
    /// [`AgentReport`].
    Report,
    /// The change since this process's last.
    Configure(ConfigChange),
    /// Opens a Gateway's port, unless it is open. Its listener.
    Listen(SocketAddr),
    /// Closes the agent's listeners for all other Gateway ports.
    KeepListening(Vec<SocketAddr>),
    /// The listeners in an enrolled pod. None once it is released.
    PodListeners {
        pod: u64,
    },
    /// Unconnected sockets in the pod's network namespace.
    Sockets {
        pod: u64,
        ipv6: bool,
        count: usize,
    },
    /// Passes on orders for connections that bypass the router, and then waits for news of them. `Observed`.
    Observe {
        orders: Vec<Order>,
        timeout: Duration,
    },
    /// For a proxy that may not use `ProxyMaps`, as are the next two. `Option<Redirected>`.
    TakeFlow {
        pod: u64,
        peer: SocketAddr,
        local: SocketAddr,
    },
    /// The client's pod, as `Option<u64>`.
    GetAffinity {
        client: IpAddr,
        service: u64,
        timeout: Duration,
    },
    PutAffinity {
        client: IpAddr,
        service: u64,
        pod: u64,
        timeout: Duration,
    },
}

/// A server that the proxy connects to for itself. The agent takes its name from its own command line or
/// environment, so that the proxy cannot have it look up any other.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remote {
    SessionStore,
    Collector,
}

/// What the session store's flags refer to. Not `Debug`, because it holds secrets.
#[derive(Serialize, Deserialize)]
pub struct StoreFiles {
    pub password: Option<String>,
    /// PEM, as are a client's certificate chain and key.
    pub authorities: Option<Vec<u8>>,
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Serialize, Deserialize)]
pub struct Startup {
    /// The proxy processes before this one.
    pub restarts: u64,
    pub has_datapath: bool,
}

/// What the agent holds. A new proxy process needs no history, because each state is complete.
#[derive(Serialize, Deserialize)]
pub struct State {
    /// Never zero.
    pub version: u64,
    pub phase: Phase,
    /// Whether the datapath has applied a configuration and enrolled the pods that were running then.
    pub datapath_ready: bool,
    /// The key set, as text. A cluster's comes from its Secret instead.
    pub keys: Option<String>,
    pub pods: Vec<PodState>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Running,
    /// The router was told to stop.
    Draining,
    /// The router was told to stop, and the hook sends it no more connections.
    Withdrawn,
    /// It has outlasted an ordinary drain beside a successor, and only serves the streams that are still open.
    Replaced,
    /// The drain has timed out.
    Expired,
}

/// One enrolment of a pod. It is listed until the pod's last process has ended.
#[derive(Serialize, Deserialize)]
pub struct PodState {
    pub id: u64,
    pub netns_cookie: u64,
    pub identity: Arc<PodIdentity>,
    /// Whether the hook has stopped choosing its listeners.
    pub released: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct AgentReport {
    /// The datapath's `Report` as JSON, because postcard cannot encode its optional fields.
    pub datapath: Option<String>,
    pub panics: u64,
    pub dropped_log_lines: u64,
}

impl AgentReport {
    pub fn datapath(&self) -> Option<Report> {
        serde_json::from_str(self.datapath.as_ref()?).ok()
    }
}

/// Why the agent could not do what was asked.
#[derive(Debug, Serialize, Deserialize)]
pub enum Failure {
    Os(i32),
    Other(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        error.raw_os_error().map_or_else(|| Self::Other(error.to_string()), Self::Os)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Os(code) => Self::from_raw_os_error(code),
            Failure::Other(message) => Self::other(message),
        }
    }
}
