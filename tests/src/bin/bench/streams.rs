//! The memory that many quiet WebSockets and HTTP/2 streams take, beside HAProxy's.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nodeway_tests::process::process_tree;
use nodeway_tests::{go_peer, nodeway_binary, run as output_of};

use crate::load::{Listener, Target};
use crate::peers::{self, Kind, NODEWAY};
use crate::report::table;
use crate::stage::{Process, Stage, resident_mib};
use crate::{Args, Part, in_own_thread};

/// Long enough for a proxy to give up the buffers of quiet streams.
const SETTLE: Duration = Duration::from_secs(5);

struct Case {
    title: &'static str,
    listener: Listener,
    /// A mode of the Go load.
    mode: &'static str,
    count: usize,
}

const CASES: [Case; 2] = [
    Case { title: "8,000 WebSockets", listener: Listener::Streams, mode: "hold-websocket", count: 8000 },
    Case { title: "10,000 HTTP/2 streams", listener: Listener::Grpc, mode: "hold-grpc", count: 10_000 },
];

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Streams) {
        return Ok(());
    }
    let haproxies = (0..args.haproxy.len()).map(Some);
    let proxies: Vec<_> = [None].into_iter().chain(haproxies).collect();
    for case in &CASES {
        let row = |haproxy: &Option<usize>| in_own_thread(|| measure(args, case, *haproxy));
        let rows = proxies.iter().map(row).collect::<Result<Vec<_>>>()?;
        let heading = ["Proxy", "RSS, MiB", "Sockets", "Socket buffers, MiB", "Together, MiB", "For each stream, KiB"];
        table(case.title, &heading, rows);
    }
    Ok(())
}

/// Each measurement starts its own proxy, which has then freed nothing that it could use again.
fn measure(args: &Args, case: &Case, haproxy: Option<usize>) -> Result<Vec<String>> {
    let stage = Stage::new()?;
    let proxy = match haproxy {
        None => peers::nodeway(&stage, NODEWAY, &nodeway_binary())?,
        Some(nth) => {
            stage.certificate()?;
            peers::start(&stage, args, Kind::Haproxy, nth)?
        }
    };
    let target = proxy.target(case.listener).context("the proxy lacks a listener")?;
    let idle = resident_mib(target.pid)?;

    let mut load = hold(&target, case)?;
    sleep(SETTLE);
    let resident = resident_mib(target.pid)?;
    let buffers = socket_buffers(&target)?;
    // Waiting closes the load's input, which makes it try each stream once more.
    ensure!(load.0.wait()?.success(), "{} cut a stream", proxy.name);

    let buffers_mib = buffers.iter().sum::<u64>() as f64 / f64::from(1 << 20);
    let together = resident + buffers_mib;
    let each_kib = (together - idle) * 1024.0 / case.count as f64;
    Ok(vec![
        proxy.name.clone(),
        format!("{resident:.0}"),
        buffers.len().to_string(),
        format!("{buffers_mib:.1}"),
        format!("{together:.0}"),
        format!("{each_kib:.1}"),
    ])
}

/// Returns once every stream has carried a message each way.
fn hold(target: &Target, case: &Case) -> Result<Process> {
    let mut command = target.pod.command(go_peer("load"));
    command.args(["-n", &case.count.to_string()]).args(target.all_headers().flat_map(|header| ["-H", header]));
    command.args([case.mode, &target.address.to_string()]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut load = Process(command.spawn()?);
    let mut line = String::new();
    BufReader::new(load.0.stdout.take().context("no pipe from the load")?).read_line(&mut line)?;
    ensure!(line.trim() == format!("holding {}", case.count), "the load could not open {}", case.title);
    Ok(load)
}

/// The bytes that the kernel has charged to each of the proxy's connections: those received, those to send, and those
/// reserved for either.
fn socket_buffers(target: &Target) -> Result<Vec<u64>> {
    let owners: Vec<_> = process_tree(target.pid).iter().map(|pid| format!("pid={pid},")).collect();
    let mut ss = Command::new("nsenter");
    ss.arg(format!("--net={}", target.pod.netns().display()));
    let listing = output_of(ss.args(["ss", "--tcp", "--numeric", "--memory", "--processes", "--oneline"]));
    let charged = |line: &str| {
        let (_, fields) = line.split_once("skmem:(").context("ss gave no memory")?;
        let bytes = |field: &str| field.strip_prefix(['r', 'w', 'f'])?.parse::<u64>().ok();
        Ok(fields.split(',').filter_map(bytes).sum())
    };
    listing.lines().filter(|line| owners.iter().any(|owner| line.contains(owner))).map(charged).collect()
}
