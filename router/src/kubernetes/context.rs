//! The options and shared state of the tasks that talk to the API server.

use std::sync::Arc;

use kube::Client;
use parking_lot::MutexGuard;
use tokio::sync::Notify;

use super::Health;
use super::secret_store::Secrets;
use crate::config::Update;
use crate::config::compile::Compiler;
use crate::routing::session::KeySet;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The node whose pods are routed. `None` for the controller, which needs no endpoints and no session keys.
    pub node_name: Option<String>,
    /// A router's own pod, which it watches while it drains.
    pub pod_name: Option<String>,
    /// Where the routers, their Lease and their key Secret are. `None` takes the client's own.
    pub namespace: Option<String>,
    pub key_secret: String,
    pub secrets: SecretSource,
    /// Whether Gateways are served. Without them no user's Secret is read.
    pub gateways: bool,
}

/// Where certificates and authorities are read from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SecretSource {
    /// The users' Secrets and ConfigMaps.
    #[default]
    Originals,
    /// The controller's copies in Nodeway's namespace.
    Copies,
}

/// Receives the configuration and the session keys.
pub trait Consumer: Send + Sync {
    /// The first call holds the whole configuration. On a router it comes after the first [`Self::set_keys`].
    fn apply(&self, update: Update);
    fn compiler(&self) -> MutexGuard<'_, Compiler>;
    fn set_keys(&self, keys: KeySet);
    /// Called if a draining router's pod is evicted.
    fn note_eviction(&self) {}
}

/// The state that the watches and writers share.
pub struct Context {
    pub client: Client,
    pub options: Options,
    pub namespace: String,
    pub consumer: Arc<dyn Consumer>,
    pub health: Arc<Health>,
    pub secrets: Secrets,
    /// Notified when a failing request succeeds, so that other tasks retry without waiting for their backoff.
    pub recovered: Notify,
}

impl Context {
    pub fn new(client: Client, options: Options, consumer: Arc<dyn Consumer>, health: Arc<Health>) -> Self {
        Self {
            namespace: options.namespace.as_deref().unwrap_or(client.default_namespace()).to_owned(),
            client,
            options,
            consumer,
            health,
            secrets: Secrets::default(),
            recovered: Notify::new(),
        }
    }
}
