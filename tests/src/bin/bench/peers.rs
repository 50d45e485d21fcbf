//! The proxies that are compared, each with the same cookie match and sticky cookie.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Result, ensure};
use nodeway_tests::{Reply, Request, nodeway_binary, wait_for};

use crate::load::Target;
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
pub const HAPROXY: &str = "HAProxy";

pub struct Contender {
    pub name: String,
    pub http1: Target,
    /// nginx cannot speak HTTP/2 to a backend.
    pub h2c: Option<Target>,
    _processes: Vec<Process>,
}

const COOKIES: &str = "Cookie: theme=dark; beta=1";

pub fn start_all(stage: &Stage, args: &Args) -> Result<Vec<Contender>> {
    let mut all = vec![nodeway(stage, NODEWAY, &nodeway_binary())?];
    let kinds = [Kind::Haproxy, Kind::Nginx, Kind::Envoy, Kind::Relay];
    for kind in kinds.into_iter().filter(|kind| args.peers.is_empty() || args.peers.contains(kind)) {
        all.push(start(stage, args, kind)?);
    }
    Ok(all)
}

pub fn nodeway(stage: &Stage, name: &str, binary: &Path) -> Result<Contender> {
    let router = stage.router(&manifests::canary()).binary(binary).start();
    let front = |port| (router.pid, SocketAddr::from((manifests::FRONT, port)));
    contender(stage, name, front(80), Some(front(81)), Vec::new())
}

fn start(stage: &Stage, args: &Args, kind: Kind) -> Result<Contender> {
    let local = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let file = |name: &str, text: &str| {
        let path = stage.rig.dir().join(name);
        fs::write(&path, text).map(|()| path)
    };
    let (name, port, processes) = match kind {
        Kind::Haproxy => {
            let config = file("haproxy.cfg", include_str!("peers/haproxy.cfg"))?;
            (HAPROXY, 9010, vec![stage.beside_the_pod("haproxy").args(["-db", "-f"]).arg(config).spawn()?])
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
    contender(stage, name, (first, local(port)), h2c, processes.into_iter().map(Process).collect())
}

fn contender(
    stage: &Stage,
    name: &str,
    http1: (u32, SocketAddr),
    h2c: Option<(u32, SocketAddr)>,
    processes: Vec<Process>,
) -> Result<Contender> {
    let first = || Request::get("/").headers(&[COOKIES, "X-Want: canary"]);
    let reply = wait_for(&format!("{name} answers"), || stage.client(http1.1).try_send(first()).ok());
    let http1 = pinned(stage, name, http1, &reply)?;
    let h2c = h2c.map(|h2c| {
        let connection = wait_for(&format!("{name} takes HTTP/2"), || stage.client(h2c.1).try_h2().ok());
        pinned(stage, name, h2c, &connection.send(first()))
    });
    Ok(Contender { name: name.to_owned(), http1, h2c: h2c.transpose()?, _processes: processes })
}

/// The requests of the user who got `first`: they carry its sticky cookie, and must reach the pod that gave it.
fn pinned(stage: &Stage, name: &str, (pid, address): (u32, SocketAddr), first: &Reply) -> Result<Target> {
    ensure!(first.status == 200, "{name} did not send the cookie to the canary: {}", first.status);
    let sticky = first.header("set-cookie").and_then(|line| line.split(';').next()).unwrap_or("sticky=none");
    Ok(Target {
        pid,
        pod: stage.pod.clone(),
        address,
        headers: vec![format!("{COOKIES}; {sticky}"), format!("X-Want: {}", first.text())],
    })
}
