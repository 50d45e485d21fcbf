//! The TLS handshake of an HTTPS listener. Certificates come from the snapshot, so a new one applies at once.

use std::cell::RefCell;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::transport::Transport;
use crate::limits::Use;
use crate::proxy::pipeline::Tls;
use crate::proxy::state::{DownstreamConnection, Proxy};
use crate::wire::Wire;

/// An estimate of a connection's TLS state and read buffer.
const TLS_BYTES: usize = 12 * 1024;

struct Certificates {
    proxy: Arc<Proxy>,
    bound: SocketAddr,
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificates of {}", self.bound)
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let snapshot = self.proxy.snapshot.load();
        let listener = snapshot.gateways.get(&self.bound)?.listener_for(hello.server_name().unwrap_or_default())?;
        let usable =
            || listener.certificates.iter().filter(|pair| pair.key.choose_scheme(hello.signature_schemes()).is_some());
        let names_the_host = |pair: &&Arc<CertifiedKey>| hello.server_name().is_some_and(|name| is_for(pair, name));
        let named = (listener.certificates.len() > 1).then(|| usable().find(names_the_host)).flatten();
        named.or_else(|| usable().next()).cloned()
    }
}

fn is_for(pair: &CertifiedKey, name: &str) -> bool {
    let certificate = pair.end_entity_cert().and_then(rustls::server::ParsedCertificate::try_from);
    match (certificate, name.try_into()) {
        (Ok(certificate), Ok(name)) => rustls::client::verify_server_name(&certificate, &name).is_ok(),
        _ => false,
    }
}

thread_local! {
    /// Kept, since a configuration holds the cache that lets clients resume.
    static ACCEPTORS: RefCell<HashMap<SocketAddr, TlsAcceptor>> = RefCell::default();
}

fn acceptor(proxy: &Arc<Proxy>, bound: SocketAddr) -> Result<TlsAcceptor, rustls::Error> {
    if let Some(known) = ACCEPTORS.with_borrow(|known| known.get(&bound).cloned()) {
        return Ok(known);
    }
    let mut config = ServerConfig::builder_with_provider(crate::snapshot::crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Certificates { proxy: proxy.clone(), bound }));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    let made = TlsAcceptor::from(Arc::new(config));
    ACCEPTORS.with_borrow_mut(|known| {
        known.retain(|address, _| proxy.snapshot.load().gateways.contains_key(address));
        known.insert(bound, made.clone());
    });
    Ok(made)
}

pub fn is_expected(connection: &DownstreamConnection) -> bool {
    let snapshot = || connection.worker.proxy.snapshot.load();
    connection.pod.is_none() && snapshot().gateways.get(&connection.info.original_dst).is_some_and(|port| port.tls)
}

/// Also sets the connection's [`Tls`].
pub async fn accept(connection: &mut DownstreamConnection, wire: Wire) -> Option<Transport> {
    let proxy = &connection.worker.proxy;
    let handshake = async {
        let charge = connection.budget().admit(Use::Connection, TLS_BYTES).await;
        let accepted = acceptor(proxy, connection.info.original_dst).ok()?.accept(wire).await;
        let log = |error: &_| tracing::debug!("TLS handshake failed ({}): {error}", connection.listener());
        Some((accepted.inspect_err(log).ok()?, charge))
    };
    let (stream, charge) = tokio::time::timeout(proxy.limits.head_timeout, handshake).await.ok()??;
    connection.info.tls = Some(Tls { server_name: stream.get_ref().1.server_name().map(Box::from) });
    Some(Transport::Tls { stream: Box::new(stream), _charge: charge })
}
