//! Chooses among a rule's weighted backends, and gives each an identity that survives edits to the rule.

use nodeway_ebpf::hash::score;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::caller::{Caller, EligibleEndpoints};
use crate::routing::snapshot::{EndpointSet, ServiceId, Snapshot};
use crate::routing::{Backend, Rule, Target};

/// A backend's identity, as tokens store it. Its fields' names are part of the stored format of a learned session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(in crate::routing) struct BackendId {
    pub service: ServiceId,
    pub port: u16,
    /// Tells apart backends of one rule that name the same port, as they may to give it different filters.
    pub repeat: u8,
}

/// One backend of a rule.
#[derive(Clone, Copy)]
pub(in crate::routing) struct RuleBackend<'s> {
    pub backend: &'s Backend,
    pub endpoint_set: Option<&'s EndpointSet>,
    earlier: &'s [Backend],
}

pub(in crate::routing) fn rule_backends<'s>(
    snapshot: &'s Snapshot,
    backends: &'s [Backend],
) -> impl Iterator<Item = RuleBackend<'s>> + Clone {
    backends.iter().enumerate().map(|(index, backend)| {
        let endpoint_set = match backend.target {
            Target::Pods(id) => Some(&**snapshot.endpoint_set(id)),
            Target::Route(_) | Target::Unresolved(_) => None,
        };
        RuleBackend { backend, endpoint_set, earlier: &backends[..index] }
    })
}

impl<'s> RuleBackend<'s> {
    /// `None` if the backend is a route or is unresolved.
    pub fn eligible<'r>(&self, caller: &'r Caller) -> Option<EligibleEndpoints<'s, 'r>> {
        Some(EligibleEndpoints { endpoint_set: self.endpoint_set?, caller, tried: &[] })
    }

    pub fn has_ready_pod(&self, caller: &Caller) -> bool {
        self.eligible(caller).is_some_and(|eligible| eligible.pods().any(|endpoint| endpoint.ready))
    }

    pub fn id(&self) -> Option<BackendId> {
        let (endpoint_set, Target::Pods(id)) = (self.endpoint_set?, &self.backend.target) else { return None };
        let repeat = self.earlier.iter().filter(|other| matches!(&other.target, Target::Pods(same) if same == id));
        Some(BackendId { service: endpoint_set.service, port: endpoint_set.port, repeat: repeat.count() as u8 })
    }

    /// Identifies the backend in hashing and in the affinity table. It must be the same on every node and in every
    /// release.
    pub fn hash(&self) -> u64 {
        match (self.id(), &self.backend.target) {
            (Some(id), _) => score(id.service.0, u64::from(id.port) << 8 | u64::from(id.repeat)),
            (None, Target::Route(route)) => {
                xxh3_64_with_seed(route.name.as_bytes(), xxh3_64(route.namespace.as_bytes()))
            }
            (None, _) => score(0, self.earlier.len() as u64),
        }
    }
}

pub(in crate::routing) fn at_random<'s>(snapshot: &'s Snapshot, rule: &'s Rule) -> Option<RuleBackend<'s>> {
    let total: u64 = rule.backends.iter().map(|backend| u64::from(snapshot.weight_of(backend))).sum();
    if total == 0 {
        return by_hash(snapshot, rule, fastrand::u64(..));
    }
    let mut ticket = if rule.backends.len() == 1 { 0 } else { fastrand::u64(..total) };
    for rule_backend in rule_backends(snapshot, &rule.backends) {
        match ticket.checked_sub(snapshot.weight_of(rule_backend.backend).into()) {
            Some(rest) => ticket = rest,
            None => return Some(rule_backend),
        }
    }
    None
}

/// Weighted rendezvous hashing: the order of backends does not matter, and raising one weight moves keys only to it.
///
/// An optional backend that is left out is chosen only if the rule has no other, and the request then gets its error.
pub(in crate::routing) fn by_hash<'s>(snapshot: &'s Snapshot, rule: &'s Rule, key: u64) -> Option<RuleBackend<'s>> {
    // Each backend draws an exponential waiting time whose rate is its weight, and the shortest wins.
    let wait = |rule_backend: &RuleBackend| {
        let uniform = ((score(key, rule_backend.hash()) >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        -uniform.ln() / f64::from(rule_backend.backend.weight)
    };
    let weighted = rule_backends(snapshot, &rule.backends).filter(|rule_backend| rule_backend.backend.weight > 0);
    weighted
        .map(|rule_backend| (snapshot.leaves_out(rule_backend.backend), wait(&rule_backend), rule_backend))
        .min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
        .map(|(.., rule_backend)| rule_backend)
}
