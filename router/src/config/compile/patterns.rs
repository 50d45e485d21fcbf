//! Compiles the regular expressions of the routes that are served, within limits for each route and namespace.
//!
//! A namespace's memory goes to its routes from the oldest on, and a route's to its rules in order. So the outcome does
//! not depend on the order in which routes arrived, and is the same on every node.
#![expect(clippy::mutable_key_type, reason = "a pattern's hash does not cover what it compiles to")]

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{HashMap, HashSet};
use arcstr::ArcStr;
use itertools::Itertools;

use super::store::Shared;
use super::validity::{RuleState, Validity};
use super::{Problem, Reason};
use crate::config::resources::{ObjectKey, Route, RouteRule};
use crate::routing::{Filter, Match, Pattern};

/// For each of a pattern's two automata. It bounds the work of finding out that a pattern is too large.
const AUTOMATON_LIMIT: usize = 4 << 20;
const ROUTE_LIMIT: usize = 8 << 20;
const NAMESPACE_LIMIT: usize = 32 << 20;

/// A rule's matches with their patterns compiled, or why they are not.
type Compiled = Result<Box<[Arc<Match>]>, String>;

#[derive(Default)]
pub struct Patterns(HashMap<ArcStr, Namespace>);

#[derive(Default)]
struct Namespace {
    routes: HashMap<ObjectKey, Member>,
    /// The memory that each pattern needs, or its error. A pattern that does not fit is not compiled again to find out.
    sizes: HashMap<Pattern, Result<usize, String>>,
    /// The patterns that fit. Rules with the same text share one.
    compiled: HashSet<Pattern>,
}

struct Member {
    route: Shared<Route>,
    /// By index, for the rules that have patterns.
    rules: BTreeMap<usize, Compiled>,
}

impl Patterns {
    /// Takes each route that may have changed, with `None` unless it is served and has patterns. Returns the routes
    /// that must be linked again, which may be others in the same namespaces.
    pub fn update(&mut self, routes: Vec<(ObjectKey, Option<Shared<Route>>)>) -> Vec<ObjectKey> {
        let mut changed = Vec::new();
        let mut touched = HashSet::default();
        for (key, route) in routes {
            let fingerprint = |route: &Shared<Route>| route.meta.fingerprint;
            if self.member(&key).map(|member| fingerprint(&member.route)) == route.as_ref().map(fingerprint) {
                continue;
            }
            let members = &mut self.0.entry(key.namespace.clone()).or_default().routes;
            match route {
                Some(route) => members.insert(key.clone(), Member { route, rules: BTreeMap::new() }),
                None => members.remove(&key),
            };
            touched.insert(key.namespace.clone());
            changed.push(key);
        }
        for name in touched {
            let Some(mut namespace) = self.0.remove(&name).filter(|it| !it.routes.is_empty()) else { continue };
            namespace.allot(&mut changed);
            self.0.insert(name, namespace);
        }
        changed
    }

    pub fn contains(&self, route: &ObjectKey) -> bool {
        self.member(route).is_some()
    }

    /// The matches to serve a rule with. It has none if it has patterns that are not compiled.
    pub fn matches<'a>(&'a self, route: &ObjectKey, index: usize, rule: &'a RouteRule) -> &'a [Arc<Match>] {
        if Self::can_match_without(rule) {
            return &rule.matches;
        }
        self.member(route).and_then(|member| member.rules.get(&index)?.as_deref().ok()).unwrap_or_default()
    }

    /// The filter to serve in place of one of a route's. It has the compiled form of its pattern, if it has one.
    pub fn filter(&self, route: &ObjectKey, filter: &Filter) -> Filter {
        let compiled =
            filter.pattern().and_then(|written| self.0.get(&route.namespace)?.compiled.get(&written).cloned());
        compiled.map_or_else(|| filter.clone(), |pattern| filter.with_pattern(pattern))
    }

    /// Whether a refused rule can keep its matches and answer 500, because only its filters have patterns.
    pub fn can_match_without(rule: &RouteRule) -> bool {
        rule.matches.iter().all(|matcher| matcher.patterns().next().is_none())
    }

    /// The rules whose patterns do not compile or do not fit, by index.
    pub fn refused(&self, route: &ObjectKey) -> impl Iterator<Item = (usize, Problem)> {
        self.member(route).into_iter().flat_map(|member| &member.rules).filter_map(|(&index, compiled)| {
            let problem = Problem::error(Reason::UnsupportedValue, compiled.as_ref().err()?);
            let is_filter = Self::can_match_without(self.member(route)?.route.spec.rules.get(index)?);
            Some((index, problem.at(format!("spec.rules[{index}].{}", if is_filter { "filters" } else { "matches" }))))
        })
    }

    fn member(&self, route: &ObjectKey) -> Option<&Member> {
        self.0.get(&route.namespace)?.routes.get(route)
    }
}

impl Namespace {
    /// Shares out the namespace's memory anew, and adds to `changed` each route for which the outcome differs.
    fn allot(&mut self, changed: &mut Vec<ObjectKey>) {
        let mut routes: Vec<_> = self.routes.values().map(|member| member.route.clone()).collect();
        routes.sort_unstable_by(|a, b| a.meta.seniority().cmp(&b.meta.seniority()));
        let mut of_namespace = Budget::new("namespace", NAMESPACE_LIMIT);
        for route in &routes {
            let mut of_route = Budget::new("route", ROUTE_LIMIT);
            let mut before = self.routes.remove(&route.meta.key).map(|member| member.rules).unwrap_or_default();
            let mut rules = BTreeMap::new();
            let mut differs = false;
            for (index, (rule, state)) in route.spec.rules.iter().zip(Validity::of(route).rules).enumerate() {
                if state == RuleState::Dropped || rule.patterns().next().is_none() {
                    continue;
                }
                let admitted = self.admit(rule, [&mut of_route, &mut of_namespace]);
                let same = before.remove(&index).filter(|old| old.as_ref().err() == admitted.as_ref().err());
                differs |= same.is_none();
                rules.insert(index, same.unwrap_or_else(|| admitted.and_then(|()| self.compile(rule))));
            }
            changed.extend(differs.then(|| route.meta.key.clone()));
            self.routes.insert(route.meta.key.clone(), Member { route: route.clone(), rules });
        }
        let rules = routes.iter().flat_map(|route| &route.spec.rules);
        let written: HashSet<_> = rules.flat_map(RouteRule::patterns).collect();
        self.sizes.retain(|pattern, _| written.contains(pattern));
        self.compiled.retain(|pattern| of_namespace.charged.contains(pattern));
    }

    /// Charges all of a rule's patterns to both budgets, or none of them.
    fn admit(&mut self, rule: &RouteRule, budgets: [&mut Budget; 2]) -> Result<(), String> {
        let mut fresh = Vec::new();
        let mut totals = budgets.each_ref().map(|budget| budget.used);
        for written in rule.patterns().unique() {
            if !self.sizes.contains_key(&written) {
                let compiled = compile(&written);
                self.sizes.insert(written.clone(), compiled.clone().map(|pattern| pattern.memory()));
                fresh.extend(compiled.ok());
            }
            let size = self.sizes[&written].clone()?;
            for (budget, total) in budgets.iter().zip(&mut totals) {
                *total = budget.add(*total, &written, size)?;
            }
        }
        for (budget, total) in budgets.into_iter().zip(totals) {
            budget.used = total;
            budget.charged.extend(rule.patterns());
        }
        self.compiled.extend(fresh);
        Ok(())
    }

    fn compile(&mut self, rule: &RouteRule) -> Compiled {
        for written in rule.patterns() {
            if !self.compiled.contains(&written) {
                self.compiled.insert(compile(&written)?);
            }
        }
        let matches = rule.matches.iter().map(|matcher| {
            let mut matcher = Match::clone(matcher);
            for pattern in matcher.patterns_mut() {
                *pattern = self.compiled.get(pattern).unwrap_or(pattern).clone();
            }
            Arc::new(matcher)
        });
        Ok(matches.collect())
    }
}

fn compile(written: &Pattern) -> Result<Pattern, String> {
    let start = &written.as_str()[..written.as_str().floor_char_boundary(40)];
    written.compiled(AUTOMATON_LIMIT).map_err(|why| format!("the regular expression that starts with {start:?}: {why}"))
}

/// The memory of a route or a namespace. A pattern that is written twice is charged once.
struct Budget {
    owner: &'static str,
    limit: usize,
    used: usize,
    charged: HashSet<Pattern>,
}

impl Budget {
    fn new(owner: &'static str, limit: usize) -> Self {
        Self { owner, limit, used: 0, charged: HashSet::default() }
    }

    /// `total` with the pattern's size, if that is within the limit.
    fn add(&self, total: usize, pattern: &Pattern, size: usize) -> Result<usize, String> {
        let total = if self.charged.contains(pattern) { total } else { total + size };
        if total > self.limit {
            let mib = self.limit >> 20;
            let advice = "use fewer, or repeat less";
            return Err(format!("the {}'s regular expressions would take more than {mib} MiB; {advice}", self.owner));
        }
        Ok(total)
    }
}
