//! What a Service asks for when connections to its routed ports cannot go through the router, or did not.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;
use serde::{Deserialize, Serialize};

use crate::routing::named_enum;

/// By ClusterIP and port. A port with the default policy is left out.
pub type BypassPolicies = Arc<HashMap<SocketAddr, BypassPolicy>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BypassPolicy {
    pub reconnect: Reconnect,
    pub when_down: WhenDown,
}

named_enum! {
    /// When the router closes a connection that bypasses it.
    #[derive(Default, Serialize, Deserialize)]
    Reconnect {
        #[default]
        Quiet = "quiet",
        Always = "always",
        Never = "never",
    }
}

/// What a new connection gets while no router serves its pod.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WhenDown {
    #[default]
    Bypass,
    Refuse,
}
