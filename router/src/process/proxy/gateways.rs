//! Accepts on each Gateway port of the snapshot. The agent opens the listeners.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use ahash::HashMap;

use super::steering;
use crate::ipc::Agent;
use crate::ipc::protocol::Request;
use crate::proxy::{Proxy, ProxyListener, Workers};
use crate::routing::snapshot::Snapshot;

enum Port {
    Open { listener: Arc<ProxyListener>, socket: TcpListener },
    Failed(io::Error),
}

pub struct Gateways {
    agent: Arc<Agent>,
    proxy: Arc<Proxy>,
    workers: Arc<Workers>,
    ports: HashMap<SocketAddr, Port>,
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
    pub fn new(agent: Arc<Agent>, proxy: Arc<Proxy>, workers: Arc<Workers>) -> Self {
        Self { agent, proxy, workers, ports: HashMap::default(), inherited: true, stage: Stage::Starting }
    }

    pub fn follow(&mut self, snapshot: &Snapshot) {
        let removed: Vec<_> = self.ports.extract_if(|address, _| !snapshot.gateways.contains_key(address)).collect();
        if self.inherited || !removed.is_empty() {
            self.inherited = false;
            self.agent.call_with_retry::<()>(&Request::KeepListening(snapshot.gateways.keys().copied().collect()));
        }
        for (address, port) in removed {
            if let Port::Open { listener, .. } = port {
                tracing::info!("no longer listening on {address}");
                listener.drain();
            }
        }
        for &address in snapshot.gateways.keys() {
            if self.stage != Stage::Closed && !self.ports.contains_key(&address) {
                let port = self.open(address);
                if let (Stage::Serving, Port::Failed(error)) = (&self.stage, &port) {
                    tracing::error!("{}; trying again until it works", explain(address, error));
                }
                self.ports.insert(address, port);
            }
        }
    }

    fn open(&self, address: SocketAddr) -> Port {
        let listen = || {
            let ((), mut sockets) = self.agent.call(&Request::Listen(address), None)?;
            let socket = TcpListener::from(sockets.pop().ok_or(io::ErrorKind::InvalidData)?);
            io::Result::Ok((socket.try_clone()?, socket))
        };
        match listen() {
            Ok((served, socket)) => {
                let listener = ProxyListener::gateway(address, &self.proxy);
                self.workers.listen(&listener, served);
                tracing::info!("listening on {address}");
                Port::Open { listener, socket }
            }
            Err(error) => Port::Failed(error),
        }
    }

    fn failed(&self) -> impl Iterator<Item = (SocketAddr, &io::Error)> {
        self.ports.iter().filter_map(|(address, port)| match port {
            Port::Failed(error) => Some((*address, error)),
            Port::Open { .. } => None,
        })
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
        self.agent.call_with_retry::<()>(&Request::KeepListening(Vec::new()));
        std::thread::scope(|threads| {
            for (_, port) in self.ports.drain() {
                if let Port::Open { listener, socket } = port {
                    threads.spawn(move || {
                        steering::prefer_the_other_router(&socket, &listener);
                        listener.drain();
                    });
                }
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
