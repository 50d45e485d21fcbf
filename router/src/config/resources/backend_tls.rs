//! The TLS settings for a backend, from a BackendTLSPolicy or an XBackend.

use rustls::pki_types::{DnsName, ServerName};

use super::finding::{At, Report};
use super::schema::{BackendValidationSpec, SubjectAltNameType, XBackendTls, XBackendTlsMode};
use super::{Kind, ObjectKey, Referent, values};
use crate::protocol::tls::SubjectName;

#[derive(Debug)]
pub struct BackendTlsSettings {
    /// `None` only in an invalid object.
    pub server_name: Option<ServerName<'static>>,
    pub names: Vec<SubjectName>,
    /// Empty for the system's.
    pub authorities: Vec<Referent>,
    pub client_certificate: Option<Referent>,
}

impl BackendTlsSettings {
    /// The ConfigMaps and the Secret that it names.
    pub fn references(&self) -> impl Iterator<Item = &ObjectKey> {
        self.authorities.iter().chain(&self.client_certificate).filter_map(Referent::key)
    }
}

pub(super) fn convert(
    spec: BackendValidationSpec,
    owner: &ObjectKey,
    at: At<'_>,
    report: &mut Report,
) -> BackendTlsSettings {
    let well_known = at.field("wellKnownCACertificates");
    match (spec.well_known.as_deref().unwrap_or_default(), spec.ca_certificate_refs.is_empty()) {
        ("", false) | ("System", true) => {}
        ("", true) => report.error(at, "needs `caCertificateRefs`, or `wellKnownCACertificates: System`"),
        ("System", false) => report.error(well_known, "does not go with `caCertificateRefs`; remove one of them"),
        (other, _) => report.error(well_known, format!("{other:?} is not supported; use System")),
    }
    let server_name = spec.hostname.ok_or("is required; add the name on the backend's certificate".to_owned());
    let server_name = server_name.and_then(|name| match DnsName::try_from(name.as_str()) {
        Ok(name) => Ok(ServerName::DnsName(name.to_lowercase_owned())),
        Err(_) => Err(format!("{name:?} is not a hostname; it cannot be a wildcard or an address")),
    });
    let names =
        report.each(at.field("subjectAltNames"), spec.subject_alt_names, |name, at, report| match name.r#type {
            SubjectAltNameType::Hostname => {
                let name = values::hostname(&name.hostname.unwrap_or_default());
                report.accept(at.field("hostname"), name).map(|name| SubjectName::Hostname(name.into()))
            }
            SubjectAltNameType::Uri => {
                let uri = name.uri.filter(|uri| uri.contains(':')).ok_or("must be a URI with a scheme".to_owned());
                report.accept(at.field("uri"), uri).map(|uri| SubjectName::Uri(uri.into()))
            }
        });
    let authorities = report.each(at.field("caCertificateRefs"), spec.ca_certificate_refs, |reference, at, report| {
        if reference.namespace.as_deref().is_some_and(|namespace| *namespace != *owner.namespace) {
            report.error(at.field("namespace"), "cannot be another namespace; copy the ConfigMap into this one");
        }
        Some(Referent::to_authorities(&reference, owner))
    });
    let server_name = report.accept(at.field("hostname"), server_name);
    BackendTlsSettings { server_name, names, authorities, client_certificate: None }
}

/// `None` for plain text.
pub(super) fn of_backend(
    spec: XBackendTls,
    owner: &ObjectKey,
    at: At<'_>,
    report: &mut Report,
) -> Option<BackendTlsSettings> {
    let reference = at.field("clientCertificateRef");
    match (spec.mode == XBackendTlsMode::ClientAndServer, &spec.client_certificate_ref) {
        (true, None) => report.error(reference, "is required with `mode: ClientAndServer`; name a TLS Secret"),
        (false, Some(_)) => report.error(reference, "needs `mode: ClientAndServer`"),
        _ => {}
    }
    (spec.mode != XBackendTlsMode::None).then(|| BackendTlsSettings {
        client_certificate: spec.client_certificate_ref.map(|secret| Referent::named(&secret, Kind::Secret, owner)),
        ..convert(spec.validation, owner, at.field("validation"), report)
    })
}
