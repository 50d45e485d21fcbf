//! Finds valid rules that can never match or never respond. Only `check` uses this, so it is not incremental.

use std::sync::Arc;

use ahash::HashMap;

use super::attach::{LISTENER_KINDS, Slot};
use super::patterns::Patterns;
use super::store::Shared;
use super::{Compiler, Problem, Reason};
use crate::config::resources::{ObjectKey, ParentRef, Route, RouteFilter, RouteRule};
use crate::routing::{Filter, Match, PathMatch, RouteId, Rule, Table};

/// For each shadowed match: the number of tables in which it is shadowed, and a rule that shadows it.
/// Rules may share a match, so the key has the route and the rule's index too.
type Shadows = HashMap<(Arc<RouteId>, usize, *const Match), (usize, Arc<Rule>)>;

impl Compiler {
    /// Warnings about every valid route, and errors in the regular expressions of those that are not served.
    pub fn lint(&self) -> Vec<(ObjectKey, Problem)> {
        let shadows = shadows(self.tables.all());
        let routes = self.store.routes.all_valid();
        routes
            .flat_map(|route| self.lint_route(route, &shadows).into_iter().map(|it| (route.meta.key.clone(), it)))
            .collect()
    }

    fn lint_route(&self, route: &Shared<Route>, in_tables: &Shadows) -> Vec<Problem> {
        // The router compiles no regular expression of a route that it does not serve, but the parent may come later.
        let key = &Arc::new(route.meta.key.clone());
        let mut unserved = Patterns::default();
        let mut linker = self.linker();
        if route.spec.has_patterns() && !self.patterns.contains(key) {
            unserved.update(vec![(route.meta.key.clone(), Some(route.clone()))]);
            linker.patterns = &unserved;
        }
        let mut warnings: Vec<_> = unserved.refused(key).map(|(_, problem)| problem).collect();
        let mut warn =
            |field: String, message: &str| warnings.push(Problem::warning(Reason::Accepted, message).at(field));
        let Route { labels: _, parents, hostnames, rules } = &route.spec;
        let never_gateway = |parent: &ParentRef| parent.to.key().is_some_and(|key| !LISTENER_KINDS.contains(&key.kind));
        if !hostnames.is_empty() && !parents.is_empty() && parents.iter().all(never_gateway) {
            let message = "is ignored, as it applies only under a Gateway; match the Host header instead";
            warn("spec.hostnames".to_owned(), message);
        }

        // A route that is checked without its parents is in no table, but its rules still compete with one another.
        let tables = self.tables.slots(key).len();
        let alone = (tables == 0).then(|| shadows([&Table::new(linker.entries(route, key).into_vec())]));
        let granted = self.granted_paths(route);
        for (index, rule) in rules.iter().enumerate() {
            for (place, matcher) in linker.patterns.matches(key, index, rule).iter().enumerate() {
                let shadow = alone.as_ref().unwrap_or(in_tables).get(&(key.clone(), index, Arc::as_ptr(matcher)));
                let why = if let Some(why) = matcher.contradiction() {
                    format!("{why}; remove a condition, or give each its own match")
                } else if let Some((_, winner)) = shadow.filter(|(count, _)| *count >= tables) {
                    if key.kind.is_stream() {
                        let why = format!("{winner} takes all of its connections; remove one of the two");
                        warn(format!("spec.rules[{index}]"), &format!("is never used: {why}"));
                        continue;
                    }
                    let fix = "remove one of the two, or make this one more specific or of higher priority";
                    format!("rules[{}] of {} takes all of its requests; {fix}", winner.index, winner.route)
                } else if granted.as_ref().is_some_and(|paths| paths.iter().all(|path| disjoint(path, &matcher.path))) {
                    "no parent delegates this path; a child's paths are absolute, so start it with the parent's"
                        .to_owned()
                } else {
                    continue;
                };
                warn(format!("spec.rules[{index}].matches[{place}]"), &format!("can never match: {why}"));
            }
            if !can_respond(rule) {
                let effect = if key.kind.is_stream() { "closes every connection" } else { "answers 500" };
                let message = format!("the rule {effect}; give it a backend whose weight is above 0");
                warn(format!("spec.rules[{index}].backendRefs"), &message);
            }
        }
        warnings
    }

    /// The paths that a route's parents delegate to it. `None` unless all of its parents are known routes.
    fn granted_paths(&self, child: &Shared<Route>) -> Option<Vec<&PathMatch>> {
        let key = &child.meta.key;
        let [Slot::Child(_)] = self.tables.slots(key) else { return None };
        let mut paths = Vec::new();
        for parent in &child.spec.parents {
            let rules = self.store.routes.valid(parent.to.key()?)?.spec.rules.iter();
            let rules =
                rules.filter(|rule| rule.backends.iter().any(|backend| backend.reference.to.key() == Some(key)));
            paths.extend(rules.flat_map(|rule| &rule.matches).map(|matcher| &matcher.path));
        }
        Some(paths)
    }
}

fn shadows<'a>(tables: impl IntoIterator<Item = &'a Table>) -> Shadows {
    let mut shadows = Shadows::default();
    for table in tables {
        for (loser, winner) in table.shadowed() {
            // Matches of the same rule may cover each other, which is harmless.
            if !Arc::ptr_eq(&loser.rule, &winner.rule) {
                let place = (loser.rule.route.clone(), loser.rule.index.into(), Arc::as_ptr(&loser.matcher));
                let (count, named) = shadows.entry(place).or_insert_with(|| (0, winner.rule.clone()));
                *count += 1;
                // Tables come in no fixed order, and a report must not depend on it.
                if (&winner.rule.route, winner.rule.index) < (&named.route, named.index) {
                    *named = winner.rule.clone();
                }
            }
        }
    }
    shadows
}

fn can_respond(rule: &RouteRule) -> bool {
    rule.backends.iter().any(|backend| backend.weight > 0)
        || rule.options.filters.iter().any(|filter| {
            matches!(filter, RouteFilter::Ready(Filter::Redirect(_) | Filter::Cors(_) | Filter::Direct(_)))
        })
}

/// Whether it is certain that no path matches both.
fn disjoint(one: &PathMatch, other: &PathMatch) -> bool {
    let under = |path: &str, prefix: &str| {
        path.strip_prefix(prefix.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    match (one, other) {
        (PathMatch::Exact(one), PathMatch::Exact(other)) => one != other,
        (PathMatch::Exact(path), PathMatch::Prefix(prefix)) | (PathMatch::Prefix(prefix), PathMatch::Exact(path)) => {
            !under(path, prefix)
        }
        (PathMatch::Prefix(one), PathMatch::Prefix(other)) => !under(one, other) && !under(other, one),
        (PathMatch::Regex(_), _) | (_, PathMatch::Regex(_)) => false,
    }
}
