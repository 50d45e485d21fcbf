//! The compiled TLS settings of a backend, and of a Gateway's port that checks its clients.

use std::fmt;
use std::num::NonZeroU64;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, DistinguishedName};

use super::authorities::Authorities;
use super::digest::digest;
use super::identity::Identity;

/// The most bytes of authorities' names that a client is sent. Java refuses a handshake message of over 32 KiB.
const MAX_SUBJECT_BYTES: usize = 30_000;

/// A name that a backend's certificate may have.
#[derive(Clone, Debug, Hash)]
pub enum SubjectName {
    /// In lower case. It may start with `*.`.
    Hostname(Box<str>),
    Uri(Box<str>),
}

#[derive(Debug)]
pub struct BackendTls {
    /// Sent as SNI.
    pub server_name: ServerName<'static>,
    /// The certificate must have one of these. If there are none, it must be valid for `server_name`.
    pub(super) names: Vec<SubjectName>,
    pub(super) authorities: Vec<Authorities>,
    /// An XBackend's own, which takes the place of the Gateway's.
    identity: Option<Identity>,
    digest: u64,
}

impl BackendTls {
    pub fn new(
        server_name: ServerName<'static>,
        names: Vec<SubjectName>,
        authorities: Vec<Authorities>,
        identity: Option<Identity>,
    ) -> Self {
        let digest = digest((&server_name, &names, &authorities, identity.as_ref().map(|it| it.digest)));
        Self { server_name, names, authorities, identity, digest }
    }
}

impl PartialEq for BackendTls {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

/// All that a handshake with a backend depends on.
#[derive(Clone)]
pub struct TlsClient {
    pub backend: Arc<BackendTls>,
    identity: Option<Identity>,
}

impl TlsClient {
    /// `gateways` is the certificate of the Gateway that the request came through.
    pub fn new(backend: Arc<BackendTls>, gateways: Option<&Identity>) -> Self {
        Self { identity: backend.identity.as_ref().or(gateways).cloned(), backend }
    }

    /// Equal for clients whose connections can stand in for each other.
    pub fn key(&self) -> NonZeroU64 {
        NonZeroU64::MIN | (self.backend.digest ^ self.identity.as_ref().map_or(0, |it| it.digest))
    }

    /// Sessions are not resumed: rustls keeps them by server name, and each pod can resume only its own.
    pub fn config(&self, protocols: &[&[u8]]) -> Result<ClientConfig, rustls::Error> {
        let builder = ClientConfig::builder_with_provider(super::provider::provider().clone());
        let builder = builder.with_safe_default_protocol_versions()?.dangerous();
        let builder = builder.with_custom_certificate_verifier(self.backend.clone());
        let mut config = match &self.identity {
            Some(it) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(it.key.clone()))),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        Ok(config)
    }
}

impl fmt::Display for TlsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let BackendTls { server_name, names, authorities, .. } = &*self.backend;
        write!(f, "as {}", server_name.to_str())?;
        for (index, SubjectName::Hostname(name) | SubjectName::Uri(name)) in names.iter().enumerate() {
            write!(f, "{} {name}", if index == 0 { ", with a certificate for" } else { " or" })?;
        }
        let is_system = matches!(authorities[..], [Authorities::System]);
        write!(f, ", trusting {}", if is_system { "the system's authorities" } else { "the given authorities" })?;
        f.write_str(if self.identity.is_some() { ", and presenting a client certificate" } else { "" })
    }
}

/// How a Gateway's port checks its clients' certificates.
#[derive(Debug)]
pub struct ClientValidation {
    pub(super) authorities: Vec<Authorities>,
    /// `AllowInsecureFallback`: a client without a valid certificate is served too.
    pub is_optional: bool,
    /// Sent to clients, which choose their certificate by them. Empty if there are too many, which allows any.
    pub(super) subjects: Vec<DistinguishedName>,
    pub digest: u64,
}

impl ClientValidation {
    pub fn new(authorities: Vec<Authorities>, is_optional: bool) -> Self {
        let bundles = authorities.iter().filter_map(Authorities::roots);
        let mut subjects: Vec<_> = bundles.flat_map(|roots| roots.subjects()).collect();
        // Each name is sent after its length, in two bytes.
        if subjects.iter().map(|subject| 2 + subject.as_ref().len()).sum::<usize>() > MAX_SUBJECT_BYTES {
            subjects = Vec::new();
        }
        Self { digest: digest((&authorities, is_optional)), authorities, is_optional, subjects }
    }
}

impl PartialEq for ClientValidation {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}
