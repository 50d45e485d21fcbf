//! What each object depends on, so that a change finds the objects that it affects without reading the others.

use std::hash::Hash;
use std::sync::LazyLock;

use ahash::RandomState;
use itertools::iproduct;

use crate::config::resources::{Grant, Kind, LaneSettings, Object, ObjectKey, Resource, Service};

/// An object, or a permission that a ReferenceGrant can give. Only its hash is kept, as a collision causes nothing but
/// needless work.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Dependency(u64);

impl Dependency {
    fn new(value: impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(value))
    }

    pub fn on(key: &ObjectKey) -> Self {
        Self::object(key.kind, &key.namespace, &key.name)
    }

    fn object(kind: Kind, namespace: &str, name: &str) -> Self {
        Self::new((kind, namespace, name))
    }

    /// To refer from a kind and namespace to a kind and namespace, or to one object there.
    fn permission(from: (Kind, &str), to: (Kind, &str), name: Option<&str>) -> Self {
        Self::new((from, to, name))
    }

    /// Either of these lets `from` refer to `to`.
    pub fn permissions(from: &ObjectKey, to: &ObjectKey) -> [Self; 2] {
        [None, Some(&*to.name)]
            .map(|name| Self::permission((from.kind, &*from.namespace), (to.kind, &*to.namespace), name))
    }

    pub fn granted_by(grant: &Resource<Grant>) -> impl Iterator<Item = Self> {
        iproduct!(&grant.spec.from, &grant.spec.to).map(|((from, namespace), (to, name))| {
            Self::permission((*from, namespace.as_str()), (*to, &*grant.meta.key.namespace), name.as_deref())
        })
    }

    /// Any ReferenceGrant in a namespace. A route cannot name those that its lanes need, as it does not name their
    /// Services.
    pub fn grants_in(namespace: &str) -> Self {
        Self::new((Kind::ReferenceGrant, namespace))
    }

    /// The Services that are labelled as lanes of `name`, in one namespace or in all.
    fn lanes(namespace: Option<&str>, name: &str) -> Self {
        Self::new(("lanes", namespace, name))
    }

    /// Those among which a rule looks for the lanes of its backend `baseline`.
    pub fn lanes_of(baseline: &ObjectKey, settings: &LaneSettings) -> Self {
        Self::lanes(settings.namespaces.is_none().then_some(&*baseline.namespace), &baseline.name)
    }

    /// Those that `service` is among.
    pub fn lanes_with(service: &Resource<Service>) -> impl Iterator<Item = Self> {
        let namespaces = [Some(&*service.meta.key.namespace), None];
        service.spec.lane.iter().flat_map(move |labels| namespaces.map(|namespace| Self::lanes(namespace, &labels.of)))
    }

    /// Some may come twice. A policy's targets are left out, as they depend on the policy.
    pub fn all_of(object: &Object) -> Vec<Self> {
        let own = object.key();
        // A Gateway may choose the namespaces of its routes and sets by label.
        let namespace = || Self::object(Kind::Namespace, "", &own.namespace);
        let mut all = Vec::new();
        let mut granted: Vec<_> = secrets_named_by(object).collect();
        match object {
            Object::Route(route) => {
                for key in route.spec.references() {
                    match key.kind {
                        Kind::Gateway | Kind::ListenerSet => all.extend([Self::on(key), namespace()]),
                        _ => granted.push(key.clone()),
                    }
                }
                let baselines = route.spec.rules.iter().flat_map(|rule| rule.lane_baselines());
                all.extend(baselines.map(|(_, baseline, settings)| Self::lanes_of(baseline, settings)));
            }
            Object::Service(service) if service.spec.lane.is_some() => {
                all.extend([namespace(), Self::grants_in(&own.namespace)]);
            }
            Object::Gateway(gateway) => all.push(Self::on(&gateway.spec.class_key())),
            Object::ListenerSet(set) => {
                all.extend(set.spec.parent.key().map(Self::on).into_iter().chain([namespace()]))
            }
            _ => {}
        }
        for key in &granted {
            all.push(Self::on(key));
            if key.namespace != own.namespace {
                all.extend(Self::permissions(own, key));
            }
        }
        all
    }
}

/// The Secrets and ConfigMaps that an object names, whether or not it may use them.
pub fn secrets_named_by(object: &Object) -> impl Iterator<Item = ObjectKey> + use<> {
    let (listeners, others): (&[_], Option<Vec<_>>) = match object {
        Object::Gateway(it) => (&it.spec.listeners, Some(it.spec.references().cloned().collect())),
        Object::ListenerSet(it) => (&it.spec.listeners, None),
        Object::Policy(it) => (&[], it.spec.tls.as_ref().map(|tls| tls.references().cloned().collect())),
        Object::XBackend(it) => (&[], it.spec.tls.as_ref().map(|tls| tls.references().cloned().collect())),
        _ => (&[], None),
    };
    let mut keys = others.unwrap_or_default();
    let with_tls = listeners.iter().filter(|listener| listener.protocol.needs_certificate());
    keys.extend(with_tls.flat_map(|listener| &listener.certificates).filter_map(|it| it.key()).cloned());
    keys.into_iter().filter(|key| matches!(key.kind, Kind::Secret | Kind::ConfigMap))
}
