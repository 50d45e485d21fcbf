//! The status of a route, for each of its parents.

use itertools::chain;

use super::types::message;
use super::{Condition, ConditionType, ParentStatus, Status, StatusRef, summary};
use crate::config::compile::attach::Attachment;
use crate::config::compile::backends::Resolved;
use crate::config::compile::linker::Linker;
use crate::config::compile::{CONTROLLER_NAME, Compiler, Problem, Reason};
use crate::config::resources::{Kind, ObjectKey, ParentRef, Resource, Route, RouteFilter};

impl Compiler {
    pub(super) fn route_status(&self, route: &Resource<Route>) -> Option<Status> {
        let invalid = if self.linker().validity(route).is_accepted() { Vec::new() } else { self.errors(route) };
        // No other controller serves this kind, so nobody else would say what is wrong.
        let is_own_kind = route.meta.key.kind == Kind::ExtendedHttpRoute;
        let mut parents: Vec<ParentStatus> = Vec::new();
        for parent in &route.spec.parents {
            let refusal = match self.linker().attach(route, parent) {
                Attachment::Attached(_) => None,
                Attachment::Refused(problem) => Some(problem),
                Attachment::Foreign(problem) if is_own_kind => problem.or_else(|| left_to_others(parent)),
                Attachment::Foreign(_) => continue,
            };
            let parent_ref = StatusRef::to_parent(parent);
            if parents.iter().all(|earlier| earlier.parent_ref != parent_ref) {
                let problems = if invalid.is_empty() { refusal.as_slice() } else { &invalid };
                let accepted = Condition::accepted(&route.meta, problems);
                let unresolved = self.unresolved(route, !self.linker().may_lead_from_gateway(route, parent));
                let misplaced = self.auth_under_service(route, parent);
                let resolved = Condition::resolved_refs(&route.meta, unresolved.iter().chain(&misplaced));
                // Gateway API allows this condition only for a parent that accepts the route.
                let partially_invalid = if accepted.status { self.partially_invalid(route) } else { None };
                let conditions = [accepted, resolved].into_iter().chain(partially_invalid).collect();
                parents.push(ParentStatus { parent_ref, controller_name: CONTROLLER_NAME, conditions });
            }
        }
        let conditions = summary::of_route(&route.meta, &parents);
        (is_own_kind || !parents.is_empty()).then_some(Status::Route { parents, conditions })
    }

    /// The condition of a route that has both valid and invalid rules.
    fn partially_invalid(&self, route: &Resource<Route>) -> Option<Condition> {
        let rules = self.linker().validity(route).describe()?;
        let details = message([rules].into_iter().chain(self.errors(route).iter().map(Problem::to_string)));
        // Gateway API prescribes the first two words.
        let message = format!("Dropped Rule: {details}");
        Some(Condition::new(ConditionType::PartiallyInvalid, true, Reason::UnsupportedValue, message, &route.meta))
    }

    /// What makes the route, or some of its rules, invalid.
    fn errors(&self, route: &Resource<Route>) -> Vec<Problem> {
        Problem::from_validation(&route.meta).into_iter().chain(self.refused_patterns(route)).collect()
    }

    fn refused_patterns(&self, route: &Resource<Route>) -> impl Iterator<Item = Problem> {
        self.patterns.refused(&route.meta.key).map(|(_, problem)| problem)
    }

    pub(super) fn route_problems(&self, route: &Resource<Route>) -> Vec<Problem> {
        let parents = route.spec.parents.iter().enumerate().filter_map(|(index, parent)| {
            match self.linker().attach(route, parent) {
                Attachment::Refused(problem) | Attachment::Foreign(Some(problem)) => {
                    Some(problem.at(format!("spec.parentRefs[{index}]")))
                }
                Attachment::Attached(_) => self.auth_under_service(route, parent),
                Attachment::Foreign(None) => None,
            }
        });
        let from_gateway = route.spec.parents.iter().any(|parent| self.linker().may_lead_from_gateway(route, parent));
        let of_lanes = Linker { under_service: !from_gateway, ..self.linker() }.lane_problems(route);
        chain!(parents, self.refused_patterns(route), self.unresolved(route, !from_gateway), of_lanes).collect()
    }

    /// The problem of a rule with ExternalAuth, if requests through `parent` all come from pods.
    fn auth_under_service(&self, route: &Resource<Route>, parent: &ParentRef) -> Option<Problem> {
        let is_auth = |filter: &RouteFilter| matches!(filter, RouteFilter::Auth { .. });
        let index = route.spec.rules.iter().position(|rule| rule.all_filters().any(is_auth))?;
        let key = parent.to.key().filter(|_| !self.linker().may_lead_from_gateway(route, parent))?;
        let message = format!(
            "answers 500 under {key}: a pod can dial around the router, so ExternalAuth works only at a Gateway"
        );
        Some(Problem::error(Reason::UnsupportedValue, message).at(format!("spec.rules[{index}]")))
    }

    fn unresolved(&self, route: &Resource<Route>, under_service: bool) -> Vec<Problem> {
        let linker = Linker { under_service, ..self.linker() };
        let key = &route.meta.key;
        let mut problems = Vec::new();
        for (index, rule) in route.spec.rules.iter().enumerate() {
            let at_rule = || format!("spec.rules[{index}]");
            problems.extend(unresolved_filters(linker, key, &rule.options.filters, at_rule));
            for (index, backend) in rule.backends.iter().enumerate() {
                let at_backend = || format!("{}.backendRefs[{index}]", at_rule());
                let problem = match linker.backend(key, rule, &backend.reference) {
                    Ok(Resolved::Pods(_)) => None,
                    Ok(Resolved::Child(child)) => self.chain_problem(key, child),
                    Err(_) if linker.is_absent(backend) => None,
                    Err(problem) => Some(problem),
                };
                problems.extend(problem.map(|problem| problem.at(at_backend())));
                problems.extend(unresolved_filters(linker, key, &backend.filters, at_backend));
            }
        }
        problems
    }
}

/// Why a parent that exists is not ours to serve.
fn left_to_others(parent: &ParentRef) -> Option<Problem> {
    let key = parent.to.key()?;
    let message = match key.kind {
        Kind::Service => format!("the route's labels do not match --route-selector, so it is not served on {key}"),
        _ => format!("{key} is not served by Nodeway, and no other controller serves an ExtendedHTTPRoute"),
    };
    Some(Problem::warning(Reason::NoMatchingParent, message))
}

fn unresolved_filters<'a>(
    linker: Linker<'a>,
    route: &ObjectKey,
    filters: &'a [RouteFilter],
    at: impl Fn() -> String,
) -> Vec<Problem> {
    let problems = filters.iter().enumerate().filter_map(|(index, filter)| {
        let (field, backend) = filter.backend()?;
        let problem = linker.filter_backend(route, backend).err()?;
        Some(problem.at(format!("{}.filters[{index}].{field}.backendRef", at())))
    });
    problems.collect()
}
