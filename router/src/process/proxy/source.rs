//! The source of a running router's configuration: files, or a cluster.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::control::Control;
use crate::config::compile::Mode;
use crate::config::files::{Listing, Parser};
use crate::ipc::protocol::Request;
use crate::ipc::{Agent, AgentCredentials};
use crate::kubernetes::{self, Cluster};
use crate::process::controller::{self, Controller};

#[derive(Clone)]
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
    pub fn mode(&self) -> Mode {
        match self {
            Self::Files => Mode::Files,
            Self::Cluster { .. } => Mode::Cluster,
        }
    }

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
    pub async fn start(self, agent: &Arc<Agent>, control: &Arc<Control>, first: bool) -> anyhow::Result<Running> {
        let sink = control.clone();
        if !first {
            control.gateways().require_all_bound()?;
        }
        match self {
            Self::Files => {
                let agent = agent.clone();
                let (loaded, outcome) = oneshot::channel();
                let (alive, died) = oneshot::channel();
                std::thread::Builder::new().name("config-files".into()).spawn(move || {
                    let _alive = alive;
                    let mut parser = Parser::default();
                    let listing = next_listing(&agent, &parser);
                    let update = if first { parser.parse_or_fail(listing) } else { Ok(parser.parse(listing)) };
                    let failed = update.is_err();
                    let _ = loaded.send(update.map(|update| sink.apply(update)));
                    if failed {
                        return;
                    }
                    loop {
                        let listing = next_listing(&agent, &parser);
                        sink.apply(parser.parse(listing));
                    }
                })?;
                outcome.await??;
                if first {
                    control.gateways().require_all_bound()?;
                }
                Ok(Running::Files(died))
            }
            Self::Cluster { options, controller, health } => {
                // With no port asked for yet this ends start-up, so that no user's Gateway can ever stop the router.
                control.gateways().require_all_bound()?;
                let credentials = Arc::new(AgentCredentials(agent.clone()));
                let controller = controller.map(Controller::new);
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
    pub async fn resign(&mut self) {
        if let Self::Cluster(cluster) = self {
            cluster.resign().await;
        }
    }
}
