//! The TLS configuration for an API server's endpoint.

use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, InconsistentKeys, RootCertStore, SignatureScheme};

use crate::kubernetes::credentials::Endpoint;
use crate::protocol::tls::provider;

/// It offers no ALPN protocol.
pub fn client_config(endpoint: &Endpoint) -> anyhow::Result<ClientConfig> {
    let provider = provider().clone();
    let algorithms = provider.signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = if endpoint.insecure_skip_tls_verify {
        tracing::warn!("the API server's certificate is not verified, because of insecure-skip-tls-verify");
        builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate(algorithms)))
    } else {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(endpoint.roots.iter().map(|der| CertificateDer::from_slice(der)));
        ensure!(!roots.is_empty(), "there is no valid certificate authority to verify the API server with");
        builder.with_root_certificates(roots)
    };
    Ok(match endpoint.identity.as_ref().map(String::as_bytes) {
        None => builder.with_no_client_auth(),
        Some(pem) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(pem)?))),
    })
}

fn identity(pem: &[u8]) -> anyhow::Result<CertifiedKey> {
    let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    let chain = chain.filter(|chain| !chain.is_empty()).context("the client certificate is not valid PEM")?;
    let key = PrivateKeyDer::from_pem_slice(pem).context("the client key is not valid PEM")?;
    let key = provider().key_provider.load_private_key(key).context("cannot use the client key")?;
    let identity = CertifiedKey::new(chain, key);
    // Other errors are of certificates that rustls cannot parse and the API server can, such as X.509 v1.
    let is_other_key = identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into());
    ensure!(!is_other_key, "the client key is not that of the client certificate");
    Ok(identity)
}

/// Accepts every certificate and every signature, for `insecure-skip-tls-verify`.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
