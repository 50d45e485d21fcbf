//! `nodeway run`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::cluster::ClusterArgs;
use super::compile_flags::CompileFlags;
use crate::config::compile::{self, Mode};
use crate::datapath;
use crate::ipc::protocol::PROXY_VARIABLE;
use crate::kubernetes::{self, SecretSource};
use crate::process::agent;
use crate::process::controller::Process;
use crate::process::proxy::{self, Source};
use crate::proxy::limits::{Limits, duration};
use crate::proxy::session_store::StoreArgs;
use crate::proxy::telemetry::trace::Environment;
use crate::proxy::telemetry::{LogLevel, start_log};

/// The router shares its node with the workloads, so it does not take every core unasked.
const MAX_DEFAULT_WORKERS: usize = 4;

const CLUSTER_HEADING: &str = "With --kubernetes";

const EXAMPLES: &str = "\
Examples:
  nodeway run --config routes/                                    serve the Gateways in these files
  sudo nodeway run --config routes/ --cgroup /sys/fs/cgroup/pods  also route the pods below that cgroup
  nodeway run --kubernetes --node-name worker1                    in a DaemonSet's pod";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Files or folders of YAML or JSON, watched for changes
    #[arg(long, env = "NODEWAY_CONFIG", value_name = "PATH", num_args = 1.., required_unless_present = "kubernetes")]
    config: Vec<PathBuf>,

    /// Follow the cluster that this pod is in, or that KUBECONFIG names
    #[arg(long, env = "NODEWAY_KUBERNETES")]
    kubernetes: bool,

    /// This node's name, which decides which pods and endpoints are local
    #[arg(long, env = "NODEWAY_NODE_NAME", value_name = "NAME")]
    node_name: Option<String>,

    #[command(flatten)]
    compile: CompileFlags,

    /// The cgroup v2 folder above the pods. A cluster's is found by itself. With --config and without this, only
    /// Gateways are served, and no privilege is needed
    #[arg(long, env = "NODEWAY_CGROUP", value_name = "DIR")]
    cgroup: Option<PathBuf>,

    /// Where eBPF links and maps are pinned
    #[arg(long, env = "NODEWAY_BPFFS", value_name = "DIR", default_value = datapath::DEFAULT_BPFFS)]
    bpffs: PathBuf,

    /// Deny the proxy process the two eBPF maps that it reads. It then asks the agent, which costs more CPU
    #[arg(long, env = "NODEWAY_NO_PROXY_MAPS")]
    no_proxy_maps: bool,

    /// Where the session keys are kept, with --config. Without it sessions end with the process
    #[arg(long, env = "NODEWAY_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// The address of /readyz, /livez, /metrics and /status [default: 127.0.0.1:9901, if it is free]
    #[arg(long, env = "NODEWAY_ADMIN", value_name = "ADDR", value_parser = super::values::address)]
    admin: Option<SocketAddr>,

    /// Threads that serve requests [default: one for each core, up to 4]
    #[arg(long, env = "NODEWAY_WORKERS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    workers: Option<u16>,

    /// Write one JSON line for each request to stdout
    #[arg(long, env = "NODEWAY_ACCESS_LOG")]
    access_log: bool,

    /// The least severe messages to log
    #[arg(long, env = "NODEWAY_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,

    /// After SIGTERM, how long Gateway ports stay open for load balancers to notice
    #[arg(long, env = "NODEWAY_DRAIN_DELAY", value_name = "TIME", default_value = "0s", value_parser = duration)]
    drain_delay: Duration,

    /// After that, how long open requests and streams get to finish [default: 25s, or 1h while another router has taken
    /// over]
    #[arg(long, env = "NODEWAY_DRAIN_TIMEOUT", value_name = "TIME", value_parser = duration)]
    drain_timeout: Option<Duration>,

    #[command(flatten)]
    limits: Limits,

    /// Write nothing, and read no Secret outside --namespace. `nodeway controller` must then run too
    #[arg(long, env = "NODEWAY_READ_ONLY", help_heading = CLUSTER_HEADING)]
    read_only: bool,

    #[command(flatten, next_help_heading = CLUSTER_HEADING)]
    cluster: ClusterArgs,

    #[command(flatten)]
    store: StoreArgs,
}

impl Args {
    fn source(&self) -> anyhow::Result<Source> {
        ensure!(self.config.is_empty() == self.kubernetes, "give either --config or --kubernetes");
        if !self.kubernetes {
            return Ok(Source::Files);
        }
        ensure!(self.state_dir.is_none(), "a cluster keeps its session keys in a Secret: leave --state-dir out");
        let node_name = self.node_name.as_deref().filter(|name| !name.is_empty());
        let node_name = node_name.context("--kubernetes needs --node-name: in a pod, set it from spec.nodeName")?;
        let options = kubernetes::Options {
            node_name: Some(node_name.to_owned()),
            pod_name: self.cluster.pod_name(),
            secrets: if self.read_only { SecretSource::Copies } else { SecretSource::Originals },
            ..self.cluster.options()
        };
        let controller = (!self.read_only).then(|| self.cluster.controller_options(Process::Router, node_name));
        Ok(Source::Cluster { options, controller, health: Default::default() })
    }
}

/// The agent starts the proxy process with its own command line.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let source = args.source()?;
    let mode = if args.kubernetes { Mode::Cluster } else { Mode::Files };
    let options = args.compile.options(mode, args.node_name.clone())?;
    if std::env::var_os(PROXY_VARIABLE).is_some() { run_proxy(args, source, options) } else { run_agent(args) }
}

fn run_agent(args: Args) -> anyhow::Result<ExitCode> {
    let log = start_log(args.log_level)?;
    let cgroup = match args.cgroup {
        None if args.kubernetes => Some(datapath::find_pod_cgroup()?),
        given => given,
    };
    let settings = agent::Settings {
        config: args.config,
        datapath: cgroup.map(|cgroup| datapath::Options { cgroup, bpffs: args.bpffs }),
        state_dir: args.state_dir,
        admin: args.admin,
        drain: agent::Drain::new(args.drain_delay, args.drain_timeout),
        remotes: agent::Remotes { session_store: args.store.options()?, collector: Environment::of_process()?.url },
    };
    let outcome = agent::run(settings, log.clone());
    log.settle();
    outcome.map(|drained| if drained { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run_proxy(args: Args, source: Source, compile: compile::Options) -> anyhow::Result<ExitCode> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let traces = Environment::of_process()?;
    let confined = proxy::confine(!args.no_proxy_maps)?;
    let log = start_log(args.log_level)?;
    let settings = proxy::Settings {
        source,
        compile,
        workers: args.workers.map_or(cores.min(MAX_DEFAULT_WORKERS), usize::from),
        access_log: args.access_log,
        drain_delay: args.drain_delay,
        limits: args.limits,
        session_store: args.store.options()?,
    };
    let outcome = proxy::run(settings, traces, confined, log.clone());
    log.settle();
    outcome.map(|()| ExitCode::SUCCESS)
}
