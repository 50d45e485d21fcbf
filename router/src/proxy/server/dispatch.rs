//! Gives each new connection to a worker.

use std::cell::Cell;
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;

use crate::proxy::downstream;
use crate::proxy::limits::Permit;
use crate::proxy::state::{Accepted, DownstreamConnection, ProxyListener, SocketCountGuard, Worker};
use crate::proxy::wire::{Wire, count_connection};

pub enum Job {
    Listen(Arc<ProxyListener>, TcpListener, SocketCountGuard),
    Serve(Incoming, SocketCountGuard),
}

pub struct Incoming {
    pub stream: TcpStream,
    pub permit: Permit,
    pub accepted: Accepted,
}

/// A worker as other threads see it.
pub struct WorkerHandle {
    pub jobs: mpsc::UnboundedSender<Job>,
    pub connections: Arc<AtomicUsize>,
    /// Milliseconds from the workers' start to this one's last heartbeat.
    pub heartbeat: AtomicU64,
}

impl WorkerHandle {
    pub fn new(jobs: mpsc::UnboundedSender<Job>) -> Self {
        Self { jobs, connections: Arc::default(), heartbeat: AtomicU64::new(0) }
    }
}

/// One worker, and its handles on all of them.
pub struct Dispatcher {
    pub worker: Rc<Worker>,
    /// Refused connections that are waiting for their client to read the response.
    pub refusing: Cell<usize>,
    index: usize,
    handles: Arc<[WorkerHandle]>,
}

impl Dispatcher {
    pub fn new(worker: Rc<Worker>, index: usize, handles: Arc<[WorkerHandle]>) -> Rc<Self> {
        Rc::new(Self { worker, refusing: Cell::new(0), index, handles })
    }

    pub fn own_handle(&self) -> &WorkerHandle {
        &self.handles[self.index]
    }

    /// Chooses the worker with the fewest connections, so that one pod's load reaches them all.
    pub fn assign(&self, incoming: Incoming) {
        let load = |index: &usize| (self.handles[*index].connections.load(Relaxed), *index != self.index);
        let chosen = (0..self.handles.len()).min_by_key(load).unwrap_or(self.index);
        let count = SocketCountGuard::new(&self.handles[chosen].connections);
        if chosen == self.index {
            self.serve(incoming, count);
        } else {
            let _ = self.handles[chosen].jobs.send(Job::Serve(incoming, count));
        }
    }

    pub fn serve(&self, Incoming { stream, permit, accepted }: Incoming, count: SocketCountGuard) {
        let Ok(stream) = tokio::net::TcpStream::from_std(stream) else { return };
        count_connection();
        downstream::spawn(DownstreamConnection::new(&self.worker, accepted, count), Wire::new(stream, permit));
    }
}
