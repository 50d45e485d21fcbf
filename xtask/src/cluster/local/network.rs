//! The choices of the local cluster's network.

#[derive(clap::Args, Clone, Default)]
pub struct Network {
    /// Give the local cluster IPv6 and IPv4, with IPv6 first
    #[arg(long, conflicts_with = "kind")]
    dual_stack: bool,
    /// kube-proxy's mode in the local cluster
    #[arg(long, value_name = "MODE", value_parser = ["nftables", "iptables"], conflicts_with = "kind")]
    proxy_mode: Option<String>,
}

impl Network {
    /// The file `network.sh`, which the scripts read.
    pub(super) fn script(&self) -> String {
        format!("dual_stack={} proxy_mode={}\n", self.dual_stack, self.proxy_mode.as_deref().unwrap_or("nftables"))
    }
}
