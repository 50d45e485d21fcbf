//! The proxy: what it does to requests and responses, and how it stands up to faults and abuse.

mod abandoned;
mod admin;
mod buffers;
mod consumers;
mod copies;
mod cuts;
mod endpoints;
mod errors;
mod frames;
mod framing;
mod greed;
mod grpc;
mod headers;
mod http1;
mod http2;
mod limits;
mod logins;
mod memory;
mod operating;
mod pooling;
mod protocols;
mod record;
mod reload;
mod room;
mod splicing;
mod streaming;
mod tls;
mod upgrades;
mod versions;
mod websocket;

use std::time::{Duration, Instant};
use std::{fmt, io};

use nodeway_tests::{Backend, Client, Pod, Reply, Request, Rig, Router, Service, Wire, eventually, route};

/// Says why the router answered by itself.
const ERROR: &str = "nodeway-error";

/// A request with this header goes to the backend over h2c.
const VIA_H2C: &str = "x-via-h2c";

const RULES: &str = "
    - backendRefs: [{name: app, port: 80}]
    - backendRefs: [{name: app, port: 81}]
      matches: [{headers: [{name: x-via-h2c, type: Present}]}]
";

/// What most of these tests need: a router that sends everything, from a pod and from outside, to the Service `app`.
struct Proxied {
    app: Service,
    pod: Pod,
    clients: [Client; 2],
    router: Router,
    rig: Rig,
}

impl Proxied {
    /// With one backend that echoes.
    fn new() -> Proxied {
        Proxied::with_flags(&[])
    }

    fn with_flags(flags: &[(&str, &str)]) -> Proxied {
        Proxied::build(flags, |app| drop(app.add_backend()))
    }

    /// With one backend that runs `script` on each connection.
    fn scripted(script: impl Fn(&mut Wire) -> io::Result<()> + Send + Sync + 'static) -> Proxied {
        Proxied::build(&[], |app| drop(app.add_scripted(script)))
    }

    fn build(flags: &[(&str, &str)], add_backends: impl FnOnce(&Service)) -> Proxied {
        let rig = Rig::new();
        let (app, pod) = (rig.service("app", 0), rig.pod());
        add_backends(&app);
        rig.write(&route(RULES));
        let router = flags.iter().fold(rig.router(), |launch, (name, value)| launch.flag(name, value)).start();
        Proxied { app, clients: [Client::clone(&pod), rig.outsider()], pod, router, rig }
    }

    fn backend(&self) -> Backend {
        self.app.backends().remove(0)
    }

    /// Every pair of protocols, from a pod and from outside.
    fn ways(&self) -> Vec<Way> {
        let pairs = [(false, false), (false, true), (true, false), (true, true)];
        let from = |client: &Client| pairs.map(|(h2_in, h2_out)| Way { client: client.clone(), h2_in, h2_out });
        self.clients.iter().flat_map(from).collect()
    }
}

/// One way through the proxy.
struct Way {
    client: Client,
    h2_in: bool,
    h2_out: bool,
}

impl Way {
    fn mark(&self, request: impl Into<Request>) -> Request {
        if self.h2_out { request.into().header(VIA_H2C, 1) } else { request.into() }
    }

    fn try_send(&self, request: impl Into<Request>) -> io::Result<Reply> {
        let request = self.mark(request);
        if self.h2_in { self.client.try_h2()?.try_send(request) } else { self.client.try_send(request) }
    }

    #[track_caller]
    fn send(&self, request: impl Into<Request>) -> Reply {
        let reply = match self.try_send(request) {
            Ok(reply) => reply,
            Err(error) => panic!("{self}: {error}"),
        };
        assert_ne!(reply.service(), "bypass", "{self}");
        reply
    }
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |h2| if h2 { "h2c" } else { "HTTP/1.1" };
        write!(f, "{}, {} to {}", self.client, name(self.h2_in), name(self.h2_out))
    }
}

/// Waits until a count has left zero and then stopped moving, and returns it.
#[track_caller]
fn settled(mut count: impl FnMut() -> u64) -> u64 {
    let (mut last, mut since) = (0, Instant::now());
    eventually("the flow stalls", || {
        let now = count();
        if now != last {
            (last, since) = (now, Instant::now());
        }
        last > 0 && since.elapsed() > Duration::from_millis(200)
    });
    last
}

/// A script that holds a request until the router lets go of it.
fn never_answer(wire: &mut Wire) -> io::Result<()> {
    io::copy(wire, &mut io::sink()).map(drop)
}
