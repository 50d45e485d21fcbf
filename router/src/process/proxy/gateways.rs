//! Accepts on each Gateway port of the snapshot. The agent opens the listeners.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use ahash::HashMap;

use super::steering;
use crate::ipc::protocol::Request;
use crate::process::admin::Router;
use crate::proxy::{Phase, ProxyListener};
use crate::routing::snapshot::Snapshot;

struct Port {
    listener: Arc<ProxyListener>,
    socket: TcpListener,
}

pub struct Gateways {
    router: Arc<Router>,
    ports: HashMap<SocketAddr, io::Result<Port>>,
    /// Until the first snapshot, the agent may hold listeners that an earlier proxy process asked for.
    inherited: bool,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    /// A port that fails is start-up's error, and not a line in the log.
    Starting,
    Serving,
    Closed,
}

impl Gateways {
    pub fn new(router: Arc<Router>) -> Self {
        Self { router, ports: HashMap::default(), inherited: true, stage: Stage::Starting }
    }

    pub fn follow(&mut self, snapshot: &Snapshot) {
        let removed: Vec<_> = self.ports.extract_if(|address, _| !snapshot.gateways.contains_key(address)).collect();
        if self.inherited || !removed.is_empty() {
            self.inherited = false;
            let addresses = snapshot.gateways.keys().copied().collect();
            self.router.agent.call_with_retry::<()>(&Request::KeepListening(addresses));
        }
        for (address, port) in removed {
            if let Ok(Port { listener, .. }) = port {
                tracing::info!("no longer listening on {address}");
                listener.enter(Phase::Draining);
            }
        }
        for &address in snapshot.gateways.keys() {
            if self.stage != Stage::Closed && !self.ports.contains_key(&address) {
                let port = self.open(address);
                if let (Stage::Serving, Err(error)) = (&self.stage, &port) {
                    tracing::error!("{}; trying again until it works", explain(address, error));
                }
                self.ports.insert(address, port);
            }
        }
    }

    fn open(&self, address: SocketAddr) -> io::Result<Port> {
        let ((), mut sockets) = self.router.agent.call(&Request::Listen(address), None)?;
        let socket = TcpListener::from(sockets.pop().ok_or(io::ErrorKind::InvalidData)?);
        let served = socket.try_clone()?;
        let listener = ProxyListener::gateway(address, &self.router.proxy);
        self.router.workers.listen(&listener, served);
        tracing::info!("listening on {address}");
        Ok(Port { listener, socket })
    }

    fn failed(&self) -> impl Iterator<Item = (SocketAddr, &io::Error)> {
        self.ports.iter().filter_map(|(address, port)| Some((*address, port.as_ref().err()?)))
    }

    /// At start a port that cannot be had is fatal. Later it must not take the other routes down.
    pub fn require_all_bound(&mut self) -> anyhow::Result<()> {
        self.stage = Stage::Serving;
        self.failed().next().map_or(Ok(()), |(address, error)| Err(anyhow::anyhow!(explain(address, error))))
    }

    pub fn bind_missing(&mut self) {
        for address in self.failed().map(|(address, _)| address).collect::<Vec<_>>() {
            let port = self.open(address);
            self.ports.insert(address, port);
        }
    }

    pub fn is_serving(&self) -> bool {
        !self.ports.is_empty()
    }

    pub fn close_all(&mut self) {
        self.stage = Stage::Closed;
        self.router.agent.call_with_retry::<()>(&Request::KeepListening(Vec::new()));
        std::thread::scope(|threads| {
            for Port { listener, socket } in std::mem::take(&mut self.ports).into_values().flatten() {
                threads.spawn(move || {
                    steering::prefer_the_other_router(&socket, &listener);
                    listener.enter(Phase::Draining);
                });
            }
        });
    }
}

fn explain(address: SocketAddr, error: &io::Error) -> String {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is taken: stop the program that has it, or change the Gateway listener's port"
        }
        io::ErrorKind::PermissionDenied => "a low port needs CAP_NET_BIND_SERVICE: grant it, or use a port above 1023",
        io::ErrorKind::AddrNotAvailable => "this machine has no such address: change the Gateway's spec.addresses",
        _ => return format!("cannot listen on {address}: {error}"),
    };
    format!("cannot listen on {address}: {advice}")
}
