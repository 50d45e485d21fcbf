//! Finds out whether a policy's session settings apply to any request.

use ahash::HashSet;

use crate::config::compile::backends::Resolved;
use crate::config::compile::linker::Linker;
use crate::config::compile::sessions::{self, Winners};
use crate::config::compile::store::Shared;
use crate::config::compile::validity::RuleState;
use crate::config::compile::{Compiler, Problem, Reason};
use crate::config::resources::{Kind, ObjectKey, Policy, PolicyTarget, Resource, Route, RouteRule};
use crate::routing::session_config::{Affinity, AffinityKey, Persistence};
use crate::routing::{Rule, Table, Target};

/// What a policy does for some rules. The order is from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    /// None of them can have sessions.
    NoRule,
    /// Other settings take precedence.
    Overridden,
    Applies,
}

impl Effect {
    /// The greatest of `effects`, which are evaluated only until one applies.
    fn greatest(effects: impl Iterator<Item = Self>) -> Self {
        let mut greatest = Self::NoRule;
        for effect in effects {
            greatest = greatest.max(effect);
            if greatest == Self::Applies {
                break;
            }
        }
        greatest
    }
}

impl Compiler {
    /// Says why `policy` does nothing at `target`, if it does not.
    pub(super) fn no_effect(&self, policy: &Resource<Policy>, target: &PolicyTarget) -> Option<Problem> {
        let key = &policy.meta.key;
        let has_sessions = policy.spec.persistence.is_some() || policy.spec.affinity.is_some();
        let limits_retries = sessions::retry_limit(&self.store, &target.key).is_some_and(|(winner, _)| winner == key);
        // The kernel pins source addresses without a route.
        let pins = matches!(policy.spec.affinity, Some(Affinity { by: AffinityKey::SourceIp { .. }, .. }))
            && target.key.kind == Kind::Service
            && gives_affinity(&Winners::for_target(&self.store, &target.key, target.section.as_deref()), key);
        if !has_sessions || limits_retries || pins {
            return None;
        }
        let roles = [Self::effect_on_parent, Self::effect_on_routes];
        let why = match (Effect::greatest(roles.iter().map(|role| role(self, key, target))), target.key.kind) {
            (Effect::Applies, _) => return None,
            (Effect::Overridden, _) => {
                let message = format!(
                    "applies to nothing: each rule that {} leads to takes these settings from its own \
                     sessionPersistence or from a policy that ranks higher; change them there",
                    target.key
                );
                return Some(Problem::warning(Reason::Conflicted, message));
            }
            (_, Kind::Service) if key.kind == Kind::SessionPolicy => {
                "is neither a parent nor a backend of a route that is served here; add a route"
            }
            (_, Kind::Service | Kind::XBackend) => "is not a backend of a route that is served here; add a route",
            (_, Kind::Gateway) => "has no route that is served here and leads to pods; add a route",
            _ if self.tables.slots(&target.key).is_empty() => "is not served here; see its status",
            _ => "has no valid rule that leads straight to pods; target the route that names their Services",
        };
        let section = target.section.as_ref().map(|name| format!("section {name:?} of ")).unwrap_or_default();
        Some(Problem::warning(Reason::NoEffect, format!("applies to nothing: {section}{} {why}", target.key)))
    }

    /// The effect on the rules of `target`, if it is a route, or else on those that have it as a backend.
    fn effect_on_routes(&self, policy: &ObjectKey, target: &PolicyTarget) -> Effect {
        let routes: Box<dyn Iterator<Item = &Shared<Route>>> = match target.key.kind {
            Kind::Gateway => return Effect::NoRule,
            Kind::Service | Kind::XBackend => Box::new(self.store.routes_naming(&target.key)),
            _ => Box::new(self.store.routes.get(&target.key).into_iter()),
        };
        let served = routes.filter(|route| !self.tables.slots(&route.meta.key).is_empty());
        Effect::greatest(served.map(|route| {
            let rules = route.spec.rules.iter().zip(self.linker().validity(route).rules);
            let valid = rules.filter(|(_, state)| matches!(state, RuleState::Valid));
            Effect::greatest(valid.map(|(rule, _)| self.effect_on_rule(policy, target, &route.meta.key, rule)))
        }))
    }

    fn effect_on_rule(&self, policy: &ObjectKey, target: &PolicyTarget, route: &ObjectKey, rule: &RouteRule) -> Effect {
        // A missing ReferenceGrant or backend is the route's problem, and is reported there.
        let linker = Linker { under_service: true, ..self.linker() };
        let references = rule.backends.iter().map(|backend| &backend.reference);
        let names_pods = references.clone().any(|it| it.to.key().is_some_and(|key| !key.kind.is_route()));
        let resolved = references.filter_map(|reference| match linker.backend(route, rule, reference) {
            Ok(Resolved::Pods(backend)) => Some(backend),
            _ => None,
        });
        let backends: Vec<_> = resolved.collect();
        let is_target = |key: &ObjectKey, section| *key == target.key && covers(target, section);
        let is_covered = is_target(route, rule.name.as_deref())
            || backends.iter().any(|backend| is_target(backend.owner, backend.port_name));
        if !is_covered || rule.backends.is_empty() {
            return Effect::NoRule;
        }
        let winners = Winners::for_rule(&self.store, route, rule, &backends);
        let own =
            rule.options.persistence.as_ref().map(|own| own.for_rule(rule.identity, self.options.session_weights));
        if gives_affinity(&winners, policy) || names_pods && gives_persistence(&winners, policy, own.as_ref()) {
            Effect::Applies
        } else if names_pods {
            Effect::Overridden
        } else {
            Effect::NoRule
        }
    }

    /// The effect on the requests that come to `target`, if it is a Gateway or a Service.
    fn effect_on_parent(&self, policy: &ObjectKey, target: &PolicyTarget) -> Effect {
        if let Some(resolved) = self.gateways.get(&target.key) {
            let listeners = resolved.all_listeners().map(|state| &state.spec);
            return Effect::greatest(listeners.filter(|listener| covers(target, listener.section())).map(|listener| {
                let winners = Winners::for_parent(&self.store, &target.key, listener.section());
                self.effect_on_tables(policy, &winners, self.tables.listener(&listener.id).tables.all())
            }));
        }
        let service = self.store.services.valid(&target.key).filter(|_| policy.kind == Kind::SessionPolicy);
        let ports = service.into_iter().flat_map(|service| &service.spec.ports);
        Effect::greatest(ports.filter(|port| covers(target, Some(&port.name))).filter_map(|port| {
            let routed = self.tables.service_port(self.endpoint_sets.id(&target.key, port.number)?);
            let winners = Winners::for_parent(&self.store, &target.key, Some(&port.name));
            Some(self.effect_on_tables(policy, &winners, routed.tables()))
        }))
    }

    /// The effect of a parent's policy on the rules of `tables`, and on those that they delegate to.
    fn effect_on_tables<'a>(
        &'a self,
        policy: &ObjectKey,
        winners: &Winners,
        tables: impl Iterator<Item = &'a Table>,
    ) -> Effect {
        let mut greatest = Effect::NoRule;
        let mut pending: Vec<_> = tables.collect();
        let mut seen = HashSet::default();
        while let Some(table) = pending.pop() {
            for entry in table.entries() {
                greatest = greatest.max(self.effect_under_parent(policy, winners, &entry.rule));
                if greatest == Effect::Applies {
                    return greatest;
                }
                for backend in &entry.rule.backends {
                    let Target::Route(child) = &backend.target else { continue };
                    if seen.insert(child) {
                        pending.extend(self.tables.children.get(child).map(|table| &**table));
                    }
                }
            }
        }
        greatest
    }

    fn effect_under_parent(&self, policy: &ObjectKey, winners: &Winners, rule: &Rule) -> Effect {
        if rule.backends.iter().all(|backend| matches!(backend.target, Target::Route(_))) {
            return Effect::NoRule;
        }
        let own = rule.persistence.as_deref();
        let takes_persistence = own.is_none_or(|own| own.takes_policy) && gives_persistence(winners, policy, own);
        let has_affinity =
            |target: &Target| matches!(target, Target::Pods(id) if self.snapshot.endpoint_set(*id).client_ip.is_some());
        let takes_affinity = rule.affinity.is_none() && !rule.backends.iter().any(|it| has_affinity(&it.target));
        let applies = takes_persistence || takes_affinity && gives_affinity(winners, policy);
        if applies { Effect::Applies } else { Effect::Overridden }
    }
}

/// Whether a target applies to the section of this name.
fn covers(target: &PolicyTarget, section: Option<&str>) -> bool {
    target.section.is_none() || target.section.as_deref() == section
}

fn gives_affinity(winners: &Winners, policy: &ObjectKey) -> bool {
    winners.affinity.as_ref().is_some_and(|(winner, _)| *winner == policy)
}

/// `own` is the rule's own `sessionPersistence`.
fn gives_persistence(winners: &Winners, policy: &ObjectKey, own: Option<&Persistence>) -> bool {
    let Some((_, settings)) = winners.persistence.filter(|(winner, _)| *winner == policy) else { return false };
    own.is_none_or(|own| settings.of_policy().is_some_and(|settings| own.is_changed_by(settings)))
}
