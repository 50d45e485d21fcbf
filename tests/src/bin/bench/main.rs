//! The benchmark, which `cargo xtask bench` builds and runs as root. It prints Markdown tables.
//!
//! The proxy under test has one core. The load and the backend share another.

mod chart;
mod compare;
mod delay;
mod faults;
mod hook;
mod lanes;
mod latency;
mod load;
mod manifests;
mod pace;
mod peers;
mod relay;
mod report;
mod routed;
mod scale;
mod sessions;
mod stage;
mod streams;
mod tcp;
mod traces;
mod train;
mod turns;
mod unrouted;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench", about = "Measure Nodeway beside HAProxy, nginx, Envoy and a byte relay")]
struct Args {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// How often each measurement is repeated, in turn with the others
    #[arg(long, default_value_t = 11, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=60))]
    seconds: u32,
    /// How many sessions the part `sessions` starts
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = RangedU64ValueParser::<usize>::from(1..))]
    sessions: usize,
    /// Over how many pods it spreads them
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    session_pods: u32,
    /// The proxies to put beside Nodeway [default: all]
    #[arg(long, value_delimiter = ',')]
    peers: Vec<peers::Kind>,
    /// Another build of Nodeway to put beside this one; may be repeated
    #[arg(long, value_name = "FILE")]
    against: Vec<PathBuf>,
    /// Draw the comparison into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// HAProxy's program; may be repeated. Ratios are against the fastest
    #[arg(long, value_name = "FILE", default_value = "haproxy")]
    haproxy: Vec<PathBuf>,
    /// Envoy's program
    #[arg(long, value_name = "FILE", default_value = "envoy")]
    envoy: PathBuf,
    /// Measure nothing: exercise an instrumented build, which writes its profile into this folder
    #[arg(long, hide = true)]
    train: Option<PathBuf>,
    /// Be the byte relay, from the first address to the second
    #[arg(long, hide = true, num_args = 2)]
    relay: Vec<SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    KeepAlive,
    Filter,
    Latency,
    H2c,
    NewConnections,
    LargeBodies,
    Uploads,
    Https,
    H2,
    Handshakes,
    Grpc,
    Websocket,
    Route,
    Traces,
    Tcp,
    Rules,
    Lanes,
    Memory,
    Sessions,
    Streams,
    Delay,
    Changes,
    Connect,
    Workers,
    Unrouted,
    Closings,
    Faults,
}

impl Args {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let [from, to] = args.relay[..] {
        return relay::run(from, to);
    }
    stage::check_cores()?;
    if let Some(folder) = &args.train {
        return in_own_thread(|| train::run(folder));
    }
    let sections = [
        compare::run,
        routed::run,
        traces::run,
        tcp::run,
        scale::rules,
        lanes::run,
        scale::memory,
        sessions::run,
        streams::run,
        delay::run,
        scale::changes,
        hook::run,
        scale::workers,
        unrouted::at_rest,
        unrouted::closings,
        faults::run,
    ];
    // A rig takes over its thread, so each section gets a new one.
    sections.into_iter().try_for_each(|section| in_own_thread(|| section(&args)))
}

fn in_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|threads| threads.spawn(work).join()).map_err(|_| anyhow!("a measurement failed"))?
}
