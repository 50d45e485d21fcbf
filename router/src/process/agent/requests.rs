//! Answers the requests of a proxy process. They are not trusted, since that process reads what anyone sends it.

use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;
use serde::Serialize;
use socket2::Domain;

use super::gateway_ports::GatewayPorts;
use super::held::Held;
use super::remotes::Remotes;
use crate::config::files::Sent;
use crate::datapath::{Config, ConfigChange, Datapath};
use crate::ipc::Channel;
use crate::ipc::protocol::{AgentReport, Failure, MAX_DESCRIPTORS, Phase, Request, Startup};
use crate::kubernetes::{Credentials, LocalCredentials};
use crate::proxy::telemetry::{Sink, panic_count};
use crate::routing::snapshot::{PodId, ServiceId};
use crate::sys::trim_heap;

/// Enough for a configuration that fills every eBPF map.
const MAX_REQUEST_BYTES: usize = 64 << 20;
/// A proxy needs one channel for each of its threads at most.
const MAX_CHANNELS: usize = 512;

pub struct Agent {
    pub held: Arc<Held>,
    pub datapath: Option<Datapath>,
    pub credentials: Option<LocalCredentials>,
    pub remotes: Remotes,
    pub admin: Mutex<Option<TcpListener>>,
    pub ports: Mutex<GatewayPorts>,
    pub log: Sink,
}

/// The agent's state for one proxy process.
pub struct Peer {
    agent: Arc<Agent>,
    restarts: u64,
    /// Its requests are refused once it has exited, so that a late one cannot undo its successor's.
    exited: AtomicBool,
    /// Whether the proxy has reported that the router's pod was evicted.
    pub evicted: AtomicBool,
    last_served: Mutex<Option<Instant>>,
    config: Mutex<Config>,
    files: Mutex<Sent>,
}

impl Peer {
    /// Serves each channel that arrives on `opener`.
    pub fn start(agent: Arc<Agent>, opener: Channel, restarts: u64) -> io::Result<Arc<Self>> {
        let peer = Arc::new(Self {
            agent,
            restarts,
            exited: AtomicBool::new(false),
            evicted: AtomicBool::new(false),
            last_served: Mutex::default(),
            config: Mutex::default(),
            files: Mutex::default(),
        });
        let accepting = peer.clone();
        spawn(move || accepting.accept(&opener))?;
        Ok(peer)
    }

    /// When the proxy last reported that it serves.
    pub fn last_served(&self) -> Option<Instant> {
        *self.last_served.lock()
    }

    pub fn note_exit(&self) {
        // Wait for any change that is under way.
        let _config = self.config.lock();
        let _ports = self.agent.ports.lock();
        self.exited.store(true, Relaxed);
    }

    fn accept(self: Arc<Self>, opener: &Channel) {
        while let Ok(received) = opener.receive::<()>(0) {
            // A channel that is dropped here fails its first request, which the proxy repeats on another.
            let channel = received.descriptors.ok().and_then(|mut sockets| sockets.pop()).map(Channel::from);
            if let Some(channel) = channel.filter(|_| Arc::strong_count(&self) < MAX_CHANNELS) {
                let peer = self.clone();
                let _ = spawn(move || peer.serve(&channel));
            }
        }
    }

    fn serve(&self, channel: &Channel) -> io::Result<()> {
        loop {
            let request = channel.receive(MAX_REQUEST_BYTES)?.message;
            if let Err(error) = self.answer(request, &Replier(channel)) {
                channel.send(&Err::<(), Failure>(error.into()), &[])?;
            }
        }
    }

    fn answer(&self, request: Request, reply: &Replier) -> io::Result<()> {
        let Agent { held, datapath, admin, ports, log, .. } = &*self.agent;
        match request {
            Request::Startup => {
                let admin = admin.lock().as_ref().map(TcpListener::try_clone).transpose()?.map(OwnedFd::from);
                reply.with(Startup { restarts: self.restarts, has_datapath: datapath.is_some() }, admin.as_slice())
            }
            Request::Maps => reply.with((), &self.datapath()?.proxy_maps()?),
            Request::Watch { version } => {
                reply.value(held.next_state(version, || datapath.as_ref().is_none_or(Datapath::ready)))
            }
            Request::Files { broken } => reply.value(held.next_listing(&mut self.files.lock(), &broken)),
            Request::ApiEndpoint => reply.value(self.credentials(Credentials::endpoint)?),
            Request::ApiHeaders => reply.value(self.credentials(Credentials::headers)?),
            Request::ApiRejected => {
                if let Some(credentials) = &self.agent.credentials {
                    credentials.forget();
                }
                reply.value(())
            }
            Request::ApiAddresses => reply.value(self.credentials(Credentials::resolve)?),
            Request::Resolve(remote) => reply.value(self.agent.remotes.resolve(remote)?),
            Request::StoreFiles => reply.value(self.agent.remotes.store_files()?),
            Request::Heartbeat { serving } => {
                if serving {
                    *self.last_served.lock() = Some(Instant::now());
                    if let Some(datapath) = &datapath {
                        datapath.renew_lease();
                    }
                }
                reply.value(datapath.as_ref().and_then(Datapath::fault))
            }
            Request::Evicted => {
                self.evicted.store(true, Relaxed);
                reply.value(())
            }
            Request::Report => {
                // The hooks' counters are the node's, so a sum over routers would count them twice.
                let datapath = datapath.as_ref().filter(|_| held.phase() < Phase::Replaced);
                let datapath = datapath.map(|datapath| serde_json::to_string(&datapath.report())).transpose()?;
                reply.value(AgentReport { datapath, panics: panic_count(), dropped_log_lines: log.dropped() })
            }
            Request::Configure(change) => reply.value(self.configure(change)?),
            Request::Listen(address) => {
                let listener = self.while_running(ports.lock())?.listener(address)?;
                reply.with((), &[listener])
            }
            Request::KeepListening(addresses) => {
                self.while_running(ports.lock())?.keep_only(addresses);
                reply.value(())
            }
            Request::PodListeners { pod } => reply.with((), &held.pod_listeners(pod)?),
            Request::Sockets { pod, ipv6, count } => {
                let domain = if ipv6 { Domain::IPV6 } else { Domain::IPV4 };
                let sockets = held.pod(pod)?.sockets(domain, count.min(MAX_DESCRIPTORS))?;
                reply.with((), &sockets.into_iter().map(OwnedFd::from).collect::<Vec<_>>())
            }
            Request::Observe { orders, timeout } => reply.value(self.datapath()?.observe(orders, timeout)),
            Request::TakeFlow { pod, peer, local } => reply.value(held.pod(pod)?.take_flow(peer, local)),
            Request::GetAffinity { client, service, timeout } => {
                reply.value(self.datapath()?.affinity().get(client, ServiceId(service), timeout).map(|pod| pod.0))
            }
            Request::PutAffinity { client, service, pod, timeout } => {
                self.datapath()?.affinity().put(client, ServiceId(service), PodId(pod), timeout);
                reply.value(())
            }
        }
    }

    fn configure(&self, change: ConfigChange) -> io::Result<()> {
        let mut config = self.while_running(self.config.lock())?;
        config.apply(change);
        self.datapath()?.configure(config.clone());
        trim_heap();
        Ok(())
    }

    fn credentials<T>(&self, read: impl FnOnce(&LocalCredentials) -> anyhow::Result<T>) -> io::Result<T> {
        let credentials = self.agent.credentials.as_ref().context("the router follows no cluster");
        credentials.and_then(read).map_err(|error| io::Error::other(format!("{error:#}")))
    }

    fn datapath(&self) -> io::Result<&Datapath> {
        self.agent.datapath.as_ref().ok_or_else(|| io::Error::other("the router has no datapath"))
    }

    fn while_running<T>(&self, guard: T) -> io::Result<T> {
        if self.exited.load(Relaxed) { Err(io::Error::other("the proxy has exited")) } else { Ok(guard) }
    }
}

struct Replier<'a>(&'a Channel);

impl Replier<'_> {
    fn value(&self, value: impl Serialize) -> io::Result<()> {
        self.with(value, &[])
    }

    fn with(&self, value: impl Serialize, descriptors: &[OwnedFd]) -> io::Result<()> {
        self.0.send(&Ok::<_, Failure>(value), descriptors)
    }
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("requests".into()).spawn(work).map(drop)
}
