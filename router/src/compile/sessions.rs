//! Decides which session settings apply to a rule.
//!
//! The order of precedence is: the rule's own field, a policy on the rule, a policy on its route, a policy on one of
//! its backends, a policy on the Gateway's listener, a policy on the Gateway. The oldest wins a tie. Persistence and affinity are resolved separately, and may come from different
//! policies.

use std::sync::Arc;
use std::time::Duration;

use super::Options;
use super::store::Store;
use crate::resources::{Kind, Meta, ObjectKey, PolicyTarget, RouteRule, SessionSettings};
use crate::routing::session_config::GatewaySessions;
use crate::session::{Affinity, AffinityKey, Persistence};
use crate::snapshot::RetryLimit;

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
}

pub fn for_rule(
    store: &Store,
    options: &Options,
    route: &ObjectKey,
    rule: &RouteRule,
    backends: &[ResolvedBackend<'_>],
) -> (Option<Arc<Persistence>>, Option<Arc<Affinity>>) {
    let mut found: Vec<_> = applicable_settings(store, route, rule.name.as_deref()).collect();
    for backend in backends {
        found.extend(applicable_settings(store, backend.owner, backend.port_name));
    }
    let persistence = rule
        .persistence
        .as_ref()
        .or_else(|| best(found.iter().copied(), |candidate| candidate.persistence).map(|(_, it)| it));
    let affinity = best(found.into_iter(), |candidate| candidate.affinity);
    (
        persistence.map(|settings| settings.for_rule(rule.identity, options.session_weights)),
        affinity.map(|(candidate, by)| {
            Arc::new(Affinity { by: by.clone(), picks_backend: candidate.level != Level::Backend })
        }),
    )
}

/// `listener` is `None` for those of a ListenerSet, which a `sectionName` does not name.
pub fn for_listener(store: &Store, gateway: &ObjectKey, listener: Option<&str>) -> Option<GatewaySessions> {
    let found = || applicable_settings(store, gateway, listener);
    let persistence = best(found(), |candidate| candidate.persistence).map(|(_, settings)| settings.parts());
    let affinity =
        best(found(), |candidate| candidate.affinity).map(|(_, by)| Affinity { by: by.clone(), picks_backend: true });
    (persistence.is_some() || affinity.is_some()).then_some(GatewaySessions { persistence, affinity })
}

/// The oldest policy that gives a Service or an XBackend a retry budget, and that budget.
pub fn retry_limit<'a>(store: &'a Store, owner: &ObjectKey) -> Option<(&'a ObjectKey, RetryLimit)> {
    let limits = store.policies_on.of(owner).filter_map(|policy| Some((&policy.meta, policy.spec.retry_limit?)));
    limits.min_by_key(|(policy, _)| policy.seniority()).map(|(policy, limit)| (&policy.key, limit))
}

/// The timeout of source-IP affinity, if that is what policy gives a port of a Service or an XBackend.
pub fn source_ip_timeout(store: &Store, owner: &ObjectKey, port_name: Option<&str>) -> Option<Duration> {
    match best(applicable_settings(store, owner, port_name), |candidate| candidate.affinity)? {
        (_, AffinityKey::SourceIp { timeout }) => Some(*timeout),
        _ => None,
    }
}

/// The objects whose persistence, affinity and retry budget, in that order, apply to `target`.
pub fn winners<'a>(store: &'a Store, target: &'a PolicyTarget) -> [Option<&'a ObjectKey>; 3] {
    let found = || applicable_settings(store, &target.key, target.section.as_deref());
    let persistence = best(found(), |candidate| candidate.persistence).map(|(candidate, _)| &candidate.from.key);
    let affinity = best(found(), |candidate| candidate.affinity).map(|(candidate, _)| &candidate.from.key);
    [persistence, affinity, retry_limit(store, &target.key).map(|(policy, _)| policy)]
}

fn best<'a, T>(
    found: impl Iterator<Item = PolicySettings<'a>>,
    part: impl Fn(&PolicySettings<'a>) -> Option<T>,
) -> Option<(PolicySettings<'a>, T)> {
    let found = found.filter_map(|candidate| Some((candidate, part(&candidate)?)));
    found.min_by_key(|(candidate, _)| (candidate.level, candidate.from.seniority()))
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
            let (persistence, affinity) = (policy.spec.persistence.as_ref(), policy.spec.affinity.as_ref());
            Some(PolicySettings { level, from: &policy.meta, persistence, affinity })
        })
    });
    policies.chain(store.backends.valid(target).map(|backend| PolicySettings {
        level: Level::Backend,
        from: &backend.meta,
        persistence: backend.spec.persistence.as_ref(),
        affinity: None,
    }))
}
