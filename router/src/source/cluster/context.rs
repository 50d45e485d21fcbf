//! The options and shared state of the tasks that talk to the API server.

use std::sync::{Arc, MutexGuard};

use tokio::sync::Notify;

use super::api::Api;
use super::{Health, ServiceType};
use crate::compile::Compiler;
use crate::session::KeySet;
use crate::source::Update;

pub const DEFAULT_ROUTERS: &str = "app.kubernetes.io/name=nodeway";

#[derive(Clone, Debug)]
pub struct Options {
    pub node_name: String,
    /// This router's `holderIdentity` in the Lease.
    pub identity: String,
    /// Where the routers, their Lease and their key Secret are. `None` takes the client's own.
    pub namespace: Option<String>,
    pub key_secret: String,
    pub role: Role,
    /// The label selector of the routers' pods.
    pub routers: String,
    /// `None` turns Gateways off, and with them all reading of users' Secrets.
    pub gateways: Option<GatewayOptions>,
}

#[derive(Clone, Debug)]
pub struct GatewayOptions {
    pub service_type: ServiceType,
    /// The `loadBalancerClass` of Gateways' Services, unless a Gateway chooses one.
    pub load_balancer_class: Option<Box<str>>,
}

/// Which part of the work in a cluster this process does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// A router that also writes, while it holds the Lease.
    Standalone,
    /// A router that writes nothing, and reads the controller's copies of Secrets.
    ReadOnly,
    /// It writes, and routes nothing.
    Controller(Owners),
}

/// The ServiceAccounts that own what the controller makes in its namespace, so that it is deleted with them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owners {
    pub of_keys: Option<String>,
    /// It owns the Lease too.
    pub of_records: Option<String>,
}

/// Receives the configuration and the session keys.
pub trait Consumer: Send + Sync {
    /// The first call holds the whole configuration, and comes after the first [`Self::set_keys`].
    fn apply(&self, update: Update);
    fn compiler(&self) -> MutexGuard<'_, Compiler>;
    fn set_keys(&self, keys: KeySet);
}

/// The state that the watches and writers share.
pub(super) struct Context {
    pub api: Api,
    pub options: Options,
    pub namespace: String,
    pub consumer: Arc<dyn Consumer>,
    pub health: Arc<Health>,
    /// Notified when a failing request succeeds, so that other tasks retry without waiting for their backoff.
    pub recovered: Notify,
}
