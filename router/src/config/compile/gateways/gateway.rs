//! Resolves one of our Gateways, and keeps its ListenerSets.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::changes::Changes;
use super::listener::{self, Clients, ListenerState};
use super::set::{ResolvedSet, SetKey};
use crate::config::compile::store::{Shared, Store};
use crate::config::compile::{CONTROLLER_NAME, DEFAULT_CLASS, Mode, Problem, Reason, certificates};
use crate::config::resources::{Gateway, ObjectKey, PerPort, Resource, Service};
use crate::routing::snapshot::{Listener, PortOptions};

pub struct Resolved {
    pub gateway: Shared<Gateway>,
    /// Why none of its listeners is served.
    pub rejected: Option<Problem>,
    /// In a cluster, the Service that exposes the Gateway.
    pub service: Option<Shared<Service>>,
    /// One for each of `spec.listeners`.
    pub listeners: Vec<ListenerState>,
    /// The ListenerSets that name this Gateway, whether or not it allows them.
    pub(super) sets: BTreeMap<SetKey, ResolvedSet>,
    /// The number of those that are accepted.
    pub attached_sets: usize,
    /// Its listeners that are not served, on each socket that they would have had.
    pub(super) reserved: Vec<(SocketAddr, Arc<Listener>)>,
    /// Without `clients`, which each listener has.
    pub(super) options: PortOptions,
    clients: PerPort<Clients>,
    /// Why its client certificate cannot be used. Backends are then sent none.
    pub unresolved_identity: Option<Problem>,
}

/// The Gateway, if it exists and its class selects this router.
pub fn ours<'a>(store: &'a Store, mode: Mode, key: &ObjectKey) -> Option<&'a Shared<Gateway>> {
    store.gateways.get(key).filter(|gateway| match store.classes.get(&gateway.spec.class_key()) {
        Some(class) => *class.spec.controller == *CONTROLLER_NAME,
        None => mode == Mode::Files && *gateway.spec.class == *DEFAULT_CLASS,
    })
}

/// The addresses that a Gateway in files binds.
pub fn file_addresses(gateway: &Gateway) -> Vec<IpAddr> {
    if gateway.addresses.is_empty() { vec![Ipv4Addr::LOCALHOST.into()] } else { gateway.addresses.clone() }
}

fn rejection(Resource { meta, spec }: &Resource<Gateway>, store: &Store) -> Option<Problem> {
    let class = store.classes.get(&spec.class_key());
    if meta.fault.is_some() {
        Problem::from_validation(meta)
    } else if spec.has_parameters {
        let problem = Problem::error(Reason::InvalidParameters, "Nodeway takes no parameters; remove this");
        Some(problem.at("spec.infrastructure.parametersRef"))
    } else if let Some(class) = class.filter(|class| class.spec.has_parameters || class.meta.fault.is_some()) {
        Some(Problem::invalid(Reason::InvalidParameters, &class.meta.key).at("spec.gatewayClassName"))
    } else {
        Some(Problem::error(Reason::UnsupportedAddress, spec.unsupported_address.as_ref()?).at("spec.addresses"))
    }
}

impl Resolved {
    /// It has no sets yet, and its listeners have no placement.
    pub(super) fn new(gateway: &Shared<Gateway>, store: &Store, mode: Mode) -> Self {
        let Resource { meta, spec } = &**gateway;
        let clients = spec.client_checks.map(|check| Clients::new(check, &meta.key, store));
        let identity = |secret| certificates::identity(secret, &meta.key, store, Reason::InvalidClientCertificateRef);
        let identity = spec.client_certificate.as_ref().map(identity).transpose();
        Self {
            gateway: gateway.clone(),
            rejected: rejection(gateway, store),
            service: store.service_of(&meta.key, spec.uid.as_deref()).filter(|_| mode == Mode::Cluster).cloned(),
            listeners: listener::resolve(&spec.listeners, &clients, store),
            sets: BTreeMap::new(),
            attached_sets: 0,
            reserved: Vec::new(),
            unresolved_identity: identity.clone().err().map(|it| it.at("spec.tls.backend.clientCertificateRef")),
            options: PortOptions { proxies: spec.proxies.clone(), clients: None, identity: identity.ok().flatten() },
            clients,
        }
    }

    /// Takes the sets and the placement of the same Gateway's `old` state, and records what differs. Returns whether
    /// the sets must be resolved again.
    pub(super) fn carry_over(&mut self, old: Self, changes: &mut Changes) -> bool {
        let service = |it: &Self| it.service.as_ref().map(|service| service.meta.fingerprint);
        let is_same = self.gateway.meta.fingerprint == old.gateway.meta.fingerprint && self.rejected == old.rejected;
        changes.placement |= !is_same || self.options != old.options || service(self) != service(&old);
        if is_same {
            listener::carry_over(old.listeners, &mut self.listeners, changes);
        }
        self.sets = old.sets;
        self.attached_sets = old.attached_sets;
        self.reserved = old.reserved;
        !is_same || self.clients != old.clients
    }

    /// Resolves a set again, or removes it if it no longer has this key.
    pub(super) fn update_set(&mut self, key: SetKey, store: &Store, changes: &mut Changes) {
        let old = self.sets.remove(&key);
        let set = store.sets.get(&key.set).filter(|set| SetKey::of(set).as_ref() == Some(&key));
        let mut new =
            set.map(|set| ResolvedSet::new(set, &self.gateway, self.rejected.is_some(), &self.clients, store));
        if old.as_ref().map(|it| it.is_allowed) != new.as_ref().map(|it| it.is_allowed) {
            changes.parents.insert(key.set.clone());
        }
        match (old, &mut new) {
            (Some(old), Some(new)) if new.is_same_but_for_listeners(&old) => {
                listener::carry_over(old.listeners, &mut new.listeners, changes);
            }
            _ => {
                changes.placement = true;
                changes.statuses.extend([key.set.clone(), key.gateway.clone()]);
            }
        }
        self.sets.extend(new.map(|new| (key, new)));
    }

    /// The Gateway's own listeners, and then those of each of its ListenerSets from the oldest on.
    pub(super) fn listeners_by_owner(&self) -> impl Iterator<Item = &Vec<ListenerState>> {
        [&self.listeners].into_iter().chain(self.sets.values().map(|set| &set.listeners))
    }

    pub fn all_listeners(&self) -> impl Iterator<Item = &ListenerState> {
        self.listeners_by_owner().flatten()
    }
}
