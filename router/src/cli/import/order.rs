//! Preserves which rule wins under Gateway API's precedence: with the lowest priorities, and with a final 404.

use itertools::Itertools;

use super::plan::{Rule, VirtualHost, covers};
use super::selector::{Check, Path, Place, Selector, Test};
use super::{filters, pattern};

/// The set of requests that a selector may match.
pub struct MatchScope<'s> {
    selector: &'s Selector<'s>,
    /// What all its paths start with, in lower case, since a pattern may ignore case.
    stem: String,
}

impl<'s> MatchScope<'s> {
    pub fn of(selector: &'s Selector<'s>) -> Self {
        let stem = match &selector.path {
            Path::Exact(path) | Path::Starts(path) => path.clone(),
            Path::Segments(path) => path.trim_end_matches('/').to_owned(),
            Path::Regex(source) => pattern::stem(source),
        };
        Self { selector, stem: stem.to_lowercase() }
    }

    /// False only if it is certain that no request matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let extends = |short: &Self, long: &Self| match (&short.selector.path, long.stem.strip_prefix(&short.stem)) {
            (_, None) => false,
            (Path::Exact(_), Some(rest)) => rest.is_empty(),
            (Path::Segments(_), Some(rest)) => rest.is_empty() || rest.starts_with('/'),
            (Path::Starts(_) | Path::Regex(_), Some(_)) => true,
        };
        let one = self.selector;
        let two = other.selector;
        let methods = one.methods.as_ref().zip(two.methods.as_ref());
        (extends(self, other) || extends(other, self))
            && methods.is_none_or(|(one, two)| one.iter().any(|method| two.contains(method)))
            && !one.checks.iter().any(|one| two.checks.iter().any(|two| exclude(one, two)))
    }

    /// True only if it is certain that every request of `other` matches this too.
    pub fn covers(&self, other: &Self) -> bool {
        let wide = self.selector;
        let narrow = other.selector;
        let path = match (&wide.path, &narrow.path) {
            (wide, narrow) if wide == narrow || *wide == Path::any() => true,
            (Path::Starts(prefix), Path::Exact(path) | Path::Starts(path)) => path.starts_with(prefix),
            _ => false,
        };
        path && (wide.methods.is_none() || wide.methods == narrow.methods)
            && (wide.sources.is_empty() || wide.sources == narrow.sources)
            && wide.checks.iter().all(|check| narrow.checks.contains(check))
    }

    /// The router's order within one priority: the greater goes first.
    fn specificity(&self) -> impl Ord + use<> {
        let selector = self.selector;
        let path = match selector.path {
            Path::Exact(_) => (2, 0),
            Path::Starts(_) | Path::Regex(_) => (1, 0),
            Path::Segments(_) => (0, self.stem.len()),
        };
        let counts = [Place::Header, Place::Cookie, Place::Query].map(|place| selector.count(place));
        (path, selector.methods.is_some(), counts, !selector.sources.is_empty())
    }
}

fn exclude(one: &Check, two: &Check) -> bool {
    one.shares_subject(two)
        && match (&one.test, &two.test) {
            (left, right) if one.invert != two.invert => left == right,
            (Test::OneOf(left), Test::OneOf(right)) => !one.invert && !left.iter().any(|value| right.contains(value)),
            _ => false,
        }
}

/// A priority for each rule of a host, given with the numbers of its route and of its place in that.
///
/// Ties between routes are broken by their age, which the import cannot control, so a tie also needs a higher priority.
pub fn priorities(rules: &[Rule<'_>], places: &[(usize, usize)]) -> Vec<u32> {
    let mut later: Vec<(MatchScope<'_>, usize, u32)> = Vec::with_capacity(rules.len());
    for (rule, &(route, _)) in rules.iter().zip(places).rev() {
        let scope = MatchScope::of(&rule.selector);
        let overlapping = later.iter().filter(|(other, ..)| scope.overlaps(other));
        let needed = overlapping.map(|(other, its_route, priority)| {
            let order = scope.specificity().cmp(&other.specificity());
            priority + u32::from(order.is_lt() || order.is_eq() && route != *its_route)
        });
        let priority = needed.max().unwrap_or(0);
        later.push((scope, route, priority));
    }
    later.into_iter().rev().map(|(.., priority)| priority).collect()
}

/// Whether the rules keep their order where they are in different namespaces, between which no priority counts.
pub fn holds_between_namespaces(rules: &[Rule<'_>]) -> bool {
    let scopes: Vec<_> = rules.iter().map(|rule| (&rule.owner.namespace, MatchScope::of(&rule.selector))).collect();
    scopes.iter().tuple_combinations().all(|((home, first), (other_home, second))| {
        home == other_home || !first.overlaps(second) || first.specificity() > second.specificity()
    })
}

/// Ends a host's rules with a 404 if, and only if, its unmatched requests would reach a wider host's rules.
pub fn end_with_not_found(virtual_hosts: &mut [VirtualHost<'_>]) {
    for vhost in virtual_hosts.iter_mut().filter(|vhost| vhost.exclusive.is_some()) {
        vhost.rules.pop_if(|rule| rule.is_not_found());
    }
    let is_wide = |vhost: &&VirtualHost<'_>| vhost.host.is_empty() || vhost.host.starts_with('*');
    let wide = virtual_hosts.iter().filter(is_wide).filter(|vhost| !vhost.rules.is_empty());
    let wide: Vec<_> = wide.map(|vhost| (vhost.host.clone(), vhost.parent.clone())).collect();
    for vhost in virtual_hosts {
        let Some(exclusive) = &vhost.exclusive else { continue };
        let has_wider = wide.iter().any(|(host, parent)| {
            *host != vhost.host && covers(host, &vhost.host) && parent.shares_listener(&vhost.parent)
        });
        let all = MatchScope::of(exclusive);
        if has_wider && !vhost.rules.iter().any(|rule| MatchScope::of(&rule.selector).covers(&all)) {
            let not_found = Rule::answer(&vhost.origin, Path::any(), filters::status(404));
            vhost.rules.push(Rule { selector: exclusive.clone(), ..not_found });
        }
    }
}
