//! A running router: starts the parts, feeds them configuration, watches over them, and drains them.

mod control;
mod gateways;
mod pods;
mod source;
mod steering;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
pub use control::Control;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use source::Source;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{interval, sleep};

use crate::admin::{self, Health, Router};
use crate::compile::{self, Compiler};
use crate::datapath;
use crate::limits::{Descriptors, Limits};
use crate::proxy::{Proxy, Workers};
use crate::session::{self, KeySet, Sessions};
use crate::telemetry::{AccessLog, Sink};

const WATCHDOG: Duration = Duration::from_millis(500);

pub struct Settings {
    pub source: Source,
    pub node_name: Option<String>,
    pub datapath: Option<datapath::Options>,
    pub state_dir: Option<PathBuf>,
    /// `None` tries the default address, and goes without if another router has it.
    pub admin: Option<SocketAddr>,
    pub workers: usize,
    pub access_log: bool,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub limits: Limits,
}

/// Serves until SIGTERM or SIGINT, then drains. This thread does only quick work, so that probes and the lease never
/// wait for a large configuration to compile.
pub fn run(settings: Settings, log: Sink) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
    runtime.block_on(async {
        // Caught from the start, so that a signal during start-up drains like any other.
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let admin = admin::bind(settings.admin)?;
        let router = start(&settings, log)?;
        if let Some(listener) = admin {
            tokio::task::spawn_local(admin::serve(listener, router.clone()));
        }
        tokio::task::spawn_local(watch_over(router.clone()));
        let options = compile::Options { node_name: settings.node_name.clone(), mode: settings.source.mode() };
        let control = Arc::new(Control::new(Compiler::new(options), router.clone()));
        let mut source = settings.source.clone().start(&control).await?;
        tokio::task::spawn_local(keep_up(control.clone(), router.clone(), settings.state_dir.clone()));

        let outcome = tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            () = source.died() => Err(anyhow::anyhow!("the thread that follows the cluster has died")),
        };
        tokio::select! {
            _ = async { tokio::join!(drain(&settings, &router, &control), source.resign()) } => {}
            _ = interrupt.recv() => tracing::warn!("interrupted: closing the open connections"),
        }
        if let Some(log) = &router.proxy.access_log {
            log.0.settle();
        }
        outcome
    })
}

fn start(settings: &Settings, log: Sink) -> anyhow::Result<Arc<Router>> {
    let descriptors = Descriptors::within(raise_descriptor_limit()?);
    let keys = match &settings.state_dir {
        Some(dir) => session::load_or_create_keys(dir).with_context(|| format!("session keys in {}", dir.display()))?,
        None => KeySet::generate(),
    };
    let pods = Arc::new(pods::Pods::default());
    let events = pods.clone();
    let open = |options| datapath::Datapath::open(options, move |event| events.handle(event));
    let datapath = settings.datapath.clone().map(open).transpose()?;
    let sessions = Sessions::new(keys, datapath.as_ref().map(datapath::Datapath::affinity));
    let access_log = settings.access_log.then(AccessLog::start).transpose()?;
    let proxy = Arc::new(Proxy::new(sessions, settings.limits.clone(), descriptors, access_log));
    let workers = Workers::start(&proxy, settings.workers).context("cannot start the workers")?;
    pods.serve_with(proxy.clone(), workers.clone());
    let health = Arc::new(Health::default());
    count_panics(health.clone());
    let cluster = settings.source.cluster_health();
    Ok(Arc::new(Router { proxy, workers, datapath, health, cluster, log, node_name: settings.node_name.clone() }))
}

/// Services often start with a soft limit of 1,024 under a far higher hard one.
fn raise_descriptor_limit() -> anyhow::Result<usize> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let wanted = hard.min(1 << 20).max(soft);
    let limit = setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted);
    Ok(usize::try_from(limit).unwrap_or(usize::MAX))
}

fn count_panics(health: Arc<Health>) {
    std::panic::set_hook(Box::new(move |panic| {
        health.count_panic();
        // The message is left out, since it may quote a request.
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        tracing::error!(
            "panic at {place} in thread {}; please report it",
            std::thread::current().name().unwrap_or("?")
        );
    }));
}

/// Renews the lease only while every worker runs, so that pods bypass a router that is partly stuck.
async fn watch_over(router: Arc<Router>) {
    let (mut tick, mut was_alive) = (interval(WATCHDOG), true);
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tick.tick().await;
        let alive = router.workers.all_alive();
        match (std::mem::replace(&mut was_alive, alive), alive) {
            (true, false) => {
                tracing::error!("a worker is stuck: new connections bypass the router until it runs again")
            }
            (false, true) => tracing::info!("every worker runs again"),
            _ => {}
        }
        if let (true, Some(datapath)) = (alive, &router.datapath) {
            datapath.renew_lease();
        }
    }
}

/// The chores that no event announces.
async fn keep_up(control: Arc<Control>, router: Arc<Router>, state_dir: Option<PathBuf>) {
    let mut last_keys = None;
    for round in 1u64.. {
        sleep(WATCHDOG).await;
        if round.is_multiple_of(4) {
            datapath::trim_heap();
        }
        control.gateways().bind_missing();
        router.proxy.traffic.prune(Instant::now());
        let Some(dir) = &state_dir else { continue };
        let keys = Some(session::load_keys(dir).map_err(|error| error.to_string()));
        if keys != last_keys {
            match &keys {
                Some(Ok(keys)) => router.proxy.sessions.set_keys(keys.clone()),
                Some(Err(error)) => tracing::warn!("keeping the session keys in use: {error}"),
                None => {}
            }
            last_keys = keys;
        }
    }
}

async fn drain(settings: &Settings, router: &Arc<Router>, control: &Arc<Control>) {
    tracing::info!("draining, for up to {:?}", settings.drain_delay + settings.drain_timeout);
    router.health.start_draining();
    let leaving = router.clone();
    let withdraw = tokio::task::spawn_blocking(move || leaving.datapath.as_ref().map(datapath::Datapath::withdraw));
    let finished = async {
        let _ = withdraw.await;
        if control.gateways().is_serving() {
            sleep(settings.drain_delay).await;
        }
        let closing = control.clone();
        let _ = tokio::task::spawn_blocking(move || closing.gateways().close_all()).await;
        // A closed connection keeps its socket until its last bytes are sent.
        while router.workers.is_listening() || router.proxy.descriptors.downstream() > 0 {
            sleep(Duration::from_millis(20)).await;
        }
    };
    if tokio::time::timeout(settings.drain_delay + settings.drain_timeout, finished).await.is_err() {
        tracing::warn!("the drain timed out: closing {} connections", router.workers.connections().sum::<usize>());
    }
}
