//! The agent: the process of a router that has privileges. It reads no request and parses no manifest.
//!
//! It runs the datapath, reads files, and holds every listener. It starts the proxy process, starts it again when it
//! dies, and answers its requests.

mod drain;
mod gateway_ports;
mod held;
mod remotes;
mod requests;
mod supervisor;
mod watchdog;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use drain::Drain;
use held::Held;
pub use remotes::Remotes;
use requests::Agent;
use supervisor::Signals;

use crate::config::files;
use crate::config::key_file;
use crate::datapath::{self, Datapath};
use crate::kubernetes::LocalCredentials;
use crate::process::admin;
use crate::proxy::telemetry::{Sink, count_panics};
use crate::routing::session::KeySet;
use crate::sys::raise_descriptor_limit;

const KEY_POLL: Duration = Duration::from_millis(500);

pub struct Settings {
    /// Empty in a cluster.
    pub config: Vec<PathBuf>,
    pub datapath: Option<datapath::Options>,
    pub state_dir: Option<PathBuf>,
    /// `None` tries the default address, and goes without if another router has it.
    pub admin: Option<SocketAddr>,
    pub drain: Drain,
    pub remotes: Remotes,
}

/// Serves until SIGTERM or SIGINT, then drains. False if the proxy process failed, and has said why.
pub fn run(settings: Settings, log: Sink) -> anyhow::Result<bool> {
    tokio::runtime::LocalRuntime::new()?.block_on(async {
        // Caught from the start, so that a signal during start-up drains like any other.
        let signals = Signals::catch()?;
        raise_descriptor_limit()?;
        let admin = admin::bind(settings.admin)?;
        let held = Arc::new(Held::default());
        let credentials = settings.config.is_empty().then(LocalCredentials::infer).transpose()?;
        if credentials.is_none() {
            held.set_keys(&first_keys(&settings)?);
        }
        let pods = held.clone();
        let open = |options| Datapath::open(options, move |event| pods.record_pod(event));
        let datapath = settings.datapath.map(open).transpose()?;
        let sink = held.clone();
        if credentials.is_none() {
            files::watch_bytes(settings.config, move |listing| sink.record_files(listing))?;
        }
        if let Some(dir) = settings.state_dir {
            let held = held.clone();
            std::thread::Builder::new().name("keys".into()).spawn(move || follow_keys(&dir, &held))?;
        }
        count_panics();
        let agent = Arc::new(Agent {
            held,
            datapath,
            credentials,
            remotes: settings.remotes,
            admin: admin.into(),
            ports: Default::default(),
            log,
        });
        if agent.credentials.is_some() {
            tokio::task::spawn_local(async {
                if let Err(error) = watchdog::run(watchdog::LIMIT).await {
                    tracing::warn!("cannot set the timer that ends a hung router: {error}");
                }
            });
        }
        let outcome = supervisor::run(&agent, signals, settings.drain).await;
        if let Some(datapath) = &agent.datapath {
            datapath.withdraw();
        }
        outcome
    })
}

fn first_keys(settings: &Settings) -> anyhow::Result<KeySet> {
    let Some(dir) = &settings.state_dir else { return Ok(KeySet::generate()) };
    key_file::load_or_create_keys(dir).with_context(|| format!("session keys in {}", dir.display()))
}

fn follow_keys(dir: &std::path::Path, held: &Held) {
    let mut last = None;
    loop {
        std::thread::sleep(KEY_POLL);
        let keys = key_file::load_keys(dir).map_err(|error| error.to_string());
        if last.as_ref() != Some(&keys) {
            match &keys {
                Ok(keys) => held.set_keys(keys),
                Err(error) => tracing::warn!("keeping the session keys in use: {error}"),
            }
            last = Some(keys);
        }
    }
}
