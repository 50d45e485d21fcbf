//! Resolves the references in a route's rules.

use super::linker::Linker;
use super::problem::listing;
use super::sessions::ResolvedBackend;
use super::{Problem, Reason, backend_tls};
use crate::config::resources::{BackendRef, Kind, ObjectKey, ParentRef, Reference, RouteRule, ServiceType};
use crate::routing::EndpointSetId;

pub const POD_BACKEND_KINDS: [Kind; 2] = [Kind::Service, Kind::XBackend];
/// The routes among these are the ones that can delegate, and that can be delegated to.
pub const BACKEND_KINDS: [Kind; 4] = [Kind::Service, Kind::XBackend, Kind::HttpRoute, Kind::ExtendedHttpRoute];

pub enum Resolved<'a> {
    Pods(ResolvedBackend<'a>),
    Child(&'a ObjectKey),
}

impl<'a> Linker<'a> {
    pub fn backend(
        &self,
        route: &ObjectKey,
        rule: &RouteRule,
        reference: &'a Reference,
    ) -> Result<Resolved<'a>, Problem> {
        let may_delegate = BACKEND_KINDS.contains(&route.kind);
        let kinds = if may_delegate { &BACKEND_KINDS[..] } else { &POD_BACKEND_KINDS };
        let key = of_kind(reference, kinds)?;
        if key.kind.is_route() {
            self.require_consent(route, rule, key)?;
            return Ok(Resolved::Child(key));
        }
        self.pods(route, key, reference.port).map(Resolved::Pods)
    }

    /// Whether the backend is optional and does not exist. That is no problem, even if its ReferenceGrant has gone with
    /// it, as when a preview's namespace is deleted.
    pub fn is_absent(&self, backend: &BackendRef) -> bool {
        let key = backend.reference.to.key().filter(|key| BACKEND_KINDS.contains(&key.kind));
        backend.optional && key.is_some_and(|key| self.store.get(key).is_none())
    }

    /// A mirror or an auth server of a route, or the collector of a policy.
    pub fn filter_backend(&self, from: &ObjectKey, reference: &'a Reference) -> Result<EndpointSetId, Problem> {
        Ok(self.pods(from, of_kind(reference, &POD_BACKEND_KINDS)?, reference.port)?.set)
    }

    /// Resolves a reference to a port of a Service, or to an XBackend.
    pub fn pods(
        &self,
        from: &ObjectKey,
        key: &'a ObjectKey,
        port: Option<u16>,
    ) -> Result<ResolvedBackend<'a>, Problem> {
        if !self.under_service {
            self.store.require_grant(from, key)?;
        }
        let no_port = |ports: String| {
            Problem::error(Reason::BackendNotFound, format!("{key} has no such TCP port; it has: {ports}"))
        };
        if key.kind == Kind::XBackend {
            let own = self.store.backends.require(key, Reason::BackendNotFound)?.spec.port;
            // Use the XBackend's own port. The v1.6 CRD allows a port on the reference too, which is ignored.
            let set = self.endpoint_sets.id(key, own).ok_or_else(|| no_port(own.to_string()))?;
            return Ok(ResolvedBackend { set, owner: key, port_name: None });
        }
        let service = &self.store.services.require(key, Reason::BackendNotFound)?.spec;
        if service.r#type == ServiceType::ExternalName {
            let message =
                format!("{key} is of type ExternalName, which is not supported; give it an EndpointSlice instead");
            return Err(Problem::error(Reason::InvalidKind, message));
        }
        let found = service.ports.iter().find(|each| Some(each.number) == port);
        let found = found.and_then(|port| Some((port, self.endpoint_sets.id(key, port.number)?)));
        let (port, set) = found.ok_or_else(|| no_port(listing(service.ports.iter().map(|port| port.number))))?;
        // A stream may carry TLS of its own.
        let needs_policy = port.protocol.is_none() && !from.kind.is_stream();
        if needs_policy && backend_tls::policy_for(self.store, key, Some(&port.name)).is_none() {
            let message =
                format!("the appProtocol of port {} of {key} asks for TLS; add a BackendTLSPolicy", port.number);
            return Err(Problem::error(Reason::UnsupportedProtocol, message));
        }
        Ok(ResolvedBackend { set, owner: key, port_name: Some(&port.name) })
    }

    fn require_consent(&self, parent: &ObjectKey, rule: &RouteRule, key: &ObjectKey) -> Result<(), Problem> {
        let child = self.require_route(key, Reason::BackendNotFound)?;
        if !child.spec.parents.iter().any(|named| named.to.key() == Some(parent) && covers_rule(named, rule)) {
            let ObjectKey { kind, namespace, name } = parent;
            let entry = format!("{{group: {}, kind: {kind}, namespace: {namespace}, name: {name}}}", kind.group());
            let message = format!("{key} does not consent; add {entry} to its parentRefs");
            return Err(Problem::error(Reason::RefNotPermitted, message));
        }
        Ok(())
    }
}

/// Whether a child's reference to its parent route applies to this rule of the parent.
pub fn covers_rule(parent: &ParentRef, rule: &RouteRule) -> bool {
    parent.section.is_none() || parent.section.as_deref() == rule.name.as_deref()
}

fn of_kind<'a>(reference: &'a Reference, kinds: &[Kind]) -> Result<&'a ObjectKey, Problem> {
    let key = reference.to.key().filter(|key| kinds.contains(&key.kind));
    key.ok_or_else(|| Problem::error(Reason::InvalidKind, reference.to.mismatch(kinds)))
}
