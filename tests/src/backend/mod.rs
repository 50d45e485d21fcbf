//! Backend pods: servers that say what arrived, and that fail on request. Each connection has a thread.

pub mod control;
mod echo;
mod http1;
mod http2;

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

pub use echo::Echo;
use serde_json::{Value, json};
use socket2::{SockFilter, Socket};

use crate::config::{merge, new_uid};
use crate::pod::{PodProcess, socket_in};
use crate::wait::lock;
use crate::wire::{Fields, Wire};

/// How many requests a backend remembers, so that load does not fill memory.
const REMEMBERED: usize = 2000;

pub(crate) type Script = Arc<dyn Fn(&mut Wire) -> io::Result<()> + Send + Sync>;

/// A handle on a backend. Unless scripted, it speaks HTTP/1.1 and h2c on every port and answers with an [`Echo`],
/// as the headers in [`control`] direct.
#[derive(Clone)]
pub struct Backend {
    /// Its first address, by which replies name it.
    pub ip: IpAddr,
    pub name: String,
    pub uid: String,
    pub(crate) ips: Vec<IpAddr>,
    ports: Vec<u16>,
    /// The pod that it listens in, if not on the node.
    home: Option<Arc<PodProcess>>,
    server: Arc<Server>,
}

/// What a backend's threads share.
struct Server {
    service: String,
    pod: String,
    script: Option<Script>,
    listeners: Mutex<Vec<(Arc<Socket>, JoinHandle<()>)>>,
    open: Mutex<HashMap<u64, TcpStream>>,
    connections: AtomicU64,
    requests: AtomicU64,
    body_bytes_sent: AtomicU64,
    seen: Mutex<VecDeque<Echo>>,
    imposed: Mutex<Fields>,
    endpoint_patch: Mutex<Value>,
}

impl Backend {
    pub(crate) fn start(service: &str, ips: &[IpAddr], ports: &[u16], script: Option<Script>) -> Backend {
        Backend::start_in(None, service, ips, ports, script)
    }

    pub(crate) fn start_in(
        home: Option<Arc<PodProcess>>,
        service: &str,
        ips: &[IpAddr],
        ports: &[u16],
        script: Option<Script>,
    ) -> Backend {
        let (ip, uid) = (ips[0], new_uid());
        let server = Arc::new(Server {
            service: service.to_owned(),
            pod: ip.to_string(),
            script,
            listeners: Mutex::default(),
            open: Mutex::default(),
            connections: AtomicU64::new(0),
            requests: AtomicU64::new(0),
            body_bytes_sent: AtomicU64::new(0),
            seen: Mutex::default(),
            imposed: Mutex::default(),
            endpoint_patch: Mutex::default(),
        });
        let name = format!("{service}-{}", &uid[..8]);
        let backend = Backend { ip, name, uid, ips: ips.to_vec(), ports: ports.to_vec(), home, server };
        backend.resume();
        backend
    }

    /// Refuses new connections and closes the open ones, as when its process dies.
    pub fn stop(&self) {
        self.refuse();
        self.close_connections();
    }

    /// Refuses new connections, and goes on serving the open ones. Its ports are free for another server.
    pub fn refuse(&self) {
        for (listener, acceptor) in lock(&self.server.listeners).drain(..) {
            let _ = listener.shutdown(Shutdown::Both);
            let _ = acceptor.join();
        }
    }

    /// Leaves new connections unanswered, as when its node is gone, and goes on serving the open ones.
    pub fn drop_syns(&self) {
        const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
        for (listener, _) in lock(&self.server.listeners).iter() {
            listener.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)]).expect("a filter that keeps no bytes is valid");
        }
    }

    /// Takes new connections again.
    pub fn resume(&self) {
        self.refuse();
        for address in self.ips.iter().flat_map(|&ip| self.ports.iter().map(move |&port| SocketAddr::new(ip, port))) {
            let listener = listen(self.home.as_deref(), address)
                .unwrap_or_else(|error| panic!("cannot listen on {address}: {error}"));
            let (listener, server) = (Arc::new(listener), self.server.clone());
            lock(&self.server.listeners).push((listener.clone(), thread::spawn(move || server.accept(&listener))));
        }
    }

    pub fn close_connections(&self) {
        for stream in lock(&self.server.open).values() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// Acts from now on as if every request had these [`control`] headers, each given as `name: value`.
    pub fn impose(&self, controls: &[&str]) {
        let mut fields = Fields::default();
        controls.iter().for_each(|line| fields.push(line));
        *lock(&self.server.imposed) = fields;
    }

    /// Sets its conditions in the EndpointSlice of the next config.
    pub fn set_conditions(&self, ready: bool, serving: bool, terminating: bool) {
        self.patch(&json!({"conditions": {"ready": ready, "serving": serving, "terminating": terminating}}));
    }

    /// Changes its entry in the EndpointSlice of the next config, with a JSON merge patch.
    pub fn patch(&self, patch: &Value) {
        merge(&mut lock(&self.server.endpoint_patch), patch);
    }

    /// The latest requests that arrived whole, oldest first.
    pub fn seen(&self) -> Vec<Echo> {
        lock(&self.server.seen).iter().cloned().collect()
    }

    /// How many request heads have arrived.
    pub fn requests(&self) -> u64 {
        self.server.requests.load(Ordering::SeqCst)
    }

    /// How many connections it has accepted.
    pub fn connections(&self) -> u64 {
        self.server.connections.load(Ordering::SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        lock(&self.server.open).len()
    }

    /// How much of the bodies asked for with [`control::BODY_BYTES`] it has got rid of.
    pub fn body_bytes_sent(&self) -> u64 {
        self.server.body_bytes_sent.load(Ordering::SeqCst)
    }

    /// Its entry in the EndpointSlice for its `nth` address.
    pub(crate) fn endpoint(&self, nth: usize, namespace: &str) -> Value {
        let mut endpoint = json!({
            "addresses": [self.ips[nth]],
            "conditions": {"ready": true, "serving": true, "terminating": false},
            "nodeName": "node-b",
            "targetRef": {"kind": "Pod", "namespace": namespace, "name": self.name, "uid": self.uid},
        });
        merge(&mut endpoint, &lock(&self.server.endpoint_patch));
        endpoint
    }
}

fn listen(home: Option<&PodProcess>, address: SocketAddr) -> io::Result<Socket> {
    let socket = socket_in(home, address)?;
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket)
}

impl Server {
    /// Accepts until the listener is shut down.
    fn accept(self: Arc<Self>, listener: &Socket) {
        loop {
            let stream = match listener.accept() {
                Ok((socket, _)) => TcpStream::from(socket),
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => continue,
                Err(_) => return,
            };
            let id = self.connections.fetch_add(1, Ordering::SeqCst);
            lock(&self.open).insert(id, stream.try_clone().expect("the tests have descriptors to spare"));
            let server = self.clone();
            thread::spawn(move || {
                // A connection that fails is for the client's side of the test to notice.
                let _ = server.serve(stream, id);
                lock(&server.open).remove(&id);
            });
        }
    }

    fn serve(self: &Arc<Self>, stream: TcpStream, id: u64) -> io::Result<()> {
        if let Some(script) = &self.script {
            return script(&mut Wire::new(stream));
        }
        let blank = Echo {
            service: self.service.clone(),
            pod: self.pod.clone(),
            client: stream.peer_addr()?.ip().to_string(),
            port: stream.local_addr()?.port(),
            connection: id,
            ..Echo::default()
        };
        let mut start = [0; 4];
        stream.peek(&mut start)?;
        if &start == b"PRI " { http2::serve(self, stream, &blank) } else { http1::serve(self, stream, &blank) }
    }

    /// Counts a request whose head has arrived, and works out how to answer it.
    fn begin(&self, request: &Echo) -> control::Plan {
        self.requests.fetch_add(1, Ordering::SeqCst);
        control::Plan::new(request, &lock(&self.imposed))
    }

    fn remember(&self, request: &Echo) {
        let mut seen = lock(&self.seen);
        if seen.len() == REMEMBERED {
            seen.pop_front();
        }
        seen.push_back(request.clone());
    }

    /// The pieces of a response's body.
    fn body(&self, plan: &control::Plan, request: &Echo) -> (u64, Box<dyn Iterator<Item = bytes::Bytes> + Send>) {
        static FILLER: [u8; 64 << 10] = [b'x'; 64 << 10];
        let Some(length) = plan.body_bytes else {
            let json = serde_json::to_vec(request).expect("an echo is plain data");
            return (json.len() as u64, Box::new([json.into()].into_iter()));
        };
        let piece =
            move |at: u64| bytes::Bytes::from_static(&FILLER[..(length - at).min(FILLER.len() as u64) as usize]);
        (length, Box::new((0..length).step_by(FILLER.len()).map(piece)))
    }

    fn count_sent(&self, plan: &control::Plan, bytes: usize) {
        if plan.body_bytes.is_some() {
            self.body_bytes_sent.fetch_add(bytes as u64, Ordering::SeqCst);
        }
    }
}
