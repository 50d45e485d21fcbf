//! The flags that change how objects are compiled, which `run`, `controller` and `explain` share.

use std::sync::Arc;

use clap::ValueEnum;

use crate::config::compile::{Mode, Options};
use crate::config::resources::Selector;
use crate::kubernetes::RouterFlags;
use crate::routing::session_config::Weights;

#[derive(Debug, clap::Args)]
pub struct CompileFlags {
    /// Serve a route on a Service only if its labels match, as in `router=nodeway` [default: every route]
    #[arg(long, env = "NODEWAY_ROUTE_SELECTOR", value_name = "LABELS")]
    route_selector: Option<String>,

    /// What weights do to sessions under Gateway API's own `sessionPersistence`, which has no field for it
    #[arg(long, env = "NODEWAY_SESSION_WEIGHTS", value_name = "MODE", default_value = "ZeroEvicts")]
    session_weights: Weights,
}

impl CompileFlags {
    /// Takes the routers' values for the flags that are at their defaults.
    pub fn complete_from(&mut self, routers: &RouterFlags) {
        if self.route_selector.is_none() {
            self.route_selector = routers.get("--route-selector", "NODEWAY_ROUTE_SELECTOR").map(str::to_owned);
        }
        if self.session_weights == Weights::default()
            && let Some(weights) = routers.get("--session-weights", "NODEWAY_SESSION_WEIGHTS")
        {
            self.session_weights = Weights::from_str(weights, false).unwrap_or_default();
        }
    }

    pub fn options(&self, mode: Mode, node_name: Option<String>) -> anyhow::Result<Options> {
        let selector = Selector::parse(self.route_selector.as_deref().unwrap_or_default());
        let selector = selector.map_err(|why| anyhow::anyhow!("--route-selector: {why}"))?;
        Ok(Options { node_name, mode, route_selector: Arc::new(selector), session_weights: self.session_weights })
    }
}
