//! The TLS handshake of an HTTPS or TLS listener. Certificates come from the snapshot, so a new one applies at once.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::{Accepted, ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::StartHandshake;

use crate::protocol::tls::{ClientHandshake, ClientValidation, choose_certificate, describe_refusal};
use crate::proxy::limits::Charge;
use crate::proxy::state::{DownstreamConnection, Proxy};
use crate::proxy::telemetry::Throttle;
use crate::proxy::wire::{Transport, Wire};
use crate::routing::pipeline::Tls;
use crate::routing::snapshot::StreamMode;

#[derive(derive_more::Debug)]
#[debug("the certificates of {bound}")]
struct Certificates {
    proxy: Arc<Proxy>,
    bound: SocketAddr,
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let snapshot = self.proxy.snapshot.load();
        let host = hello.server_name().unwrap_or_default();
        let listener = snapshot.gateways.get(&self.bound)?.listener_for(host)?;
        let chosen = choose_certificate(&listener.certificates, host, hello.signature_schemes(), UnixTime::now())?;
        Some(chosen.key.clone())
    }
}

/// A port's configuration has the keys of its session tickets, so all workers share it.
struct Port {
    /// The digest of the check of clients. When that changes the configuration is made again, which ends resumption.
    clients: Option<u64>,
    config: Arc<ServerConfig>,
}

static PORTS: Mutex<BTreeMap<SocketAddr, Port>> = Mutex::new(BTreeMap::new());

/// It does not check clients itself: a [`ClientHandshake`] adds that for each connection.
fn port_config(
    proxy: &Arc<Proxy>,
    bound: SocketAddr,
    clients: Option<&ClientValidation>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let clients = clients.map(|it| it.digest);
    let mut ports = PORTS.lock();
    if let Some(port) = ports.get(&bound).filter(|port| port.clients == clients) {
        return Ok(port.config.clone());
    }
    let mut config = ServerConfig::builder_with_provider(crate::protocol::tls::provider().clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Certificates { proxy: proxy.clone(), bound }));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    config.ticketer = Ticketer::new()?;
    let config = Arc::new(config);
    ports.retain(|address, _| proxy.snapshot.load().gateways.contains_key(address));
    ports.insert(bound, Port { clients, config: config.clone() });
    Ok(config)
}

/// A certificate as RFC 9440 writes it in a field.
fn as_field(certificate: &CertificateDer<'_>) -> Option<Box<HeaderValue>> {
    format!(":{}:", BASE64_STANDARD.encode(certificate)).try_into().ok().map(Box::new)
}

/// Also sets the connection's [`Tls`]. `hello` is given if it has been read already. A `stream` carries a
/// protocol that the router does not know, and so cannot agree to by ALPN.
pub async fn accept(
    connection: &mut DownstreamConnection,
    wire: Wire,
    charge: Charge,
    hello: Option<Accepted>,
    stream: Option<StreamMode>,
) -> Option<Transport> {
    let proxy = &connection.worker.proxy;
    let clients = connection.gateway_port().and_then(|port| port.options.clients.clone());
    let mut port = port_config(proxy, connection.info.original_dst, clients.as_deref()).ok()?;
    if stream.is_some() {
        Arc::make_mut(&mut port).alpn_protocols.clear();
    }
    let check = clients.map(|clients| ClientHandshake::new(clients, port.clone()));
    let config = check.as_ref().map_or(Ok(port), ClientHandshake::config).ok()?;
    let handshake = match hello {
        Some(hello) => StartHandshake::from_parts(hello, wire).into_stream(config),
        None => TlsAcceptor::from(config).accept(wire),
    };
    let stream = match tokio::time::timeout(proxy.limits.head_timeout, handshake).await.ok()? {
        Ok(stream) => stream,
        Err(error) => {
            log_failure(connection, &error);
            return None;
        }
    };
    let (_, session) = stream.get_ref();
    let client_certificate = check.and_then(|check| check.verified_certificate(session)).and_then(as_field);
    connection.info.tls = Some(Tls { server_name: session.server_name().map(Box::from), client_certificate });
    Some(Transport::Tls { stream: Box::new(stream.into()), _charge: charge })
}

/// A refused client gets only an alert, so the log says how to mend its certificate.
fn log_failure(connection: &DownstreamConnection, error: &io::Error) {
    thread_local!(static REFUSALS: Throttle = Throttle::default());
    let listener = connection.listener();
    match describe_refusal(error) {
        Some(why) => REFUSALS
            .with(|log| log.warn(format_args!("refused the client {} ({listener}): {why}", connection.info.source))),
        None => tracing::debug!("TLS handshake failed ({listener}): {error}"),
    }
}
