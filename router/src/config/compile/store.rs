//! The objects that the compiler has been given, and the indexes that find one from another.

use arcstr::ArcStr;
use itertools::chain;

use super::dependency::Dependency;
pub use super::index::Shared;
use super::index::{Edit, Index, Related, SlicesByService};
use super::{Problem, Reason};
use crate::config::resources::*;
use crate::routing::session_config::DEFAULT_NAME;

/// The drain labels of pods, by the pods' keys.
pub type DrainLabels = ahash::HashMap<ObjectKey, DrainLabel>;

#[derive(Clone, Debug)]
pub enum Change {
    Put(Object),
    Delete(ObjectKey),
}

impl Change {
    pub(crate) fn key(&self) -> &ObjectKey {
        match self {
            Self::Put(object) => object.key(),
            Self::Delete(key) => key,
        }
    }
}

#[derive(Default)]
pub struct Store {
    pub routes: Index<Route>,
    pub gateways: Index<Gateway>,
    pub sets: Index<ListenerSet>,
    pub classes: Index<GatewayClass>,
    pub policies: Index<Policy>,
    /// The XTelemetryPolicies among those.
    pub telemetry_policies: Index<Policy>,
    pub backends: Index<XBackend>,
    pub services: Index<Service>,
    pub slices: Index<EndpointSlice>,
    /// The slices that list a terminating pod which still serves.
    pub draining_slices: Index<EndpointSlice>,
    pub pods: Index<Pod>,
    /// Those of `pods` that have the drain label.
    pub labelled_pods: Index<Pod>,
    /// The label of the pods on all nodes of a cluster, which are not in `pods`.
    pub drain_labels: DrainLabels,
    pub secrets: Index<Secret>,
    pub config_maps: Index<ConfigMap>,
    namespaces: Index<Labels>,
    nodes: Index<Labels>,
    grants: Index<Grant>,
    pub slices_of: SlicesByService,
    pub policies_on: Related<ObjectKey, Shared<Policy>>,
    owned_by: Related<ObjectKey, Shared<Service>>,
    /// The Services that may be lanes of a backend. The caller must check their labels and namespaces.
    pub lanes: Related<Dependency, Shared<Service>>,
    grants_of: Related<Dependency, Shared<Grant>>,
    pub dependents: Related<Dependency, Object>,
    session_headers: Related<String, ()>,
}

impl Store {
    /// Returns the old and the new version of the object, or neither if nothing that the router uses has changed.
    pub fn apply(&mut self, change: Change) -> [Option<Object>; 2] {
        let (old, new) = match change {
            Change::Put(new) => (self.get(new.key()), Some(new)),
            Change::Delete(key) => (self.get(&key), None),
        };
        // Even an unchanged object is replaced, or the source and the store would each keep a copy.
        if let Some(old) = &old {
            self.edit(old, Edit::Remove);
        }
        if let Some(new) = &new {
            self.edit(new, Edit::Insert);
        }
        let fingerprint = |version: &Option<Object>| version.as_ref().map(|object| object.meta().fingerprint);
        if fingerprint(&old) == fingerprint(&new) { [None, None] } else { [old, new] }
    }

    fn edit(&mut self, object: &Object, edit: Edit) {
        let meta = object.meta();
        for dependency in Dependency::all_of(object) {
            self.dependents.edit(dependency, meta, object, edit);
        }
        for name in object.session_headers() {
            self.session_headers.edit(name.to_string(), meta, &(), edit);
        }
        match object {
            Object::Route(route) => self.routes.edit(route, edit),
            Object::Gateway(gateway) => self.gateways.edit(gateway, edit),
            Object::ListenerSet(set) => self.sets.edit(set, edit),
            Object::GatewayClass(class) => self.classes.edit(class, edit),
            Object::XBackend(backend) => self.backends.edit(backend, edit),
            Object::Pod(pod) => {
                self.pods.edit(pod, edit);
                if pod.spec.drain.is_some() {
                    self.labelled_pods.edit(pod, edit);
                }
            }
            Object::Namespace(namespace) => self.namespaces.edit(namespace, edit),
            Object::Secret(secret) => self.secrets.edit(secret, edit),
            Object::ConfigMap(map) => self.config_maps.edit(map, edit),
            Object::Node(node) => self.nodes.edit(node, edit),
            Object::Grant(grant) => {
                self.grants.edit(grant, edit);
                for permission in Dependency::granted_by(grant) {
                    self.grants_of.edit(permission, meta, grant, edit);
                }
            }
            Object::Policy(policy) => {
                self.policies.edit(policy, edit);
                if policy.spec.tracing.is_some() {
                    self.telemetry_policies.edit(policy, edit);
                }
                for target in &policy.spec.targets {
                    self.policies_on.edit(target.key.clone(), meta, policy, edit);
                }
            }
            Object::Service(service) => {
                self.services.edit(service, edit);
                for lanes in Dependency::lanes_with(service) {
                    self.lanes.edit(lanes, meta, service, edit);
                }
                if let Some(owner) = &service.spec.owner {
                    self.owned_by.edit(owner.key.clone(), meta, service, edit);
                }
            }
            Object::EndpointSlice(slice) => {
                self.slices.edit(slice, edit);
                self.slices_of.edit(slice, edit);
                if slice.spec.serving().any(|endpoint| endpoint.terminating) {
                    self.draining_slices.edit(slice, edit);
                }
            }
        }
    }

    pub fn get(&self, key: &ObjectKey) -> Option<Object> {
        match key.kind {
            Kind::HttpRoute | Kind::ExtendedHttpRoute | Kind::GrpcRoute | Kind::TlsRoute | Kind::TcpRoute => {
                self.routes.get(key).cloned().map(Object::Route)
            }
            Kind::Gateway => self.gateways.get(key).cloned().map(Object::Gateway),
            Kind::ListenerSet => self.sets.get(key).cloned().map(Object::ListenerSet),
            Kind::GatewayClass => self.classes.get(key).cloned().map(Object::GatewayClass),
            Kind::ReferenceGrant => self.grants.get(key).cloned().map(Object::Grant),
            Kind::SessionPolicy | Kind::XBackendTrafficPolicy | Kind::XTelemetryPolicy | Kind::BackendTlsPolicy => {
                self.policies.get(key).cloned().map(Object::Policy)
            }
            Kind::XBackend => self.backends.get(key).cloned().map(Object::XBackend),
            Kind::Service => self.services.get(key).cloned().map(Object::Service),
            Kind::EndpointSlice => self.slices.get(key).cloned().map(Object::EndpointSlice),
            Kind::Pod => self.pods.get(key).cloned().map(Object::Pod),
            Kind::Namespace => self.namespaces.get(key).cloned().map(Object::Namespace),
            Kind::Secret => self.secrets.get(key).cloned().map(Object::Secret),
            Kind::ConfigMap => self.config_maps.get(key).cloned().map(Object::ConfigMap),
            Kind::Node => self.nodes.get(key).cloned().map(Object::Node),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &ObjectKey> {
        chain!(
            chain!(self.routes.keys(), self.gateways.keys(), self.sets.keys(), self.classes.keys(), self.grants.keys()),
            chain!(self.policies.keys(), self.backends.keys(), self.services.keys(), self.slices.keys()),
            chain!(self.pods.keys(), self.namespaces.keys(), self.nodes.keys()),
            chain!(self.secrets.keys(), self.config_maps.keys()),
        )
    }

    /// Whether `from` may refer to `to`: they share a namespace, or a ReferenceGrant allows it.
    pub fn permits(&self, from: &ObjectKey, to: &ObjectKey) -> bool {
        let grants = || Dependency::permissions(from, to).into_iter().flat_map(|it| self.grants_of.of(&it));
        from.namespace == to.namespace
            || grants().any(|grant| grant.meta.key.namespace == to.namespace && grant.spec.permits(from, to))
    }

    /// The same, with the grant that is needed as the problem.
    pub fn require_grant(&self, from: &ObjectKey, to: &ObjectKey) -> Result<(), Problem> {
        if self.permits(from, to) {
            return Ok(());
        }
        let grant = format!("from group {}, kind {}, namespace {}", from.kind.group(), from.kind, from.namespace);
        Err(Problem::warning(Reason::RefNotPermitted, format!("{to} needs a ReferenceGrant in its namespace, {grant}")))
    }

    /// The routes that name `key`, valid or not. A collision of [`Dependency`] may add others.
    pub fn routes_naming(&self, key: &ObjectKey) -> impl Iterator<Item = &Shared<Route>> + use<'_> {
        let dependents = self.dependents.valid_or_not(&Dependency::on(key));
        dependents.filter_map(|object| if let Object::Route(route) = object { Some(route) } else { None })
    }

    /// The ListenerSets that name `gateway`, in the same way.
    pub fn sets_naming(&self, gateway: &ObjectKey) -> impl Iterator<Item = &Shared<ListenerSet>> + use<'_> {
        let dependents = self.dependents.valid_or_not(&Dependency::on(gateway));
        dependents.filter_map(|object| if let Object::ListenerSet(set) = object { Some(set) } else { None })
    }

    /// Whether any rule may have its sessions' tokens carried in this header.
    pub fn is_session_header(&self, name: &str) -> bool {
        let identity = name.strip_prefix(DEFAULT_NAME).and_then(|rest| rest.strip_prefix('-'));
        identity.is_some_and(|digits| u64::from_str_radix(digits, 16).is_ok())
            || self.session_headers.valid_or_not(&name.to_owned()).next().is_some()
    }

    pub fn namespace_labels(&self, namespace: &ArcStr) -> Option<&Labels> {
        let key = ObjectKey { namespace: ArcStr::new(), name: namespace.clone(), kind: Kind::Namespace };
        self.namespaces.valid(&key).map(|namespace| &namespace.spec)
    }

    pub fn zone_of(&self, node: &str) -> Option<&str> {
        self.nodes.valid(&ObjectKey::new(Kind::Node, "", node))?.spec.get("topology.kubernetes.io/zone")
    }

    /// Whether `allowed`, a setting of `owner`, takes objects from `namespace`.
    pub fn admits(&self, allowed: &AllowedNamespaces, owner: &ObjectKey, namespace: &ArcStr) -> bool {
        match allowed {
            AllowedNamespaces::All => true,
            AllowedNamespaces::Same => owner.namespace == *namespace,
            AllowedNamespaces::Selected(selector) => selector.selects(|label| match label {
                // The API server gives every namespace this label, and files may have no Namespace objects.
                "kubernetes.io/metadata.name" => Some(namespace),
                _ => self.namespace_labels(namespace)?.get(label),
            }),
        }
    }

    /// The Service that was made for this Gateway or XBackend, and not for an earlier one of the same name.
    pub fn service_of(&self, owner: &ObjectKey, uid: Option<&str>) -> Option<&Shared<Service>> {
        let same_owner =
            |service: &&Shared<Service>| service.spec.owner.as_ref().is_some_and(|owner| owner.uid.as_deref() == uid);
        self.owned_by.of(owner).filter(same_owner).min_by_key(|service| service.meta.seniority())
    }
}
