//! The status of a policy for each of its targets, and of an XBackend for each parent that leads to it.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::{AncestorStatus, Condition, Status, StatusRef, summary};
use crate::config::compile::attach::Attachment;
use crate::config::compile::problem::listing;
use crate::config::compile::{Compiler, Problem, Reason, backend_tls, sessions, telemetry};
use crate::config::resources::{BackendTlsSettings, Meta, Object, ObjectKey, Policy, PolicyTarget, Resource, XBackend};

/// The limit in Gateway API's CRDs.
const MAX_ANCESTORS: usize = 16;

impl Compiler {
    pub(super) fn policy_status(&self, policy: &Resource<Policy>) -> Option<Status> {
        if policy.spec.tls.is_some() {
            return self.tls_policy_status(policy);
        }
        if policy.spec.tracing.is_some() {
            return self.telemetry_policy_status(policy);
        }
        let invalid = Problem::from_validation(&policy.meta);

        let targets =
            policy.spec.targets.iter().map(|target| (target, StatusRef::to(&target.key, target.section.as_deref())));
        let ancestors = targets.unique_by(|(_, name)| name.clone()).take(MAX_ANCESTORS).map(|(target, name)| {
            let problem = invalid.clone().or_else(|| self.target_problem(policy, target));
            AncestorStatus::new(name, &policy.meta, problem.as_ref())
        });
        let mut ancestors: Vec<_> = ancestors.collect();
        if ancestors.is_empty() {
            // No target could be parsed, so report the error under the policy's own name.
            ancestors.push(AncestorStatus::new(StatusRef::to(&policy.meta.key, None), &policy.meta, Some(&invalid?)));
        }
        Some(Status::Ancestors { conditions: summary::of_policy(&policy.meta, &ancestors), ancestors })
    }

    /// It has an entry for each target that is one of our Gateways.
    fn telemetry_policy_status(&self, policy: &Resource<Policy>) -> Option<Status> {
        let invalid = Problem::from_validation(&policy.meta);
        let resolved_refs = Condition::resolved_refs(&policy.meta, &self.collector_problem(policy));
        let ours = policy.spec.targets.iter().filter(|target| self.gateways.get(&target.key).is_some());
        let ancestors = ours.unique_by(|target| &target.key).take(MAX_ANCESTORS).map(|target| {
            let problem = invalid.clone().or_else(|| self.target_problem(policy, target));
            let mut ancestor = AncestorStatus::new(StatusRef::to(&target.key, None), &policy.meta, problem.as_ref());
            ancestor.conditions.push(resolved_refs.clone());
            ancestor
        });
        let ancestors: Vec<_> = ancestors.collect();
        (!ancestors.is_empty()).then_some(Status::Ancestors { ancestors, conditions: Vec::new() })
    }

    fn collector_problem(&self, policy: &Resource<Policy>) -> Option<Problem> {
        telemetry::collector(self.linker(), policy).filter(|_| policy.meta.fault.is_none())?.err()
    }

    /// It has an entry for each parent that leads to a target. Where there is none, it may be another controller's.
    fn tls_policy_status(&self, policy: &Resource<Policy>) -> Option<Status> {
        let invalid = Problem::from_validation(&policy.meta);
        let mut ancestors = BTreeMap::new();
        for target in &policy.spec.targets {
            let problem = invalid.clone().or_else(|| self.target_problem(policy, target));
            for parent in self.parents_leading_to(&target.key) {
                let gateway = self.store.sets.get(parent).and_then(|set| set.spec.parent.key());
                let known: &mut Option<Problem> = ancestors.entry(gateway.unwrap_or(parent)).or_default();
                *known = known.take().or_else(|| problem.clone());
            }
        }
        let entry = |(parent, problem): (_, Option<Problem>)| {
            AncestorStatus::new(StatusRef::to(parent, None), &policy.meta, problem.as_ref())
        };
        let ancestors: Vec<_> = ancestors.into_iter().take(MAX_ANCESTORS).map(entry).collect();
        self.with_tls_conditions(ancestors, policy.spec.tls.as_ref(), &policy.meta)
    }

    /// The status of an object that may have TLS settings, whose references then add to each ancestor's conditions.
    fn with_tls_conditions(
        &self,
        mut ancestors: Vec<AncestorStatus>,
        settings: Option<&BackendTlsSettings>,
        meta: &Meta,
    ) -> Option<Status> {
        if ancestors.is_empty() {
            return None;
        }
        if let Some(settings) = settings {
            let resolved = backend_tls::resolve(settings, meta, &self.store);
            let resolved_refs = Condition::resolved_refs(meta, &resolved.problems);
            let refused = (resolved.lacks_authorities && meta.fault.is_none()).then(|| Condition {
                reason: Reason::NoValidCACertificate,
                ..Condition::accepted(meta, &resolved.problems)
            });
            for ancestor in &mut ancestors {
                if let Some(refused) = &refused {
                    ancestor.conditions = vec![refused.clone()];
                }
                ancestor.conditions.push(resolved_refs.clone());
            }
        }
        Some(Status::Ancestors { ancestors, conditions: Vec::new() })
    }

    pub(super) fn tls_problems(&self, settings: Option<&BackendTlsSettings>, meta: &Meta) -> Vec<Problem> {
        let settings = settings.filter(|_| meta.fault.is_none());
        settings.map(|settings| backend_tls::resolve(settings, meta, &self.store).problems).unwrap_or_default()
    }

    pub(super) fn policy_problems(&self, policy: &Resource<Policy>) -> Vec<Problem> {
        let targets = policy.spec.targets.iter().enumerate().filter(|_| policy.meta.fault.is_none());
        targets
            .filter_map(|(index, target)| {
                Some(self.target_problem(policy, target)?.at(format!("spec.targetRefs[{index}]")))
            })
            .chain(self.tls_problems(policy.spec.tls.as_ref(), &policy.meta))
            .chain(self.collector_problem(policy))
            .collect()
    }

    fn target_problem(&self, policy: &Resource<Policy>, target: &PolicyTarget) -> Option<Problem> {
        let Some(object) = self.store.get(&target.key) else {
            return Some(Problem::missing(Reason::TargetNotFound, &target.key));
        };
        let sections: Vec<&str> = match &object {
            Object::Route(route) => route.spec.rules.iter().filter_map(|rule| rule.name.as_deref()).collect(),
            Object::Service(service) => {
                service.spec.ports.iter().map(|port| &*port.name).filter(|name| !name.is_empty()).collect()
            }
            Object::Gateway(gateway) => gateway.spec.listeners.iter().map(|listener| &*listener.name).collect(),
            _ => Vec::new(),
        };
        if let Some(section) = target.section.as_deref().filter(|section| !sections.contains(section)) {
            let message =
                format!("{} has no section {section:?}; its named ones are: {}", target.key, listing(sections));
            return Some(Problem::error(Reason::TargetNotFound, message));
        }
        // A policy is conflicted only if all of its settings are overridden.
        let offered =
            [policy.spec.persistence.is_some(), policy.spec.affinity.is_some(), policy.spec.retry_limit.is_some()];
        let winners = offered.into_iter().zip(sessions::winners(&self.store, target));
        let for_tls =
            policy.spec.tls.as_ref().and(backend_tls::policy_for(&self.store, &target.key, target.section.as_deref()));
        let winners = winners.filter_map(|(offered, winner)| winner.filter(|_| offered));
        let for_tracing = policy.spec.tracing.as_ref().and(telemetry::policy_for(&self.store, &target.key));
        let winners: Vec<_> = winners.chain(for_tls.or(for_tracing).map(|winner| &winner.meta.key)).collect();
        let Some(winner) = winners.first().filter(|_| !winners.contains(&&policy.meta.key)) else {
            return self.no_effect(policy, target);
        };
        let message = format!("{winner} has the same target and takes precedence; keep one of the two");
        Some(Problem::warning(Reason::Conflicted, message))
    }

    /// The parents, of ours, of the routes that name `key`.
    fn parents_leading_to(&self, key: &ObjectKey) -> BTreeSet<&ObjectKey> {
        let routes = self.store.routes_naming(key);
        let mut parents = BTreeSet::new();
        for route in routes.filter(|route| route.spec.references().any(|named| named == key)) {
            let is_ours = |parent: &&_| !matches!(self.linker().attach(route, parent), Attachment::Foreign(_));
            parents.extend(route.spec.parents.iter().filter(is_ours).filter_map(|parent| parent.to.key()));
        }
        // One that is missing may have a name that no status can hold, since our own CRD allows any.
        parents.retain(|parent| self.store.get(parent).is_some());
        parents
    }

    pub(super) fn backend_status(&self, backend: &Resource<XBackend>) -> Option<Status> {
        let invalid = Problem::from_validation(&backend.meta);
        let ancestors = self.parents_leading_to(&backend.meta.key).into_iter().take(MAX_ANCESTORS);
        let ancestors: Vec<_> = ancestors
            .map(|parent| AncestorStatus::new(StatusRef::to(parent, None), &backend.meta, invalid.as_ref()))
            .collect();
        self.with_tls_conditions(ancestors, backend.spec.tls.as_ref(), &backend.meta)
    }
}
