//! Shares the rules of each host among routes, which have no names yet.

use itertools::izip;
use serde_json::{Value, json};

use crate::cli::import::field::Manifest;
use crate::cli::import::json::compact;
use crate::cli::import::order;
use crate::cli::import::plan::{Parent, Rule, VirtualHost};

/// HTTPRoute's limits. Both kinds keep to them, so that a route's kind can be chosen last.
const MAX_RULES: usize = 16;
const MAX_MATCHES: usize = 128;
const MAX_HOSTNAMES: usize = 16;

pub struct Draft<'s> {
    pub owner: &'s Manifest<'s>,
    pub parent: &'s Parent,
    /// Further ports of the Gateway, on which it has the same rules.
    pub more_parents: Vec<&'s Parent>,
    /// Empty for any host.
    pub hosts: Vec<&'s str>,
    /// Each with the spec of its SessionPolicy.
    pub rules: Vec<(Value, Option<Value>)>,
}

/// Where a rule has gone: the number of its draft, and its own within that.
pub type Place = (usize, usize);

impl<'s> Draft<'s> {
    pub fn namespace(&self) -> &'s str {
        namespace_of(self.owner, self.parent)
    }
}

/// Hosts and ports that have the same rules share their routes.
pub fn of_all<'s>(virtual_hosts: &[&'s VirtualHost<'s>]) -> Vec<Draft<'s>> {
    let mut drafts: Vec<Draft<'s>> = Vec::new();
    for draft in virtual_hosts.iter().flat_map(|vhost| of(vhost, &vhost.rules).0) {
        let identical = drafts.iter_mut().find(|it| {
            let has_room = (1..MAX_HOSTNAMES).contains(&it.hosts.len()) && !draft.hosts.is_empty();
            it.owner.is(draft.owner)
                && it.parent == draft.parent
                && has_room
                && it.rules == draft.rules
                && !it.hosts.ends_with(&draft.hosts)
        });
        match identical {
            Some(identical) => identical.hosts.extend(draft.hosts),
            None => drafts.push(draft),
        }
    }
    let mut drafts = join_ports(drafts);
    // Where port 80 only redirects, the route that serves gets the object's name.
    drafts.sort_by_key(|draft| *draft.parent == Parent::Gateway(Some(80)) && draft.more_parents.is_empty());
    drafts
}

/// Makes one route of those that differ only in the Gateway's port.
fn join_ports<'s>(drafts: Vec<Draft<'s>>) -> Vec<Draft<'s>> {
    let mut joined: Vec<Draft<'s>> = Vec::new();
    for draft in drafts {
        let is_same = |it: &&mut Draft<'s>| {
            let has_ports = [it.parent, draft.parent].iter().all(|parent| matches!(parent, Parent::Gateway(Some(_))));
            has_ports
                && it.parent != draft.parent
                && it.owner.is(draft.owner)
                && (&it.hosts, &it.rules) == (&draft.hosts, &draft.rules)
        };
        match joined.iter_mut().find(is_same) {
            Some(same) => same.more_parents.push(draft.parent),
            None => joined.push(draft),
        }
    }
    joined
}

/// A route on a Service applies to all callers only in the Service's own namespace.
pub fn namespace_of<'s>(owner: &'s Manifest<'s>, parent: &'s Parent) -> &'s str {
    match parent {
        Parent::Gateway(_) | Parent::Shared(_) => &owner.namespace,
        Parent::Service(service, _) => &service.namespace,
    }
}

/// The routes for some rules of a host, and the place of each rule.
pub fn of<'s>(vhost: &'s VirtualHost<'s>, rules: &[Rule<'s>]) -> (Vec<Draft<'s>>, Vec<Place>) {
    let mut routes: Vec<Vec<&Rule<'s>>> = Vec::new();
    let mut places = Vec::new();
    for rule in rules {
        let latest = routes.iter().rposition(|route| route[0].owner.is(rule.owner));
        let at = latest.filter(|&at| has_room(&routes[at], rule)).unwrap_or(routes.len());
        if at == routes.len() {
            routes.push(Vec::new());
        }
        places.push((at, routes[at].len()));
        routes[at].push(rule);
    }
    let parent = &vhost.parent;
    let hosts = Vec::from_iter(Some(&*vhost.host).filter(|host| !host.is_empty()));
    let empty = |owner| Draft { owner, parent, more_parents: Vec::new(), hosts: hosts.clone(), rules: Vec::new() };
    let mut drafts: Vec<_> = routes.iter().map(|route| empty(route[0].owner)).collect();
    for (rule, &(route, index), priority) in izip!(rules, &places, order::priorities(rules, &places)) {
        let json = rule_json(rule, drafts[route].namespace(), index, priority);
        drafts[route].rules.push((json, rule.action.session.clone()));
    }
    (drafts, places)
}

fn has_room(route: &[&Rule<'_>], new: &Rule<'_>) -> bool {
    let matches = |rule: &Rule<'_>| rule.selector.methods.as_ref().map_or(1, Vec::len);
    route.len() < MAX_RULES && route.iter().copied().map(matches).sum::<usize>() + matches(new) <= MAX_MATCHES
}

fn rule_json(rule: &Rule<'_>, namespace: &str, index: usize, priority: u32) -> Value {
    let action = &rule.action;
    let backends = action.backends.iter().map(|backend| backend.to_json(namespace));
    compact(json!({
        "name": action.session.as_ref().map(|_| format!("rule-{}", index + 1)),
        "priority": Some(priority).filter(|priority| *priority != 0),
        "matches": rule.selector.to_json(),
        "filters": action.filters,
        "backendRefs": Value::from_iter(backends),
        "timeouts": action.timeouts,
        "retry": action.retry,
    }))
}
