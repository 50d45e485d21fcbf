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
use crate::config::resources::{Kind, Meta, ObjectKey, Policy, RouteRule, SessionSettings};
use crate::routing::EndpointSetId;
use crate::routing::session_config::{Affinity, AffinityKey, ParentSessions, Persistence};
use crate::routing::snapshot::{EndpointSet, RetryLimit};

/// A backend that resolved to pods.
#[derive(Clone, Copy)]
pub struct ResolvedBackend<'a> {
    pub set: EndpointSetId,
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

struct PolicySettings<'a> {
    level: Level,
    from: &'a Meta,
    persistence: Option<&'a SessionSettings>,
    affinity: Option<&'a Affinity>,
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
        if rule.options.persistence.is_some() {
            found.retain(PolicySettings::is_session_policy);
        }
        Self::among(found, |level| level != Level::Backend)
    }

    /// For a port of a Service that callers dial, or a listener of a Gateway. `section` is `None` for the listeners of
    /// a ListenerSet, which a `sectionName` does not name.
    pub fn for_parent(store: &'a Store, parent: &'a ObjectKey, section: Option<&'a str>) -> Self {
        let found = applicable_settings(store, parent, section).filter(PolicySettings::is_session_policy);
        Self::among(found.collect(), |_| true)
    }

    /// Among the settings of one object, or of one section of it.
    pub fn for_target(store: &'a Store, target: &'a ObjectKey, section: Option<&'a str>) -> Self {
        Self::among(applicable_settings(store, target, section).collect(), |_| false)
    }

    fn among(mut found: Vec<PolicySettings<'a>>, picks_backend: impl Fn(Level) -> bool) -> Self {
        found.sort_by_key(|settings| (settings.level, settings.from.seniority()));
        let persistence = found.iter().find_map(|settings| Some((&settings.from.key, settings.persistence?)));
        let affinity = found.iter().find_map(|&PolicySettings { level, from, affinity, .. }| {
            Some((&from.key, Affinity { picks_backend: picks_backend(level), ..affinity?.clone() }))
        });
        Self { persistence, affinity }
    }

    /// The settings that a parent gives to its routes, if it gives any. `fallback` applies if no policy has affinity.
    pub fn into_sessions(self, fallback: Option<Affinity>) -> Option<Arc<ParentSessions>> {
        let persistence = self.persistence.and_then(|(_, settings)| settings.of_policy()).cloned();
        let affinity = self.affinity.map(|(_, affinity)| affinity).or(fallback);
        (persistence.is_some() || affinity.is_some()).then(|| Arc::new(ParentSessions { persistence, affinity }))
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
    let persistence =
        match (rule.options.persistence.as_ref().map(for_rule), policy.and_then(SessionSettings::of_policy)) {
            (Some(own), Some(policy)) => Some(own.completed_by(policy)),
            (Some(own), None) => Some(Persistence { takes_policy: true, ..own }),
            (None, _) => policy.map(for_rule),
        };
    (persistence.map(Arc::new), winners.affinity.map(|(_, affinity)| Arc::new(affinity)))
}

/// The settings for the routes on a Service's port. The Service's own `sessionAffinity` outlasts a route that sends
/// its callers to other Services.
pub fn for_service_port(store: &Store, set: &EndpointSet) -> Option<Arc<ParentSessions>> {
    let key = ObjectKey { namespace: set.namespace.clone(), name: set.name.clone(), kind: Kind::Service };
    let port = store.services.valid(&key)?.spec.ports.iter().find(|port| port.number == set.port)?;
    let by = set.client_ip.map(|timeout| AffinityKey::SourceIp { timeout });
    let own = by.map(|by| Affinity { by, picks_backend: false, max_load: None });
    Winners::for_parent(store, &key, Some(&port.name)).into_sessions(own)
}

/// The oldest policy that gives a Service or an XBackend a retry budget, and that budget.
pub fn retry_limit<'a>(store: &'a Store, owner: &ObjectKey) -> Option<(&'a ObjectKey, RetryLimit)> {
    let limits = store.policies_on.of(owner).filter_map(|policy| Some((&policy.meta, policy.spec.retry_limit?)));
    limits.min_by_key(|(policy, _)| policy.seniority()).map(|(policy, limit)| (&policy.key, limit))
}

/// The timeout of source-IP affinity, if that is what policy gives a port of a Service or an XBackend.
pub fn source_ip_timeout(store: &Store, owner: &ObjectKey, port_name: Option<&str>) -> Option<Duration> {
    let (_, affinity) = Winners::for_target(store, owner, port_name).affinity?;
    if let AffinityKey::SourceIp { timeout } = affinity.by { Some(timeout) } else { None }
}

/// The settings for one section of `target`, from policies and from the target itself if it is an XBackend.
fn applicable_settings<'a>(
    store: &'a Store,
    target: &'a ObjectKey,
    section: Option<&'a str>,
) -> impl Iterator<Item = PolicySettings<'a>> {
    let policies = store.policies_on.of(target).flat_map(move |policy| {
        policy.spec.targets.iter().filter(move |named| named.key == *target).filter_map(move |named| {
            let level = match named.section.as_deref() {
                Some(named) if Some(named) != section => return None,
                Some(_) if target.kind == Kind::Gateway => Level::Listener,
                None if target.kind == Kind::Gateway => Level::Gateway,
                Some(_) if target.kind.is_route() => Level::Rule,
                None if target.kind.is_route() => Level::Route,
                _ => Level::Backend,
            };
            let Policy { persistence, affinity, .. } = &policy.spec;
            Some(PolicySettings {
                level,
                from: &policy.meta,
                persistence: persistence.as_ref(),
                affinity: affinity.as_ref(),
            })
        })
    });
    policies.chain(store.backends.valid(target).map(|backend| PolicySettings {
        level: Level::Backend,
        from: &backend.meta,
        persistence: backend.spec.persistence.as_ref(),
        affinity: None,
    }))
}
