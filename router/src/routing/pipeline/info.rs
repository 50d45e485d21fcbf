//! What routing knows of the connection that a request came on.

use std::cell::OnceCell;
use std::net::{IpAddr, SocketAddr};

use arcstr::ArcStr;
use http::HeaderValue;

pub struct ConnectionInfo {
    /// The caller's own address. For a pod it is not the socket's peer address, which is usually loopback.
    pub source: IpAddr,
    /// A Service's ClusterIP and port, or the address that a Gateway binds.
    pub original_dst: SocketAddr,
    /// The calling pod's namespace. `None` at a Gateway.
    pub namespace: Option<ArcStr>,
    pub tls: Option<Tls>,
    /// Its PROXY header names no client. `source` is the load balancer's, but the bytes may be anyone's.
    pub is_anonymous: bool,
    forwarded_for: OnceCell<HeaderValue>,
}

pub struct Tls {
    pub server_name: Option<Box<str>>,
    /// The value for Client-Cert, if the client has shown a valid certificate.
    pub client_certificate: Option<Box<HeaderValue>>,
}

impl ConnectionInfo {
    pub fn new(source: IpAddr, original_dst: SocketAddr, namespace: Option<ArcStr>, tls: Option<Tls>) -> Self {
        Self { source, original_dst, namespace, tls, is_anonymous: false, forwarded_for: OnceCell::new() }
    }

    pub fn is_from_pod(&self) -> bool {
        self.namespace.is_some()
    }

    /// The source address as a value of X-Forwarded-For.
    pub(super) fn forwarded_for(&self) -> HeaderValue {
        let format = || HeaderValue::try_from(self.source.to_string()).unwrap_or(HeaderValue::from_static("unknown"));
        self.forwarded_for.get_or_init(format).clone()
    }
}
