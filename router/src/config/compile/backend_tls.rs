//! Decides whether a backend's port is reached over TLS, and with which settings.

use std::sync::Arc;

use super::certificates;
use super::store::{Shared, Store};
use super::{Problem, Reason};
use crate::config::resources::{BackendTlsSettings, Kind, Meta, ObjectKey, Policy};
use crate::protocol::tls::{Authorities, BackendTls};

/// The BackendTLSPolicy for a port: one that names the port before one that does not, and then the oldest. An invalid
/// one counts too, so that its requests fail and are not sent in the clear.
pub fn policy_for<'a>(store: &'a Store, owner: &ObjectKey, port_name: Option<&str>) -> Option<&'a Shared<Policy>> {
    let policies = store.policies_on.valid_or_not(owner).filter(|policy| policy.spec.tls.is_some());
    let ranked = policies.filter_map(|policy| {
        let sections = policy.spec.targets.iter().filter(|it| it.key == *owner).map(|it| it.section.as_deref());
        let names_port = sections.filter(|it| it.is_none() || *it == port_name).map(|it| it.is_some()).max()?;
        Some(((!names_port, policy.meta.seniority()), policy))
    });
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, policy)| policy)
}

/// `None` for plain text. An XBackend's own settings come before a policy's.
pub fn for_port(store: &Store, owner: &ObjectKey, port_name: Option<&str>) -> Option<Result<Arc<BackendTls>, String>> {
    let own = store.backends.get(owner).and_then(|backend| Some((&backend.meta, backend.spec.tls.as_ref()?)));
    let by_policy =
        || policy_for(store, owner, port_name).and_then(|policy| Some((&policy.meta, policy.spec.tls.as_ref()?)));
    let (meta, settings) = own.or_else(by_policy)?;
    let Resolved { tls, problems, .. } = resolve(settings, meta, store);
    Some(tls.map(Arc::new).ok_or_else(|| match problems.first() {
        Some(problem) => format!("{}: {problem}", meta.key),
        None => Problem::invalid(Reason::Invalid, &meta.key).message,
    }))
}

pub struct Resolved {
    /// `None` if no connection may be made.
    pub tls: Option<BackendTls>,
    /// It names authorities, and none of them can be used.
    pub lacks_authorities: bool,
    /// With its references.
    pub problems: Vec<Problem>,
}

pub fn resolve(settings: &BackendTlsSettings, meta: &Meta, store: &Store) -> Resolved {
    let at = if meta.key.kind == Kind::XBackend { "spec.tls" } else { "spec" };
    let field = format!("{at}.validation.caCertificateRefs");
    let (mut authorities, mut problems) = certificates::authorities(&settings.authorities, &field, &meta.key, store);
    authorities.extend(settings.authorities.is_empty().then_some(Authorities::System));
    let lacks_authorities = authorities.is_empty();
    let identity = |secret| certificates::identity(secret, &meta.key, store, Reason::InvalidClientCertificateRef);
    let identity = settings.client_certificate.as_ref().map(identity).transpose();
    if let Err(problem) = &identity {
        problems.push(problem.clone().at(format!("{at}.clientCertificateRef")));
    }
    let usable = settings.server_name.clone().zip(identity.ok()).filter(|_| meta.fault.is_none() && !lacks_authorities);
    let tls = usable.map(|(name, identity)| BackendTls::new(name, settings.names.clone(), authorities, identity));
    Resolved { tls, lacks_authorities, problems }
}
