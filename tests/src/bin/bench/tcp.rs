//! A TCPRoute beside HAProxy in TCP mode. Both listen on the node, and carry HTTP without reading it.

use std::net::SocketAddr;

use anyhow::Result;
use nodeway_tests::{Request, eventually};

use crate::load::{Load, Target};
use crate::manifests::TCP;
use crate::peers::{NODEWAY, haproxy_name};
use crate::stage::{Process, Stage};
use crate::{Args, Part, compare, manifests};

const WANT: &str = "X-Want: canary";
const WORKS: [(Load, &str); 3] = [
    (Load::KeepAlive, "TCP, a small message each way"),
    (Load::NewConnections, "TCP, a new connection for each request"),
    (Load::LargeBodies, "TCP, 1 MiB responses"),
];

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Tcp) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let target = |pid: u32, address: SocketAddr| {
        let request = || Request::get("/").headers(&[WANT]);
        eventually("the proxy answers", || stage.client(address).try_send(request()).is_ok_and(|it| it.status == 200));
        Target::new(pid, &stage.pod, address, &[WANT])
    };
    let router = stage.router(&(manifests::services() + &manifests::tcp_gateway())).start();
    let mut all = vec![(NODEWAY.to_owned(), target(router.pid, TCP.into()))];

    let config = stage.rig.dir().join("haproxy-tcp.cfg");
    std::fs::write(&config, include_str!("peers/haproxy-tcp.cfg"))?;
    let mut haproxies = Vec::new();
    // Splicing helps HAProxy with large responses and may cost it with small ones, so it runs both ways.
    let ways = args.haproxy.iter().flat_map(|program| [(program, false), (program, true)]);
    for ((program, splices), port) in ways.zip(TCP.port() + 1..) {
        let address = SocketAddr::from((*TCP.ip(), port));
        let mut command = stage.rig.command("taskset");
        command.args(["-c", &stage.proxy_core]).arg(program).args(["-db", "-f"]).arg(&config);
        let haproxy = Process(command.env("ADDRESS", address.to_string()).env("SPLICE", splices.to_string()).spawn()?);
        let name = haproxy_name(program)? + if splices { ", splicing" } else { "" };
        all.push((name, target(haproxy.0.id(), address)));
        haproxies.push(haproxy);
    }
    let targets: Vec<_> = all.iter().map(|(name, target)| (name.as_str(), target.clone())).collect();
    WORKS.into_iter().try_for_each(|(load, title)| compare::cost(&stage, args, &targets, load, title).map(drop))
}
