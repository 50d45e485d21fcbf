//! A Gateway's port: what it speaks, its listeners, and how it treats those who connect to it.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;
use ipnet::IpNet;

use crate::protocol::tls::{ClientValidation, Identity};
use crate::routing::table::{HostTables, by_wildcard};

/// The listeners that share one socket.
#[derive(Clone)]
pub struct GatewayPort {
    /// The port that clients connect to. In a cluster it differs from the bound port.
    pub port: u16,
    pub protocol: GatewayProtocol,
    pub listeners: PortListeners,
    pub options: Arc<PortOptions>,
}

/// What clients speak to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GatewayProtocol {
    Http,
    Https,
    /// TLS, whose contents go to a backend unread.
    Tls,
    /// Either of the two, by SNI.
    HttpsOrTls,
    Tcp,
}

/// What a listener does with a connection that it does not read as HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamMode {
    Tcp,
    Passthrough,
    Terminate,
}

impl GatewayPort {
    /// Whether its connections start with a TLS handshake.
    pub fn has_tls(&self) -> bool {
        self.has_https() || self.protocol == GatewayProtocol::Tls
    }

    pub fn has_https(&self) -> bool {
        matches!(self.protocol, GatewayProtocol::Https | GatewayProtocol::HttpsOrTls)
    }

    /// `None` if a connection with this SNI is read as HTTP. Without SNI the name is empty.
    pub fn stream_mode(&self, server_name: &str) -> Option<StreamMode> {
        let served = self.listener_for(server_name).filter(|listener| listener.is_served());
        match (self.protocol, served.map(|listener| &listener.protocol)) {
            (GatewayProtocol::Tcp, _) => Some(StreamMode::Tcp),
            (_, Some(ListenerProtocol::Tls)) => Some(StreamMode::Terminate),
            // With no listener it finds no route, and is closed with no handshake.
            (_, Some(ListenerProtocol::Passthrough)) | (GatewayProtocol::Tls, _) => Some(StreamMode::Passthrough),
            _ => None,
        }
    }

    /// The one listener whose routes may take requests for `host`: that with the most specific hostname.
    pub fn listener_for(&self, host: &str) -> Option<&Listener> {
        let PortListeners { exact, wildcards, any } = &self.listeners;
        exact.get(host).or_else(|| by_wildcard(wildcards, host).next()).or(any.as_ref()).map(Arc::as_ref)
    }

    /// The `namespace/name` of the Gateway that has the listener for `host`, or else of one that has any listener here.
    pub fn gateway_for(&self, host: &str) -> Option<&str> {
        let listener = self.listener_for(host).or_else(|| self.listeners.iter().next())?;
        listener.name.rsplit_once('/').map(|(gateway, _)| gateway)
    }
}

/// A port's listeners, one for each hostname.
#[derive(Clone, Default)]
pub struct PortListeners {
    exact: HashMap<ArcStr, Arc<Listener>>,
    /// Keyed by the suffix after the `*`.
    wildcards: HashMap<ArcStr, Arc<Listener>>,
    any: Option<Arc<Listener>>,
}

impl PortListeners {
    /// Replaces the listener that has the same hostname, if there is one.
    pub fn insert(&mut self, listener: Arc<Listener>) {
        let Some(hostname) = listener.hostname.clone() else {
            self.any = Some(listener);
            return;
        };
        match hostname.strip_prefix('*') {
            Some(suffix) => self.wildcards.insert(suffix.into(), listener),
            None => self.exact.insert(hostname, listener),
        };
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Listener> {
        self.exact.values().chain(self.wildcards.values()).chain(&self.any).map(Arc::as_ref)
    }
}

pub struct Listener {
    /// `namespace/gateway/listener`.
    pub name: ArcStr,
    /// Exact or a `*.` wildcard, in lower case. `None` matches any host.
    pub hostname: Option<ArcStr>,
    pub protocol: ListenerProtocol,
    /// `None` if it cannot be served, and is here only to keep its hostname from the other listeners.
    pub routes: Option<Arc<HostTables>>,
    pub certificates: Vec<Identity>,
}

impl Listener {
    pub fn is_served(&self) -> bool {
        self.routes.is_some()
    }

    pub fn http_routes(&self) -> Option<&HostTables> {
        self.routes.as_deref().filter(|_| matches!(self.protocol, ListenerProtocol::Http | ListenerProtocol::Https))
    }

    /// That of a URL which leads to it.
    pub fn scheme(&self) -> &'static str {
        match self.protocol {
            ListenerProtocol::Http => "http",
            ListenerProtocol::Https => "https",
            ListenerProtocol::Tls | ListenerProtocol::Passthrough => "tls",
            ListenerProtocol::Tcp | ListenerProtocol::Other(_) => "tcp",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ListenerProtocol {
    Http,
    Https,
    /// `TLS`, in mode `Terminate`.
    Tls,
    /// `TLS`, in mode `Passthrough`.
    Passthrough,
    Tcp,
    Other(Box<str>),
}

impl ListenerProtocol {
    pub fn needs_certificate(&self) -> bool {
        matches!(self, Self::Https | Self::Tls)
    }

    /// Listeners of one family can share a port. All that are chosen by SNI are of the family of HTTPS.
    pub fn family(&self) -> &Self {
        if matches!(self, Self::Tls | Self::Passthrough) { &Self::Https } else { self }
    }
}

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
