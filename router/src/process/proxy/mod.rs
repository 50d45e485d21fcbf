//! The proxy process: confines itself, starts the parts, feeds them configuration, watches over them, and drains them.

mod confine;
mod control;
mod gateways;
mod pods;
mod source;
mod steering;
mod unrouted;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
pub use confine::{Confined, confine};
use control::Control;
pub use source::Source;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use crate::config::compile::{self, Compiler};
use crate::ipc::RemoteDatapath;
use crate::ipc::protocol::{Phase, Request, State};
use crate::process::admin::{self, Router};
use crate::proxy::limits::{Descriptors, Limits};
use crate::proxy::session_store::{self, StoreOptions};
use crate::proxy::telemetry::trace::Environment;
use crate::proxy::telemetry::{Sink, count_panics};
use crate::proxy::{Proxy, Workers, flush_spans, start_exporter};
use crate::routing::counts::SWEEP_INTERVAL;
use crate::routing::session::{KeySet, Sessions};
use crate::sys::{now_ms, trim_heap};

const TICK: Duration = Duration::from_millis(500);
const TICKS_PER_SWEEP: u64 = 4;

pub struct Settings {
    pub source: Source,
    pub compile: compile::Options,
    pub workers: usize,
    pub access_log: bool,
    pub drain_delay: Duration,
    pub limits: Limits,
    pub session_store: Option<StoreOptions>,
}

/// Serves until the agent says to stop, then drains. This thread does only quick work, so that probes never wait for a
/// large configuration to compile.
pub fn run(settings: Settings, traces: Environment, confined: Confined, log: Sink) -> anyhow::Result<()> {
    tokio::runtime::LocalRuntime::new()?.block_on(async {
        // A terminal or an init system signals both processes, and the agent decides what follows.
        let _ignored = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let Confined { agent, startup, admin, maps, descriptor_limit, weakness } = confined;
        if let Some(why) = &weakness {
            tracing::warn!("the proxy process runs without a seccomp filter: {why}");
        }
        let datapath =
            startup.has_datapath.then(|| RemoteDatapath::new(agent.clone(), maps).map(Arc::new)).transpose()?;
        let mut sessions = Sessions::new(KeySet::generate(), datapath.as_deref().map(RemoteDatapath::affinity));
        let mut store = None;
        if let Some(options) = settings.session_store {
            store = Some((options, sessions.open_store()));
        }
        let access_log = settings.access_log.then(|| Sink::start("access-log", std::io::stdout()));
        let descriptors = Descriptors::within(descriptor_limit);
        let (port_requests, requested_ports) = mpsc::unbounded_channel();
        let node_name = settings.compile.node_name.clone();
        let proxy = Proxy::new(sessions, settings.limits, descriptors, node_name, access_log, traces, port_requests);
        let proxy = Arc::new(proxy);
        start_exporter(proxy.clone(), agent.clone())?;
        count_panics();
        let router = Arc::new(Router {
            workers: Workers::start(&proxy, settings.workers).context("cannot start the workers")?,
            proxy,
            agent,
            restarts: startup.restarts,
            last_heartbeat: (Instant::now(), None).into(),
            config: Default::default(),
            is_enrolling: startup.has_datapath.into(),
            phase: watch::Sender::new(Phase::Running),
            closings: Default::default(),
            cluster: settings.source.cluster_health(),
            log,
        });
        let control = Arc::new(Control::new(Compiler::for_used_ports(settings.compile), datapath, router.clone()));

        let mut follower = Follower::default();
        // The keys must be in place before the first request.
        follower.follow_once(&control)?;
        spawn("agent", &control, |control| follower.follow(control))?;
        spawn("heartbeat", &control, send_heartbeats)?;
        spawn("periodic", &control, run_periodic_tasks)?;
        spawn("sessions", &control, sweep_session_counts)?;
        spawn("ports", &control, |control| control.include_ports(requested_ports))?;
        if let Some((options, jobs)) = store {
            spawn("session-store", &control, move |Control { router, .. }| {
                if let Err(error) = session_store::run(&options, &router.agent, &router.proxy.sessions, jobs) {
                    tracing::error!("cannot use the session store: {error:#}");
                }
            })?;
        }
        if startup.has_datapath {
            spawn("unrouted", &control, |control| unrouted::move_connections(&control.router))?;
        }
        if let Some(listener) = admin {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            tokio::task::spawn_local(serve_admin(listener, router.clone()));
        }
        let mut source = settings.source.start(&control, startup.restarts == 0).await?;

        tokio::select! {
            () = router.reached(Phase::Draining) => {}
            () = source.died() => anyhow::bail!("the thread that follows the configuration has died"),
        }
        tokio::join!(drain(settings.drain_delay, &control), source.resign());
        flush_spans(&router.proxy).await;
        if let Some(log) = &router.proxy.access_log {
            log.settle();
        }
        Ok(())
    })
}

fn spawn(name: &str, control: &Arc<Control>, work: impl FnOnce(&Control) + Send + 'static) -> std::io::Result<()> {
    let control = control.clone();
    std::thread::Builder::new().name(name.into()).spawn(move || work(&control)).map(drop)
}

/// Applies each new state of the agent.
#[derive(Default)]
struct Follower {
    version: u64,
    keys: Option<String>,
}

impl Follower {
    fn follow(mut self, control: &Control) {
        loop {
            if let Err(error) = self.follow_once(control) {
                tracing::error!("{error:#}");
            }
        }
    }

    fn follow_once(&mut self, control: &Control) -> anyhow::Result<()> {
        let state = control.router.agent.call_with_retry(&Request::Watch { version: self.version });
        let Some(State { version, phase, datapath_ready, keys, pods }) = state else { return Ok(()) };
        let router = &control.router;
        self.version = version;
        if let Some(known) = &control.pods {
            known.follow(pods, datapath_ready);
        }
        router.phase.send_replace(phase);
        if let Some(text) = keys.filter(|keys| Some(keys) != self.keys.as_ref()) {
            let keys = KeySet::parse(text.as_bytes());
            self.keys = Some(text);
            router.proxy.sessions.set_keys(keys.context("the agent's session keys")?);
        }
        Ok(())
    }
}

/// The agent renews the lease only while every worker runs, so that pods bypass a router that is partly stuck.
fn send_heartbeats(control: &Control) {
    let router = &control.router;
    let mut was_alive = true;
    loop {
        let alive = router.workers.all_alive();
        if was_alive && !alive {
            tracing::error!("a worker is stuck: new connections bypass the router until it runs again");
        } else if alive && !was_alive {
            tracing::info!("every worker runs again");
        }
        was_alive = alive;
        control.send_heartbeat(alive && router.config.load().is_some());
        std::thread::sleep(TICK);
    }
}

/// Repeats what no event triggers: retrying listeners that failed, and freeing what is no longer used.
fn run_periodic_tasks(control: &Control) {
    for round in 1u64.. {
        std::thread::sleep(TICK);
        control.gateways.lock().bind_missing();
        if let Some(pods) = &control.pods {
            pods.listen_where_missing();
        }
        control.router.proxy.traffic.prune(Instant::now());
        if round.is_multiple_of(TICKS_PER_SWEEP) {
            if let Some(pods) = &control.pods {
                pods.sweep();
            }
            trim_heap();
        }
    }
}

/// It has a thread of its own, because the periodic tasks may wait for the agent.
fn sweep_session_counts(control: &Control) {
    loop {
        std::thread::sleep(SWEEP_INTERVAL);
        control.router.proxy.sessions.counts.sweep(now_ms());
    }
}

/// Routers that read files share their machine's ports, so a replaced one leaves its admin port to a later router. In a
/// cluster each has the ports of its own pod.
async fn serve_admin(listener: tokio::net::TcpListener, router: Arc<Router>) {
    let shares_ports = router.cluster.is_none();
    tokio::select! {
        () = admin::serve(listener, router.clone()) => {}
        () = router.reached(Phase::Replaced), if shares_ports => {}
    }
}

/// Returns when the last connection has ended, or when the agent says that the drain has timed out.
async fn drain(delay: Duration, control: &Arc<Control>) {
    let router = &control.router;
    let finished = async {
        router.reached(Phase::Withdrawn).await;
        if control.gateways.lock().is_serving() {
            sleep(delay).await;
        }
        let closing = control.clone();
        let _ = tokio::task::spawn_blocking(move || closing.gateways.lock().close_all()).await;
        // A closed connection keeps its socket until its last bytes are sent.
        while router.workers.is_listening() || router.proxy.descriptors.downstream() > 0 {
            sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = finished => {}
        () = router.reached(Phase::Expired) => {
            tracing::warn!("the drain timed out: closing {} connections", router.workers.connections().sum::<usize>());
        }
    }
}
