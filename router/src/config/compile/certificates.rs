//! Resolves references to certificates and to certificate authorities.

use super::store::Store;
use super::{Problem, Reason};
use crate::config::resources::{Kind, ObjectKey, Referent};
use crate::protocol::tls::{Authorities, Identity};

/// A listener's certificate.
pub fn server_identity(secret: &Referent, owner: &ObjectKey, store: &Store) -> Result<Identity, Problem> {
    identity(secret, owner, store, Reason::InvalidCertificateRef)
}

/// The certificate that backends are shown.
pub fn client_identity(secret: &Referent, owner: &ObjectKey, store: &Store) -> Result<Identity, Problem> {
    identity(secret, owner, store, Reason::InvalidClientCertificateRef)
}

fn identity(secret: &Referent, owner: &ObjectKey, store: &Store, reason: Reason) -> Result<Identity, Problem> {
    let invalid = |message| Problem::error(reason, message);
    let key =
        secret.key().filter(|key| key.kind == Kind::Secret).ok_or_else(|| invalid(secret.mismatch(&[Kind::Secret])))?;
    if !store.permits(owner, key) {
        return Err(Problem::missing_grant(owner, key));
    }
    let secret = store.secrets.require(key, reason)?;
    secret.spec.identity().map_err(|why| invalid(format!("{key} cannot be used: {why}")))
}

/// The bundles that resolve, and a problem for each that does not. `field` is the list of references.
pub fn authorities(
    references: &[Referent],
    field: &str,
    owner: &ObjectKey,
    store: &Store,
) -> (Vec<Authorities>, Vec<Problem>) {
    let (mut bundles, mut problems) = (Vec::new(), Vec::new());
    for (index, reference) in references.iter().enumerate() {
        match bundle(reference, owner, store) {
            Ok(bundle) => bundles.push(bundle),
            Err(problem) => problems.push(problem.at(format!("{field}[{index}]"))),
        }
    }
    (bundles, problems)
}

fn bundle(reference: &Referent, owner: &ObjectKey, store: &Store) -> Result<Authorities, Problem> {
    let key = match reference {
        Referent::Known(key) => key,
        Referent::Foreign { group, kind } => {
            let message = format!("kind {kind:?} of group {group:?} is not supported here; use a ConfigMap");
            return Err(Problem::error(Reason::InvalidKind, message));
        }
    };
    if !store.permits(owner, key) {
        return Err(Problem::missing_grant(owner, key));
    }
    let found = store.config_maps.require(key, Reason::InvalidCACertificateRef)?.spec.authorities();
    found.map_err(|why| Problem::error(Reason::InvalidCACertificateRef, format!("{key} cannot be used: {why}")))
}
