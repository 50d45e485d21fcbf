//! Decides which session settings apply to a rule.
//!
//! The order of precedence is: a policy on the rule, on its route, on one of its backends, and then on what the request
//! came to: the Service that was dialled, or the Gateway's listener and then the Gateway. The oldest wins a tie. A
//! rule's own field comes before them all, and the first SessionPolicy completes it. Persistence and affinity are
//! resolved separately, and may come from different policies.

use std::sync::Arc;
use std::time::Duration;

use super::Options;
use super::store::Store;
use crate::config::resources::{Kind, Meta, ObjectKey, Policy, PolicyTarget, RouteRule, SessionSettings};
use crate::routing::session_config::{Affinity, AffinityKey, MaxLoad, ParentSessions, Persistence};
use crate::routing::snapshot::{EndpointSet, RetryLimit};

/// A backend that resolved to pods.
pub struct ResolvedBackend<'a> {
    pub owner: &'a ObjectKey,
    pub port_name: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Rule,
    Route,
    Backend,
    Listener,
    Gateway,
}

#[derive(Clone, Copy)]
struct PolicySettings<'a> {
    level: Level,
    from: &'a Meta,
    persistence: Option<&'a SessionSettings>,
    affinity: Option<&'a AffinityKey>,
    max_load: Option<MaxLoad>,
}

/// The settings that apply to a rule or a parent, each with the object that gives it.
pub struct Winners<'a> {
    pub persistence: Option<(&'a ObjectKey, &'a SessionSettings)>,
    pub affinity: Option<(&'a ObjectKey, Affinity)>,
}

impl<'a> Winners<'a> {
    pub fn for_rule(
        store: &'a Store,
        route: &'a ObjectKey,
        rule: &'a RouteRule,
        backends: &[ResolvedBackend<'a>],
    ) -> Self {
        let mut found: Vec<_> = applicable_settings(store, route, rule.name.as_deref()).collect();
        for backend in backends {
            found.extend(applicable_settings(store, backend.owner, backend.port_name));
        }
        if rule.persistence.is_some() {
            found.retain(PolicySettings::is_session_policy);
        }
        Self::among(&found, |level| level != Level::Backend)
    }

    /// For a port of a Service that callers dial, or a listener of a Gateway. `section` is `None` for the listeners of
    /// a ListenerSet, which a `sectionName` does not name.
    pub fn for_parent(store: &'a Store, parent: &'a ObjectKey, section: Option<&'a str>) -> Self {
        let found: Vec<_> =
            applicable_settings(store, parent, section).filter(PolicySettings::is_session_policy).collect();
        Self::among(&found, |_| true)
    }

    fn among(found: &[PolicySettings<'a>], picks_backend: impl Fn(Level) -> bool) -> Self {
        let persistence = best(found.iter().copied(), |settings| settings.persistence);
        let affinity = best(found.iter().copied(), |settings| settings.affinity);
        Self {
            persistence: persistence.map(|(winner, settings)| (&winner.from.key, settings)),
            affinity: affinity.map(|(winner, by)| {
                let picks_backend = picks_backend(winner.level);
                (&winner.from.key, Affinity { by: by.clone(), picks_backend, max_load: winner.max_load })
            }),
        }
    }
}

impl PolicySettings<'_> {
    fn is_session_policy(&self) -> bool {
        self.from.key.kind == Kind::SessionPolicy
    }
}

pub fn for_rule<'a>(
    store: &'a Store,
    options: &Options,
    route: &'a ObjectKey,
    rule: &'a RouteRule,
    backends: &[ResolvedBackend<'a>],
) -> (Option<Arc<Persistence>>, Option<Arc<Affinity>>) {
    let winners = Winners::for_rule(store, route, rule, backends);
    let policy = winners.persistence.map(|(_, settings)| settings);
    let for_rule = |settings: &SessionSettings| settings.for_rule(rule.identity, options.session_weights);
    let persistence = match (rule.persistence.as_ref().map(for_rule), policy.and_then(SessionSettings::of_policy)) {
        (Some(own), Some(policy)) => Some(own.completed_by(policy)),
        (Some(own), None) => Some(Persistence { takes_policy: true, ..own }),
        (None, _) => policy.map(for_rule),
    };
    (persistence.map(Arc::new), winners.affinity.map(|(_, affinity)| Arc::new(affinity)))
}

/// See [`Winners::for_parent`].
pub fn for_parent(store: &Store, parent: &ObjectKey, section: Option<&str>) -> Option<ParentSessions> {
    let winners = Winners::for_parent(store, parent, section);
    let persistence = winners.persistence.and_then(|(_, settings)| settings.of_policy()).cloned();
    let affinity = winners.affinity.map(|(_, affinity)| affinity);
    (persistence.is_some() || affinity.is_some()).then_some(ParentSessions { persistence, affinity })
}

/// The settings for the routes on a Service's port. The Service's own `sessionAffinity` outlasts a route that sends
/// its callers to other Services.
pub fn for_service_port(store: &Store, set: &EndpointSet) -> Option<ParentSessions> {
    let key = ObjectKey { namespace: set.namespace.clone(), name: set.name.clone(), kind: Kind::Service };
    let port = store.services.valid(&key)?.spec.ports.iter().find(|port| port.number == set.port)?;
    let found = for_parent(store, &key, Some(&port.name));
    let persistence = found.as_ref().and_then(|found| found.persistence.clone());
    let own = set.client_ip.map(|timeout| Affinity {
        by: AffinityKey::SourceIp { timeout },
        picks_backend: false,
        max_load: None,
    });
    let affinity = found.and_then(|found| found.affinity).or(own);
    (persistence.is_some() || affinity.is_some()).then_some(ParentSessions { persistence, affinity })
}

/// The oldest policy that gives a Service or an XBackend a retry budget, and that budget.
pub fn retry_limit<'a>(store: &'a Store, owner: &ObjectKey) -> Option<(&'a ObjectKey, RetryLimit)> {
    let limits = store.policies_on.of(owner).filter_map(|policy| Some((&policy.meta, policy.spec.retry_limit?)));
    limits.min_by_key(|(policy, _)| policy.seniority()).map(|(policy, limit)| (&policy.key, limit))
}

/// The timeout of source-IP affinity, if that is what policy gives a port of a Service or an XBackend.
pub fn source_ip_timeout(store: &Store, owner: &ObjectKey, port_name: Option<&str>) -> Option<Duration> {
    match best(applicable_settings(store, owner, port_name), |settings| settings.affinity)? {
        (_, AffinityKey::SourceIp { timeout }) => Some(*timeout),
        _ => None,
    }
}

/// The objects whose persistence, affinity and retry budget, in that order, apply to `target`.
pub fn winners<'a>(store: &'a Store, target: &'a PolicyTarget) -> [Option<&'a ObjectKey>; 3] {
    let found = || applicable_settings(store, &target.key, target.section.as_deref());
    let persistence = best(found(), |settings| settings.persistence).map(|(settings, _)| &settings.from.key);
    let affinity = best(found(), |settings| settings.affinity).map(|(settings, _)| &settings.from.key);
    [persistence, affinity, retry_limit(store, &target.key).map(|(policy, _)| policy)]
}

fn best<'a, T>(
    found: impl Iterator<Item = PolicySettings<'a>>,
    part: impl Fn(&PolicySettings<'a>) -> Option<T>,
) -> Option<(PolicySettings<'a>, T)> {
    let found = found.filter_map(|settings| Some((settings, part(&settings)?)));
    found.min_by_key(|(settings, _)| (settings.level, settings.from.seniority()))
}

/// The settings for one section of `target`, from policies and from the target itself if it is an XBackend.
fn applicable_settings<'a>(
    store: &'a Store,
    target: &'a ObjectKey,
    section: Option<&'a str>,
) -> impl Iterator<Item = PolicySettings<'a>> {
    let policies = store.policies_on.of(target).flat_map(move |policy| {
        policy.spec.targets.iter().filter(move |named| named.key == *target).filter_map(move |named| {
            let level = match (named.section.as_deref(), target.kind.route_kind()) {
                (Some(named), _) if Some(named) != section => return None,
                (Some(_), None) if target.kind == Kind::Gateway => Level::Listener,
                (None, None) if target.kind == Kind::Gateway => Level::Gateway,
                (_, None) => Level::Backend,
                (None, Some(_)) => Level::Route,
                (Some(_), Some(_)) => Level::Rule,
            };
            let Policy { persistence, affinity, .. } = &policy.spec;
            Some(PolicySettings {
                level,
                from: &policy.meta,
                persistence: persistence.as_ref(),
                affinity: affinity.as_ref(),
                max_load: policy.spec.max_load,
            })
        })
    });
    policies.chain(store.backends.valid(target).map(|backend| PolicySettings {
        level: Level::Backend,
        from: &backend.meta,
        persistence: backend.spec.persistence.as_ref(),
        affinity: None,
        max_load: None,
    }))
}
