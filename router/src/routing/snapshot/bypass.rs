//! What a Service asks for when connections to its routed ports cannot go through the router, or did not.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;
use serde::{Deserialize, Serialize};

/// By ClusterIP and port. A port with the default policy is left out.
pub type BypassPolicies = Arc<HashMap<SocketAddr, BypassPolicy>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BypassPolicy {
    pub reconnect: Reconnect,
    pub when_down: WhenDown,
}

/// When the router closes a connection that bypasses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reconnect {
    #[default]
    Quiet,
    Always,
    Never,
}

impl Reconnect {
    pub const ALL: [Self; 3] = [Self::Quiet, Self::Always, Self::Never];

    pub fn name(self) -> &'static str {
        match self {
            Self::Quiet => "quiet",
            Self::Always => "always",
            Self::Never => "never",
        }
    }
}

/// What a new connection gets while no router serves its pod.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WhenDown {
    #[default]
    Bypass,
    Refuse,
}
