//! The compiler's options, and the names by which Gateways select this router.

/// What a GatewayClass names to have its Gateways served by this router.
pub const CONTROLLER_NAME: &str = "nodeway.dev/router";

/// The class that Gateways in files may use without defining it.
pub const DEFAULT_CLASS: &str = "nodeway";

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Without one, every pod counts as this node's.
    pub node_name: Option<String>,
    pub mode: Mode,
}

impl Options {
    pub(super) fn is_this_node(&self, node: Option<&str>) -> bool {
        self.node_name.is_none() || self.node_name.as_deref() == node
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Gateways bind their own addresses, and an XBackend selects among the Pods given.
    #[default]
    Files,
    /// Gateways and XBackends each work through a Service that they own.
    Cluster,
}
