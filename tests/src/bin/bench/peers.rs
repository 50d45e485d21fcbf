//! The proxies that are compared, each with the same cookie match and sticky cookie.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nodeway_tests::{Reply, Request, Router, nodeway_binary, wait_for};

use crate::load::{Listener, Target};
use crate::report::HAPROXY;
use crate::stage::{self, BACKENDS, H2C_PORT, HTTP1_PORT, Process, Stage};
use crate::{Args, manifests};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Haproxy,
    Nginx,
    Envoy,
    Relay,
}

pub const NODEWAY: &str = "Nodeway";

pub struct Contender {
    pub name: String,
    pub http1: Target,
    /// The process of its backend.
    pub nginx_pid: u32,
    /// nginx cannot speak HTTP/2 to a backend.
    h2c: Option<Target>,
    /// Only Nodeway and HAProxy have the other listeners.
    others: Vec<(Listener, SocketAddr)>,
    _processes: Vec<Process>,
}

impl Contender {
    pub fn target(&self, listener: Listener) -> Option<Target> {
        match listener {
            Listener::Http1 => Some(self.http1.clone()),
            Listener::H2c => self.h2c.clone(),
            _ => {
                self.others.iter().find(|it| it.0 == listener).map(|it| Target { address: it.1, ..self.http1.clone() })
            }
        }
    }

    /// Starts the sessions of [`USERS`] users of the canary, for [`crate::load::Load::Users`].
    pub fn add_users(&mut self, stage: &Stage) -> Result<()> {
        let mut connection = self.http1.pod.to(self.http1.address).try_connect()?;
        let mut lines = String::new();
        for _ in 0..USERS {
            let [cookie, pod] = user_of(&self.name, &connection.try_send(first_request())?)?;
            lines += &format!("{cookie}\t{pod}\n");
        }
        let path = stage.rig.dir().join(format!("users-{}", self.http1.pid));
        fs::write(&path, lines)?;
        self.http1.users = Some(path);
        Ok(())
    }
}

const USERS: usize = 10_000;
const COOKIES: &str = "Cookie: theme=dark; beta=1";

pub fn start_all(stage: &Stage, args: &Args) -> Result<Vec<Contender>> {
    let mut all = vec![nodeway(stage, NODEWAY, &nodeway_binary())?];
    let kinds = [Kind::Haproxy, Kind::Nginx, Kind::Envoy, Kind::Relay];
    for kind in kinds.into_iter().filter(|kind| args.peers.is_empty() || args.peers.contains(kind)) {
        let count = if kind == Kind::Haproxy { args.haproxy.len() } else { 1 };
        for nth in 0..count {
            all.push(start(stage, args, kind, nth)?);
        }
    }
    Ok(all)
}

pub fn nodeway(stage: &Stage, name: &str, binary: &Path) -> Result<Contender> {
    let router = stage.router(&manifests::every_listener(&stage.certificate()?)).binary(binary).start();
    on_every_listener(stage, name, &router)
}

/// For a router that has [`manifests::every_listener`].
pub fn on_every_listener(stage: &Stage, name: &str, router: &Router) -> Result<Contender> {
    let front = |port| (router.pid, SocketAddr::from((manifests::FRONT, port)));
    let others = vec![
        (Listener::Streams, front(82).1),
        (Listener::Grpc, front(83).1),
        (Listener::Https, manifests::HTTPS.into()),
        (Listener::Filtered, (manifests::FILTERED, 80).into()),
    ];
    Ok(Contender { others, ..contender(stage, name, front(80), Some(front(81)), Vec::new())? })
}

/// The requests of a user of the canary, at a router that has [`manifests::canary`].
pub fn canary_user(stage: &Stage, router: &Router) -> Result<Target> {
    Ok(contender(stage, NODEWAY, (router.pid, (manifests::FRONT, 80).into()), None, Vec::new())?.http1)
}

/// Such as `HAProxy 2.6`.
pub fn haproxy_name(program: &Path) -> Result<String> {
    let output =
        Command::new(program).arg("-v").output().with_context(|| format!("cannot run {}", program.display()))?;
    let text = String::from_utf8(output.stdout)?;
    let version: Vec<_> = text.split(' ').nth(2).context("HAProxy gave no version")?.split('.').take(2).collect();
    Ok(format!("{HAPROXY} {}", version.join(".")))
}

pub fn start(stage: &Stage, args: &Args, kind: Kind, nth: usize) -> Result<Contender> {
    let local = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let file = |name: &str, text: &str| {
        let path = stage.rig.dir().join(name);
        fs::write(&path, text).map(|()| path)
    };
    let (name, port, processes) = match kind {
        Kind::Haproxy => {
            let (config, tens) =
                (file(&format!("haproxy-{nth}.cfg"), include_str!("peers/haproxy.cfg"))?, 910 + nth as u16);
            let mut haproxy = stage.beside_the_pod(&args.haproxy[nth]);
            haproxy.env("TENS", tens.to_string()).env("PEM", stage.rig.dir().join("tls.pem"));
            (&*haproxy_name(&args.haproxy[nth])?, 10 * tens, vec![haproxy.args(["-db", "-f"]).arg(config).spawn()?])
        }
        Kind::Nginx => {
            let config = include_str!("peers/nginx.conf");
            (
                "nginx",
                9020,
                vec![stage::nginx(stage.beside_the_pod("nginx"), &stage.rig, "nginx.conf", config)?.spawn()?],
            )
        }
        Kind::Envoy => {
            let mut envoy = stage.beside_the_pod(&args.envoy);
            envoy.args(["--concurrency", "1", "--disable-hot-restart", "--log-level", "error", "-c"]);
            ("Envoy", 9030, vec![envoy.arg(file("envoy.yaml", include_str!("peers/envoy.yaml"))?).spawn()?])
        }
        Kind::Relay => {
            let relay = |(from, to): (u16, u16)| {
                let addresses = [local(from), (BACKENDS[2].1, to).into()].map(|address| address.to_string());
                stage
                    .beside_the_pod(std::env::current_exe()?)
                    .arg("--relay")
                    .args(addresses)
                    .stdin(Stdio::null())
                    .spawn()
            };
            ("byte relay", 9040, vec![relay((9040, HTTP1_PORT))?, relay((9041, H2C_PORT))?])
        }
    };
    let (first, last) = (processes[0].id(), processes[processes.len() - 1].id());
    let h2c = (kind != Kind::Nginx).then(|| (last, local(port + 1)));
    let others = [Listener::Streams, Listener::Grpc, Listener::Https, Listener::Filtered]
        .map(|it| (it, local(port + it as u16)));
    let others = if kind == Kind::Haproxy { others.into() } else { Vec::new() };
    Ok(Contender {
        others,
        ..contender(stage, name, (first, local(port)), h2c, processes.into_iter().map(Process).collect())?
    })
}

fn contender(
    stage: &Stage,
    name: &str,
    http1: (u32, SocketAddr),
    h2c: Option<(u32, SocketAddr)>,
    processes: Vec<Process>,
) -> Result<Contender> {
    let reply = wait_for(&format!("{name} answers"), || stage.client(http1.1).try_send(first_request()).ok());
    let http1 = pinned(stage, name, http1, &reply)?;
    let h2c = h2c.map(|h2c| {
        let connection = wait_for(&format!("{name} takes HTTP/2"), || stage.client(h2c.1).try_h2().ok());
        pinned(stage, name, h2c, &connection.send(first_request()))
    });
    Ok(Contender {
        name: name.to_owned(),
        http1,
        nginx_pid: stage.nginx_pid(),
        h2c: h2c.transpose()?,
        others: Vec::new(),
        _processes: processes,
    })
}

/// The requests of the user who got `first`: they carry its sticky cookie, and must reach the pod that gave it.
fn pinned(stage: &Stage, name: &str, (pid, address): (u32, SocketAddr), first: &Reply) -> Result<Target> {
    let [cookie, pod] = user_of(name, first)?;
    Ok(Target::new(pid, &stage.pod, address, &[&cookie, &format!("X-Want: {pod}")]))
}

fn first_request() -> Request {
    Request::get("/").headers(&[COOKIES, "X-Want: canary"])
}

/// The Cookie field of the user who got `first`, and the pod that gave it.
fn user_of(name: &str, first: &Reply) -> Result<[String; 2]> {
    ensure!(first.status == 200, "{name} did not send the cookie to the canary: {}", first.status);
    let sticky = first.header("set-cookie").and_then(|line| line.split(';').next()).unwrap_or("sticky=none");
    Ok([format!("{COOKIES}; {sticky}"), first.text()])
}
