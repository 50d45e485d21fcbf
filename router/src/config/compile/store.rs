//! The objects that the compiler has been given, and the indexes that find one from another.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ahash::{HashMap, HashSet, RandomState};
use hashbrown::HashTable;
use itertools::chain;
use smallvec::SmallVec;

use crate::config::resources::*;

pub type Shared<T> = Arc<Resource<T>>;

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
    pub backends: Index<XBackend>,
    pub services: Index<Service>,
    pub slices: Index<EndpointSlice>,
    /// The slices that list a terminating pod which still serves.
    pub draining_slices: Index<EndpointSlice>,
    pub pods: Index<Pod>,
    pub secrets: Index<Secret>,
    pub config_maps: Index<ConfigMap>,
    namespaces: Index<Namespace>,
    nodes: Index<ClusterNode>,
    grants: Index<Grant>,
    pub slices_of: SlicesByService,
    pub policies_on: Related<Policy>,
    owned_by: Related<Service>,
    grants_in: Related<Grant>,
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
        match object {
            Object::Route(route) => self.routes.edit(route, edit),
            Object::Gateway(gateway) => self.gateways.edit(gateway, edit),
            Object::ListenerSet(set) => self.sets.edit(set, edit),
            Object::GatewayClass(class) => self.classes.edit(class, edit),
            Object::XBackend(backend) => self.backends.edit(backend, edit),
            Object::Pod(pod) => self.pods.edit(pod, edit),
            Object::Namespace(namespace) => self.namespaces.edit(namespace, edit),
            Object::Secret(secret) => self.secrets.edit(secret, edit),
            Object::ConfigMap(map) => self.config_maps.edit(map, edit),
            Object::Node(node) => self.nodes.edit(node, edit),
            Object::Grant(grant) => {
                self.grants.edit(grant, edit);
                self.grants_in.edit(&namespace_key(&grant.meta.key.namespace), grant, edit);
            }
            Object::Policy(policy) => {
                self.policies.edit(policy, edit);
                for target in &policy.spec.targets {
                    self.policies_on.edit(&target.key, policy, edit);
                }
            }
            Object::Service(service) => {
                self.services.edit(service, edit);
                if let Some(owner) = &service.spec.owner {
                    self.owned_by.edit(&owner.key, service, edit);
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
            Kind::HttpRoute | Kind::ExtendedHttpRoute | Kind::GrpcRoute => {
                self.routes.get(key).cloned().map(Object::Route)
            }
            Kind::Gateway => self.gateways.get(key).cloned().map(Object::Gateway),
            Kind::ListenerSet => self.sets.get(key).cloned().map(Object::ListenerSet),
            Kind::GatewayClass => self.classes.get(key).cloned().map(Object::GatewayClass),
            Kind::ReferenceGrant => self.grants.get(key).cloned().map(Object::Grant),
            Kind::SessionPolicy | Kind::XBackendTrafficPolicy | Kind::BackendTlsPolicy => {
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
        from.namespace == to.namespace
            || self.grants_in.of(&namespace_key(&to.namespace)).any(|grant| grant.spec.permits(from, to))
    }

    pub fn namespace_labels(&self, namespace: &Arc<str>) -> Option<&Labels> {
        self.namespaces.valid(&namespace_key(namespace)).map(|namespace| &namespace.spec.labels)
    }

    pub fn zone_of(&self, node: &str) -> Option<&str> {
        self.nodes.valid(&ObjectKey::new(Kind::Node, "", node))?.spec.zone.as_deref()
    }

    /// Whether `allowed`, a setting of `owner`, takes objects from `namespace`.
    pub fn admits(&self, allowed: &AllowedNamespaces, owner: &ObjectKey, namespace: &Arc<str>) -> bool {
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

fn namespace_key(name: &Arc<str>) -> ObjectKey {
    ObjectKey { namespace: Arc::default(), name: name.clone(), kind: Kind::Namespace }
}

#[derive(Clone, Copy)]
enum Edit {
    Insert,
    Remove,
}

/// The objects of one type. Each holds its own key, so an entry is one pointer.
pub struct Index<T>(HashSet<Keyed<T>>);

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self(HashSet::default())
    }
}

impl<T> Index<T> {
    pub fn get(&self, key: &ObjectKey) -> Option<&Shared<T>> {
        self.0.get(key).map(|keyed| &keyed.0)
    }

    pub fn valid(&self, key: &ObjectKey) -> Option<&Shared<T>> {
        self.get(key).filter(|object| object.meta.fault.is_none())
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Shared<T>> {
        self.0.iter().map(|keyed| &keyed.0)
    }

    pub fn all_valid(&self) -> impl Iterator<Item = &Shared<T>> {
        self.all().filter(|object| object.meta.fault.is_none())
    }

    pub fn keys(&self) -> impl Iterator<Item = &ObjectKey> {
        self.all().map(|object| &object.meta.key)
    }

    fn edit(&mut self, object: &Shared<T>, edit: Edit) {
        match edit {
            Edit::Insert => self.0.insert(Keyed(object.clone())),
            Edit::Remove => self.0.remove(&object.meta.key),
        };
    }
}

struct Keyed<T>(Shared<T>);

impl<T> Borrow<ObjectKey> for Keyed<T> {
    fn borrow(&self) -> &ObjectKey {
        &self.0.meta.key
    }
}

impl<T> Hash for Keyed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.meta.key.hash(state);
    }
}

impl<T> PartialEq for Keyed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.meta.key == other.0.meta.key
    }
}

impl<T> Eq for Keyed<T> {}

/// Objects by the key of another that they name.
pub struct Related<T>(HashMap<ObjectKey, SmallVec<[Shared<T>; 1]>>);

impl<T> Default for Related<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T> Related<T> {
    /// The valid ones, in no particular order.
    pub fn of(&self, key: &ObjectKey) -> impl Iterator<Item = &Shared<T>> + use<'_, T> {
        self.valid_or_not(key).filter(|object| object.meta.fault.is_none())
    }

    pub fn valid_or_not(&self, key: &ObjectKey) -> impl Iterator<Item = &Shared<T>> + use<'_, T> {
        self.0.get(key).into_iter().flatten()
    }

    fn edit(&mut self, key: &ObjectKey, object: &Shared<T>, edit: Edit) {
        let related = self.0.entry(key.clone()).or_default();
        match edit {
            Edit::Insert => related.push(object.clone()),
            Edit::Remove => related.retain(|other| !Arc::ptr_eq(other, object)),
        }
        if related.is_empty() {
            self.0.remove(key);
        }
    }
}

/// As [`Related`], in an eighth of the memory: a slice holds its Service's key, so an entry is one pointer.
#[derive(Default)]
pub struct SlicesByService {
    slices: HashTable<Shared<EndpointSlice>>,
    hasher: RandomState,
}

impl SlicesByService {
    /// The valid ones, in no particular order.
    pub fn of(&self, service: &ObjectKey) -> impl Iterator<Item = &Shared<EndpointSlice>> {
        let found = self.slices.iter_hash(self.hasher.hash_one(Some(service)));
        found.filter(move |slice| slice.spec.service.as_ref() == Some(service) && slice.meta.fault.is_none())
    }

    fn edit(&mut self, slice: &Shared<EndpointSlice>, edit: Edit) {
        let hash = |slice: &Shared<EndpointSlice>| self.hasher.hash_one(slice.spec.service.as_ref());
        match edit {
            _ if slice.spec.service.is_none() => {}
            Edit::Insert => drop(self.slices.insert_unique(hash(slice), slice.clone(), hash)),
            Edit::Remove => {
                drop(self.slices.find_entry(hash(slice), |it| Arc::ptr_eq(it, slice)).map(|it| it.remove()))
            }
        }
    }
}
