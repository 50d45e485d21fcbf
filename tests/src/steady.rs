//! Other people's clients, making steady calls and following long streams on kept connections to numbered Services.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::config::route_on;
use crate::peers::{SYSTEM_PYTHON, go_peer};
use crate::wait::{eventually, lock};
use crate::{Pod, Process, Rig};

const BACKEND: Ipv4Addr = Ipv4Addr::new(10, 245, 1, 1);
/// gRPC has the port after each of these.
const SERVICE_PORT: u16 = 9000;
const BACKEND_PORT: u16 = 9100;
const IDLE_TIMEOUT_PORT: u16 = 9200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Language {
    Go,
    Node,
    Java,
    Python,
}

/// A client in `peers/steady`, and the kind of its traffic. Its `Debug` form names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Library(pub Language, pub &'static str);

/// Java comes first in these lists, because it needs the most CPU to start.
impl Library {
    pub const HTTP1: [Self; 5] = [
        Self(Language::Java, "http"),
        Self(Language::Go, "http"),
        Self(Language::Node, "http"),
        Self(Language::Python, "requests"),
        Self(Language::Python, "httpx"),
    ];
    pub const GRPC: [Self; 3] =
        [Self(Language::Go, "grpc"), Self(Language::Node, "grpc"), Self(Language::Python, "grpc")];
    /// They make gRPC calls beside a stream, on one connection.
    pub const WATCHES: [Self; 3] =
        [Self(Language::Go, "watch"), Self(Language::Node, "watch"), Self(Language::Python, "watch")];
    /// They make no calls.
    pub const STREAMS: [Self; 7] = [
        Self(Language::Java, "events"),
        Self(Language::Java, "websocket"),
        Self(Language::Go, "events"),
        Self(Language::Node, "events"),
        Self(Language::Python, "events"),
        Self(Language::Go, "websocket"),
        Self(Language::Python, "websocket"),
    ];

    /// Those that only make calls.
    pub fn callers() -> impl Iterator<Item = Self> {
        Self::HTTP1.into_iter().chain(Self::GRPC)
    }

    fn is_grpc(self) -> bool {
        Self::GRPC.contains(&self) || Self::WATCHES.contains(&self)
    }

    fn command(self, pod: &Pod) -> Command {
        let file = |name| format!("{}/peers/steady/{name}", env!("CARGO_MANIFEST_DIR"));
        let (program, args) = match self.0 {
            Language::Go => (go_peer("steady"), Vec::new()),
            Language::Node => ("node".into(), vec![file("client.mjs")]),
            Language::Java => ("java".into(), vec!["-XX:TieredStopAtLevel=1".into(), file("Client.java")]),
            Language::Python => (SYSTEM_PYTHON.into(), vec![file("client.py")]),
        };
        let mut command = pod.command(program);
        command.args(args).arg(self.1).env("PYTHONPATH", go_peer("steady").with_file_name("python"));
        command
    }
}

/// Where a connection goes.
#[derive(Clone, Copy)]
pub enum Target {
    /// The Service of this number.
    Service(u8),
    /// The server of [`server_with_idle_timeout`], which no route names.
    IdleTimeout,
}

fn cluster_ip(service: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 96, 1, service)
}

fn server(rig: &Rig, address: SocketAddr, name: &str, idle_timeout: Duration, delay: Duration) -> Process {
    let mut command = rig.command(go_peer("steady"));
    command.args(["serve", &address.to_string(), name]);
    command.args([idle_timeout, delay].map(|time| time.as_millis().to_string()));
    let server = Process(command.spawn().expect("the server runs"));
    eventually("the server listens", || TcpStream::connect(address).is_ok());
    server
}

/// Starts the server `bypass` on every ClusterIP, with a delay before each answer, and `routed` on the endpoint.
pub fn servers(rig: &Rig, delay: Duration) -> [Process; 2] {
    [
        server(rig, (Ipv4Addr::UNSPECIFIED, SERVICE_PORT).into(), "bypass", Duration::ZERO, delay),
        server(rig, (BACKEND, BACKEND_PORT).into(), "routed", Duration::ZERO, Duration::ZERO),
    ]
}

/// Starts another server `bypass`, which closes idle connections itself.
pub fn server_with_idle_timeout(rig: &Rig, timeout: Duration) -> Process {
    server(rig, (BACKEND, IDLE_TIMEOUT_PORT).into(), "bypass", timeout, Duration::ZERO)
}

/// The Service `steady-NUMBER` and its endpoint.
pub fn service(number: u8) -> String {
    let name = format!("steady-{number}");
    let ports = |first: u16| json!([{"name": "http", "port": first}, {"name": "grpc", "port": first + 1}]);
    let service = json!({
        "apiVersion": "v1", "kind": "Service", "metadata": {"name": name},
        "spec": {"clusterIP": cluster_ip(number), "ports": ports(SERVICE_PORT)},
    });
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice",
        "metadata": {"name": name, "labels": {"kubernetes.io/service-name": name}},
        "addressType": "IPv4", "ports": ports(BACKEND_PORT), "endpoints": [{"addresses": [BACKEND]}],
    });
    format!("---\n{service}\n---\n{slice}\n")
}

/// For each port of that Service, a route that only forwards.
pub fn routes(number: u8) -> String {
    let route = |port| {
        let target = format!("name: steady-{number}, port: {port}");
        let parent = format!("[{{group: '', kind: Service, {target}}}]");
        route_on(&format!("steady-{number}-{port}"), &parent, &format!("- backendRefs: [{{{target}}}]"))
    };
    route(SERVICE_PORT) + &route(SERVICE_PORT + 1)
}

pub struct SteadyClient {
    pub library: Library,
    seen: Arc<Mutex<Seen>>,
    _process: Process,
}

#[derive(Default)]
struct Seen {
    connections: Vec<Connection>,
    reconnects: usize,
    failures: Vec<String>,
    cuts: Vec<String>,
}

#[derive(Clone, Default)]
struct Connection {
    last_answer: Option<String>,
    last_message: Option<Instant>,
    first_routed: Option<Instant>,
}

impl SteadyClient {
    /// Makes one connection to each target.
    pub fn start(library: Library, pod: &Pod, pause: Duration, targets: &[Target]) -> Self {
        let address = |target: &Target| {
            let (ip, port) = match *target {
                Target::Service(number) => (cluster_ip(number), SERVICE_PORT),
                Target::IdleTimeout => (BACKEND, IDLE_TIMEOUT_PORT),
            };
            format!("{ip}:{}", port + u16::from(library.is_grpc()))
        };
        let mut command = library.command(pod);
        command.arg(pause.as_millis().to_string()).args(targets.iter().map(address)).stdout(Stdio::piped());
        let mut child = command.spawn().expect("the rig's helper runs");
        let lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        let connections = vec![Connection::default(); targets.len()];
        let seen = Arc::new(Mutex::new(Seen { connections, ..Seen::default() }));
        let writer = seen.clone();
        std::thread::spawn(move || lines.map_while(Result::ok).for_each(|line| lock(&writer).record(&line)));
        Self { library, seen, _process: Process(child) }
    }

    /// Whether the server of this name gave the last answer on every connection.
    pub fn all_reach(&self, server: &str) -> bool {
        let reaches = |it: &Connection| it.last_answer.as_ref().is_some_and(|answer| answer.starts_with(server));
        lock(&self.seen).connections.iter().all(reaches)
    }

    /// Whether every connection's stream has had a message since then.
    pub fn all_stream_since(&self, since: Instant) -> bool {
        lock(&self.seen).connections.iter().all(|connection| connection.last_message.is_some_and(|at| at > since))
    }

    /// For each connection, when `routed` first answered.
    pub fn first_routed(&self) -> Vec<Option<Instant>> {
        lock(&self.seen).connections.iter().map(|connection| connection.first_routed).collect()
    }

    /// How often an answer showed another server or source port than the one before it.
    pub fn reconnects(&self) -> usize {
        lock(&self.seen).reconnects
    }

    /// The calls that failed since this was last called.
    pub fn take_failures(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.seen).failures).iter().map(|line| format!("{:?} {line}", self.library)).collect()
    }

    /// The streams that ended or changed, and any line that is neither an answer nor a failure.
    pub fn cuts(&self) -> Vec<String> {
        lock(&self.seen).cuts.iter().map(|line| format!("{:?} {line}", self.library)).collect()
    }
}

impl Seen {
    fn record(&mut self, line: &str) {
        let (number, text) = line.split_once(' ').unwrap_or_default();
        let connection = number.parse().ok().and_then(|number: usize| self.connections.get_mut(number));
        let is_address = |text: &str| text.parse::<SocketAddr>().is_ok();
        match (connection, text.split_once(' ').unwrap_or((text, ""))) {
            (Some(connection), ("message", "")) => connection.last_message = Some(Instant::now()),
            (Some(connection), (server @ ("bypass" | "routed"), client)) if is_address(client) => {
                let before = connection.last_answer.replace(text.to_owned());
                self.reconnects += usize::from(before.is_some_and(|before| before != text));
                if server == "routed" {
                    connection.first_routed.get_or_insert_with(Instant::now);
                }
            }
            (Some(_), ("failed", _)) => self.failures.push(line.to_owned()),
            _ => self.cuts.push(line.to_owned()),
        }
    }
}
