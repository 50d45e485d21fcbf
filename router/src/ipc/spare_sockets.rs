//! Unconnected sockets in a pod's network namespace. Only the agent can make them, so a pod that is calling has a few
//! ready, and a new backend connection does not wait for the agent.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::Socket;
use tokio::sync::oneshot;

use super::client::Agent;
use super::protocol::{MAX_DESCRIPTORS, Request};

/// The most sockets kept for one pod and IP family.
const MAX_SPARE: usize = 16;
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(5));

/// The thread that asks the agent for sockets, for one pod after another.
pub struct Supplier(mpsc::Sender<Arc<SpareSockets>>);

impl Supplier {
    pub fn start(agent: Arc<Agent>) -> io::Result<Self> {
        let (sender, queue) = mpsc::channel::<Arc<SpareSockets>>();
        let requeue = sender.clone();
        std::thread::Builder::new().name("sockets".into()).spawn(move || {
            for spare in queue {
                if spare.refill(&agent) {
                    let _ = requeue.send(spare);
                }
            }
        })?;
        Ok(Self(sender))
    }
}

pub struct SpareSockets {
    pod: u64,
    ipv6: bool,
    stock: Mutex<Stock>,
}

#[derive(Default)]
struct Stock {
    sockets: Vec<Socket>,
    waiting: VecDeque<oneshot::Sender<io::Result<Socket>>>,
    /// How many to keep. It grows by one with each that is taken.
    target: usize,
    used_since_sweep: bool,
    /// Whether it is in the supplier's queue.
    refilling: bool,
}

impl SpareSockets {
    pub fn new(pod: u64, ipv6: bool) -> Arc<Self> {
        Arc::new(Self { pod, ipv6, stock: Mutex::default() })
    }

    pub async fn take(self: &Arc<Self>, supplier: &Supplier) -> io::Result<Socket> {
        let arrival = {
            let mut stock = self.stock.lock();
            stock.target = MAX_SPARE.min(stock.target + 1);
            stock.used_since_sweep = true;
            let socket = stock.sockets.pop();
            if stock.sockets.len() * 4 < stock.target && !stock.refilling {
                stock.refilling = true;
                let _ = supplier.0.send(self.clone());
            }
            if let Some(socket) = socket {
                return Ok(socket);
            }
            let (sender, arrival) = oneshot::channel();
            stock.waiting.push_back(sender);
            arrival
        };
        arrival.await.map_err(io::Error::other)?
    }

    /// Returns whether callers are still waiting.
    fn refill(&self, agent: &Agent) -> bool {
        let count = {
            let stock = self.stock.lock();
            (stock.waiting.len() + stock.target).saturating_sub(stock.sockets.len()).min(MAX_DESCRIPTORS)
        };
        let reply = agent.call::<()>(&Request::Sockets { pod: self.pod, ipv6: self.ipv6, count }, TIMEOUT);
        let mut stock = self.stock.lock();
        match reply {
            Ok(((), sockets)) => {
                for socket in sockets.into_iter().map(Socket::from) {
                    match stock.waiting.pop_front() {
                        Some(waiting) => drop(waiting.send(Ok(socket))),
                        None => stock.sockets.push(socket),
                    }
                }
            }
            Err(error) => {
                tracing::debug!("the agent gave no socket in a pod: {error}");
                // Only a missing IP family is the backend's concern. Any other failure counts as a lack of resources.
                let code = error.raw_os_error().filter(|code| *code == libc::EAFNOSUPPORT).unwrap_or(libc::ENOBUFS);
                for waiting in stock.waiting.drain(..) {
                    let _ = waiting.send(Err(io::Error::from_raw_os_error(code)));
                }
                stock.target = 0;
            }
        }
        stock.refilling = !stock.waiting.is_empty();
        stock.refilling
    }

    pub fn has_waiters(&self) -> bool {
        !self.stock.lock().waiting.is_empty()
    }

    pub fn sweep(&self) {
        let mut stock = self.stock.lock();
        if !stock.used_since_sweep {
            stock.sockets = Vec::new();
            stock.target = 0;
        }
        stock.used_since_sweep = false;
    }
}
