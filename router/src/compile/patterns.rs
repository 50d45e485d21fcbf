//! Compiles the regular expressions of the routes that are served, within limits for each route and namespace.
//!
//! A namespace's memory goes to its routes from the oldest on, and a route's to its rules in order. So the outcome does
//! not depend on the order in which routes arrived, and is the same on every node.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{HashMap, HashSet};

use super::store::Shared;
use super::validity::{RuleState, Validity};
use super::{Problem, Reason};
use crate::resources::{ObjectKey, Route, RouteRule};
use crate::routing::{Match, Pattern};

/// For each of a pattern's two automata. It bounds the work of finding out that a pattern is too large.
const AUTOMATON_LIMIT: usize = 4 << 20;
const ROUTE_LIMIT: usize = 8 << 20;
const NAMESPACE_LIMIT: usize = 32 << 20;

/// A rule's matches with their patterns compiled, or why they are not.
type Compiled = Result<Box<[Arc<Match>]>, String>;

#[derive(Default)]
pub struct Patterns(HashMap<Arc<str>, Namespace>);

#[derive(Default)]
struct Namespace {
    routes: HashMap<ObjectKey, Member>,
    /// The memory that each pattern needs, or its error. A pattern that does not fit is not compiled again to find out.
    sizes: HashMap<Box<str>, Result<usize, String>>,
    /// The patterns that fit. Rules with the same text share one.
    compiled: HashMap<Box<str>, Pattern>,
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
        let (mut changed, mut touched) = (Vec::new(), HashSet::default());
        for (key, route) in routes {
            let fingerprint = |route: &Shared<Route>| route.meta.fingerprint;
            if self.member(&key).map(|member| fingerprint(&member.route)) == route.as_ref().map(fingerprint) {
                continue;
            }
            let members = &mut self.0.entry(key.namespace.clone()).or_default().routes;
            drop(match route {
                Some(route) => members.insert(key.clone(), Member { route, rules: BTreeMap::new() }),
                None => members.remove(&key),
            });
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
        if rule.patterns().next().is_none() {
            return &rule.matches;
        }
        self.member(route).and_then(|member| member.rules.get(&index)?.as_deref().ok()).unwrap_or_default()
    }

    /// The rules whose patterns do not compile or do not fit, by index.
    pub fn refused(&self, route: &ObjectKey) -> impl Iterator<Item = (usize, Problem)> {
        self.member(route).into_iter().flat_map(|member| &member.rules).filter_map(|(&index, compiled)| {
            let problem = Problem::error(Reason::UnsupportedValue, compiled.as_ref().err()?);
            Some((index, problem.at(format!("spec.rules[{index}].matches"))))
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
            let (mut rules, mut differs) = (BTreeMap::new(), false);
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
        let written: HashSet<_> = rules.flat_map(RouteRule::patterns).map(Pattern::as_str).collect();
        self.sizes.retain(|source, _| written.contains(&**source));
        self.compiled.retain(|source, _| of_namespace.charged.contains_key(&**source));
    }

    /// Charges all of a rule's patterns to both budgets, or none of them.
    fn admit<'a>(&mut self, rule: &'a RouteRule, mut budgets: [&mut Budget<'a>; 2]) -> Result<(), String> {
        let mut fresh = Vec::new();
        let admitted = rule.patterns().map(Pattern::as_str).try_for_each(|source| {
            let size = self.sizes.entry(source.into()).or_insert_with(|| {
                let pattern = compile(source)?;
                fresh.push(pattern.clone());
                Ok(pattern.memory())
            });
            let size = size.clone()?;
            budgets.iter_mut().try_for_each(|budget| budget.charge(source, size))
        });
        budgets.iter_mut().for_each(|budget| budget.finish_rule(admitted.is_ok()));
        admitted?;
        self.compiled.extend(fresh.into_iter().map(|pattern| (pattern.as_str().into(), pattern)));
        Ok(())
    }

    fn compile(&mut self, rule: &RouteRule) -> Compiled {
        let matches = rule.matches.iter().map(|matcher| {
            let mut matcher = Match::clone(matcher);
            for pattern in matcher.patterns_mut() {
                *pattern =
                    self.compiled.get(pattern.as_str()).cloned().map_or_else(|| compile(pattern.as_str()), Ok)?;
                self.compiled.insert(pattern.as_str().into(), pattern.clone());
            }
            Ok(Arc::new(matcher))
        });
        matches.collect()
    }
}

fn compile(source: &str) -> Result<Pattern, String> {
    let start = &source[..source.floor_char_boundary(40)];
    Pattern::within(source, AUTOMATON_LIMIT)
        .map_err(|why| format!("the regular expression that starts with {start:?}: {why}"))
}

/// The memory of a route or a namespace. A pattern that is written twice is charged once.
struct Budget<'a> {
    owner: &'static str,
    limit: usize,
    used: usize,
    charged: HashMap<&'a str, usize>,
    /// What the current rule has added.
    pending: Vec<&'a str>,
}

impl<'a> Budget<'a> {
    fn new(owner: &'static str, limit: usize) -> Self {
        Self { owner, limit, used: 0, charged: HashMap::default(), pending: Vec::new() }
    }

    fn charge(&mut self, source: &'a str, size: usize) -> Result<(), String> {
        if self.charged.insert(source, size).is_none() {
            self.used += size;
            self.pending.push(source);
        }
        if self.used > self.limit {
            let (owner, mib) = (self.owner, self.limit >> 20);
            return Err(format!(
                "the {owner}'s regular expressions would take more than {mib} MiB; use fewer, or repeat less"
            ));
        }
        Ok(())
    }

    fn finish_rule(&mut self, admitted: bool) {
        for source in self.pending.drain(..).filter(|_| !admitted) {
            self.used -= self.charged.remove(source).unwrap_or_default();
        }
    }
}
