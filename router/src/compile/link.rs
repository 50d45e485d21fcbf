//! Turns a route into the rules that serve it, and the list of tables that they belong in.

use std::sync::Arc;

use super::attach::{Attachment, Slot};
use super::backends::Resolved;
use super::linker::Linker;
use super::sessions;
use super::store::Shared;
use crate::resources::{Resource, Route, RouteFilter, RouteRule};
use crate::routing::{Backend, Filter, Mirror, RouteEntry, Rule, Target};

pub struct Linked {
    pub route: Shared<Route>,
    /// Sorted and deduplicated. Empty if the route is invalid or no parent accepts it.
    pub slots: Box<[Slot]>,
    rules: Box<[Arc<Rule>]>,
}

impl Linked {
    pub fn candidates(&self) -> impl Iterator<Item = RouteEntry> {
        self.route.spec.rules.iter().zip(&self.rules).flat_map(|(given, rule)| {
            given.matches.iter().map(|matcher| RouteEntry {
                matcher: matcher.clone(),
                rule: rule.clone(),
                priority: given.priority,
                created: self.route.meta.created,
            })
        })
    }
}

impl<'a> Linker<'a> {
    pub fn link(&self, route: &'a Shared<Route>) -> Linked {
        let mut slots = Vec::new();
        for parent in route.spec.parents.iter().filter(|_| route.meta.fault.is_none()) {
            if let Attachment::Attached(more) = self.attach(route, parent) {
                slots.extend(more);
            }
        }
        slots.sort_unstable();
        slots.dedup();
        if slots.is_empty() {
            return Linked { route: route.clone(), slots: Box::default(), rules: Box::default() };
        }
        Linked { slots: slots.into(), ..self.link_alone(route) }
    }

    /// Links the route's rules without attaching it to any parent.
    pub fn link_alone(&self, route: &'a Shared<Route>) -> Linked {
        let rules = &route.spec.rules;
        let rules = rules.iter().zip(0..=u16::MAX).map(|(rule, index)| Arc::new(self.rule(route, rule, index)));
        Linked { route: route.clone(), slots: Box::default(), rules: rules.collect() }
    }

    fn rule(&self, route: &Resource<Route>, rule: &'a RouteRule, index: u16) -> Rule {
        let mut resolved = Vec::new();
        let backends = rule.backends.iter().map(|backend| {
            let target = match self.backend(route, rule, &backend.reference) {
                Ok(Resolved::Pods(pool, owner)) => {
                    resolved.push(owner);
                    Target::Pods(pool)
                }
                Ok(Resolved::Child(child)) => Target::Route(child.spec.id.clone()),
                Err(problem) => Target::Unresolved(problem.message.into()),
            };
            Backend { weight: backend.weight, filters: self.filters(route, &backend.filters), target }
        });
        let backends = backends.collect();
        let (persistence, affinity) = sessions::for_rule(self.store, &route.meta.key, rule, &resolved);
        Rule {
            route: route.spec.id.clone(),
            index,
            name: rule.name.clone(),
            filters: self.filters(route, &rule.filters),
            backends,
            timeouts: rule.timeouts,
            retry: rule.retry.clone(),
            persistence,
            affinity,
        }
    }

    /// An unresolved mirror is left out, and the request is still forwarded.
    fn filters(&self, route: &Resource<Route>, filters: &'a [RouteFilter]) -> Box<[Filter]> {
        let linked = filters.iter().filter_map(|filter| match *filter {
            RouteFilter::Ready(ref filter) => Some(filter.clone()),
            RouteFilter::Mirror { ref backend, numerator, denominator } => {
                Some(Filter::Mirror(Mirror { pool: self.mirror(route, backend).ok()?, numerator, denominator }))
            }
        });
        linked.collect()
    }
}
