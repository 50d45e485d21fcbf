//! How a Gateway's port treats those who connect to it, and how it presents itself to backends.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::protocol::tls::{ClientValidation, Identity};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortOptions {
    pub proxies: TrustedProxies,
    pub clients: Option<Arc<ClientValidation>>,
    /// The client certificate for backends that are reached over TLS.
    pub identity: Option<Identity>,
}

/// The load balancers in front of a Gateway.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TrustedProxies {
    pub networks: Arc<[IpNet]>,
    /// Their connections start with a PROXY header.
    pub proxy_protocol: bool,
}

impl TrustedProxies {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&address))
    }
}
