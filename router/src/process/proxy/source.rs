//! The source of a running router's configuration: files, or a cluster.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::control::Control;
use crate::config::files::{Listing, Parser};
use crate::ipc::Agent;
use crate::ipc::protocol::Request;
use crate::kubernetes::{self, Cluster, Consumer};
use crate::process::controller::{self, Controller};

#[expect(clippy::large_enum_variant, reason = "a process has one")]
pub enum Source {
    /// The agent reads them.
    Files,
    Cluster {
        options: kubernetes::Options,
        /// Set if this router also runs the controller's tasks.
        controller: Option<controller::Options>,
        health: Arc<kubernetes::Health>,
    },
}

pub enum Running {
    /// The sender is dropped if the thread that parses them dies.
    Files(oneshot::Receiver<()>),
    Cluster(Cluster),
}

impl Source {
    pub fn cluster_health(&self) -> Option<Arc<kubernetes::Health>> {
        match self {
            Self::Files => None,
            Self::Cluster { health, .. } => Some(health.clone()),
        }
    }

    /// Files are loaded by the time that this returns. A cluster is loaded later, and the router is not ready until then.
    ///
    /// Only for the `first` proxy process is a broken file or a port that cannot be had an error. A later one takes over
    /// a router that serves.
    pub async fn start(self, control: &Arc<Control>, first: bool) -> anyhow::Result<Running> {
        // In a cluster, start-up ends before any port is asked for, so that no user's Gateway can stop the router.
        if !first || matches!(self, Self::Cluster { .. }) {
            control.gateways.lock().require_all_bound()?;
        }
        let sink = control.clone();
        match self {
            Self::Files => {
                let (loaded, outcome) = oneshot::channel();
                let (alive, died) = oneshot::channel();
                std::thread::Builder::new().name("config-files".into()).spawn(move || {
                    let _alive = alive;
                    let mut parser = Parser::default();
                    let listing = next_listing(&sink.router.agent, &parser);
                    let update = if first { parser.parse_or_fail(listing) } else { Ok(parser.parse(listing)) };
                    match update {
                        Ok(update) => sink.apply(update),
                        Err(error) => return drop(loaded.send(Err(error))),
                    }
                    let _ = loaded.send(Ok(()));
                    loop {
                        let listing = next_listing(&sink.router.agent, &parser);
                        sink.apply(parser.parse(listing));
                    }
                })?;
                outcome.await??;
                if first {
                    control.gateways.lock().require_all_bound()?;
                }
                Ok(Running::Files(died))
            }
            Self::Cluster { options, controller, health } => {
                let controller = controller.map(Controller::new);
                let credentials = control.router.agent.clone();
                Ok(Running::Cluster(Cluster::start(options, credentials, sink, health, controller).await?))
            }
        }
    }
}

fn next_listing(agent: &Agent, parser: &Parser) -> Listing {
    loop {
        if let Some(listing) = agent.call_with_retry(&Request::Files { broken: parser.broken() }) {
            return listing;
        }
    }
}

impl Running {
    /// Completes only if no change will ever come again.
    pub async fn died(&mut self) {
        match self {
            Self::Files(alive) => drop(alive.await),
            Self::Cluster(cluster) => cluster.died().await,
        }
    }

    /// Hands on whatever this router does for the others. Changes keep coming while it drains.
    pub async fn resign(self) {
        if let Self::Cluster(cluster) = self {
            cluster.resign().await;
        }
    }
}
