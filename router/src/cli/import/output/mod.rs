//! Builds routes, session policies and ReferenceGrants from the virtual hosts' rules.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use serde_json::{Value, json};

use super::field::Manifest;
use super::json::compact;
use super::order::{self, MatchScope};
use super::plan::{self, Parent, Refusal, Rule, VirtualHost};
use super::validate;
use crate::config::resources::Kind;
use crate::protocol::hostname_matches;

pub mod gateway;
mod upstream;

use gateway::GatewayRef;

/// HTTPRoute's limits. Both kinds keep to them, so that a route's kind can be chosen last.
const MAX_RULES: usize = 16;
const MAX_MATCHES: usize = 128;
const MAX_HOSTNAMES: usize = 16;
/// Leaves room for a suffix within the 253 characters of a name.
const MAX_NAME_STEM: usize = 220;

/// A route before it has a name.
struct Draft<'s> {
    owner: &'s Manifest<'s>,
    parent: &'s Parent,
    /// Empty for any host.
    hosts: Vec<&'s str>,
    /// Each with the spec of its SessionPolicy.
    rules: Vec<(Value, Option<&'s Value>)>,
}

struct Writer<'s> {
    gateway: &'s GatewayRef,
    objects: Vec<Value>,
    /// By namespace. Both kinds of route share them, so that a route can change its kind.
    names: BTreeSet<(&'s str, String)>,
}

/// `first` are written before the routes.
pub fn objects<'s>(
    virtual_hosts: &'s [VirtualHost<'s>],
    gateway: &'s GatewayRef,
    first: Vec<Value>,
) -> anyhow::Result<Vec<Value>> {
    let mut drafts: Vec<Draft<'s>> = Vec::new();
    for draft in virtual_hosts.iter().flat_map(drafts_of) {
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
    let mut writer = Writer { gateway, objects: first, names: BTreeSet::new() };
    // An object's own name is never given to another's second route.
    writer.names.extend(drafts.iter().map(|draft| (namespace_of(draft.owner, draft.parent), draft.owner.name.clone())));
    let mut named = BTreeSet::new();
    for draft in drafts {
        let is_first = named.insert((namespace_of(draft.owner, draft.parent), &draft.owner.name));
        let suffix = if *draft.parent == Parent::Gateway(Some(80)) { "-http" } else { "" };
        let name = if is_first { draft.owner.name.clone() } else { writer.new_name(draft.owner, draft.parent, suffix) };
        writer.route(&name, draft);
    }
    for vhost in virtual_hosts {
        writer.add_not_found_route(vhost, virtual_hosts);
    }
    writer.grants(virtual_hosts);

    for rule in virtual_hosts.iter().flat_map(|vhost| &vhost.rules) {
        for object in &rule.action.objects {
            writer.add_once(object, rule);
        }
    }

    for object in &writer.objects {
        let Some(kind) = object["kind"].as_str().and_then(Kind::named) else { continue };
        if let Some(why) = validate::errors(kind, object) {
            bail!("cannot write the {kind} {}: {why}", object["metadata"]["name"]);
        }
    }
    Ok(writer.objects)
}

/// A route on a Service applies to all callers only in the Service's own namespace.
fn namespace_of<'s>(owner: &'s Manifest<'s>, parent: &'s Parent) -> &'s str {
    match parent {
        Parent::Gateway(_) => &owner.namespace,
        Parent::Service { namespace, .. } => namespace,
    }
}

fn drafts_of<'s>(vhost: &'s VirtualHost<'s>) -> Vec<Draft<'s>> {
    // For each route: its owner, and how many rules and matches it has so far.
    let mut sizes: Vec<(&Manifest<'_>, usize, usize)> = Vec::new();
    let mut places = Vec::new();
    for rule in &vhost.rules {
        let matches = rule.selector.methods.as_ref().map_or(1, Vec::len);
        let latest = sizes.iter().rposition(|(owner, ..)| owner.is(rule.owner));
        let place = latest.filter(|&at| sizes[at].1 < MAX_RULES && sizes[at].2 + matches <= MAX_MATCHES);
        let place = place.unwrap_or(sizes.len());
        if place == sizes.len() {
            sizes.push((rule.owner, 0, 0));
        }
        sizes[place].1 += 1;
        sizes[place].2 += matches;
        places.push(place);
    }
    let hosts = Vec::from_iter(Some(&*vhost.host).filter(|host| !host.is_empty()));
    let mut drafts: Vec<_> = sizes
        .into_iter()
        .map(|(owner, ..)| Draft { owner, parent: &vhost.parent, hosts: hosts.clone(), rules: Vec::new() })
        .collect();
    for ((rule, &place), priority) in vhost.rules.iter().zip(&places).zip(order::priorities(&vhost.rules, &places)) {
        let rules = &mut drafts[place].rules;
        let json = rule_json(rule, namespace_of(rule.owner, &vhost.parent), rules.len(), priority);
        rules.push((json, rule.action.session.as_ref()));
    }
    drafts
}

/// Stands for the backends of a rule that answers 404, until the route that does so has a name.
const NOT_FOUND: &str = "not found";

fn rule_json(rule: &Rule<'_>, namespace: &str, index: usize, priority: u32) -> Value {
    let action = &rule.action;
    let backends = action.backends.iter().map(|backend| backend.to_json(namespace));
    compact(json!({
        "name": action.session.as_ref().map(|_| format!("rule-{}", index + 1)),
        "priority": Some(priority).filter(|priority| *priority != 0),
        "matches": rule.selector.to_json(),
        "filters": action.filters,
        "backendRefs": if action.refusal == Some(Refusal::NotAllowed) { json!(NOT_FOUND) } else { backends.collect() },
        "timeouts": compact(json!({"request": action.timeout, "backendRequest": action.timeout_per_try})),
        "retry": action.retry,
    }))
}

impl<'s> Writer<'s> {
    fn new_name(&mut self, owner: &'s Manifest<'s>, parent: &'s Parent, suffix: &str) -> String {
        let stem: String = owner.name.chars().take(MAX_NAME_STEM).collect();
        let stem = format!("{}{suffix}", stem.trim_end_matches(['.', '-']));
        let mut name = stem.clone();
        let mut number = 1;
        let namespace = namespace_of(owner, parent);
        while self.names.contains(&(namespace, name.clone())) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        self.names.insert((namespace, name.clone()));
        name
    }

    fn add(&mut self, kind: Kind, owner: &'s Manifest<'s>, parent: &'s Parent, name: &str, spec: Value) {
        self.objects.push(plan::object(kind, owner, namespace_of(owner, parent), name, spec));
    }

    fn add_once(&mut self, object: &Value, rule: &Rule<'_>) {
        let same = |other: &&Value| ["kind", "metadata"].iter().all(|field| other[field] == object[field]);
        match self.objects.iter().find(same) {
            Some(other) if other == object => {}
            Some(_) => rule.origin.note(format!(
                "another rule has other settings for the {} {}, and those are used",
                object["kind"].as_str().unwrap_or_default(),
                object["metadata"]["name"]
            )),
            None => self.objects.push(object.clone()),
        }
    }

    fn spec(&self, parent: &Parent, hosts: &[&str], rules: Vec<Value>) -> Value {
        let parent = compact(match parent {
            Parent::Gateway(port) => {
                json!({"name": self.gateway.name, "namespace": self.gateway.namespace, "port": port})
            }
            Parent::Service { name, port, .. } => json!({"group": "", "kind": "Service", "name": name, "port": port}),
        });
        compact(json!({"parentRefs": [parent], "hostnames": hosts, "rules": rules}))
    }

    /// No filter can answer 404, so `route` delegates to a child with no rules. Returns the backendRefs for that.
    fn add_empty_child(&mut self, owner: &'s Manifest<'s>, parent: &'s Parent, route: &str) -> Value {
        let kind = Kind::ExtendedHttpRoute;
        let child = self.new_name(owner, parent, "-not-found");
        let reference = |name: &str| json!([{"group": kind.group(), "kind": kind.name(), "name": name}]);
        self.add(kind, owner, parent, &child, json!({"parentRefs": reference(route), "rules": []}));
        reference(&child)
    }

    fn route(&mut self, name: &str, draft: Draft<'s>) {
        let Draft { owner, parent, hosts, mut rules } = draft;
        let place = self.objects.len();
        if rules.iter().any(|(rule, _)| rule["backendRefs"] == NOT_FOUND) {
            let child = self.add_empty_child(owner, parent, name);
            for (rule, _) in rules.iter_mut().filter(|(rule, _)| rule["backendRefs"] == NOT_FOUND) {
                rule["backendRefs"] = child.clone();
            }
        }
        let is_plain = rules.iter().all(|(rule, _)| upstream::accepts(rule));
        let kind = if is_plain { Kind::HttpRoute } else { Kind::ExtendedHttpRoute };
        let spec = self.spec(parent, &hosts, rules.iter().map(|(rule, _)| rule.clone()).collect());
        self.add(kind, owner, parent, name, spec);
        self.objects[place..].rotate_right(1);

        let mut written = Vec::new();
        for session in rules.iter().filter_map(|(_, session)| *session) {
            if written.contains(&session) {
                continue;
            }
            written.push(session);
            let users = rules.iter().filter(|(_, other)| *other == Some(session));
            let targets =
                users.map(|(rule, _)| json!({"kind": kind.name(), "name": name, "sectionName": rule["name"]}));
            let mut spec = serde_json::Map::from_iter([("targetRefs".to_owned(), Value::Array(targets.collect()))]);
            spec.extend(session.as_object().cloned().unwrap_or_default());
            let policy = self.new_name(owner, parent, "-sessions");
            self.add(Kind::SessionPolicy, owner, parent, &policy, spec.into());
        }
    }

    /// Makes a host's unmatched requests get 404 instead of reaching a wildcard host's rules.
    fn add_not_found_route(&mut self, vhost: &'s VirtualHost<'s>, virtual_hosts: &[VirtualHost<'_>]) {
        let Some(exclusive) = &vhost.exclusive else { return };
        let mut wider = virtual_hosts.iter().filter(|other| {
            other.host != vhost.host && !other.rules.is_empty() && matches!(other.parent, Parent::Gateway(_))
        });
        if !wider.any(|other| other.host.is_empty() || hostname_matches(&other.host, &vhost.host))
            || vhost.rules.iter().any(|rule| MatchScope::of(&rule.selector).covers(&MatchScope::of(exclusive)))
        {
            return;
        }
        let owner = vhost.origin.manifest;
        let parent = &vhost.parent;
        let name = self.new_name(owner, parent, "-unmatched");
        let place = self.objects.len();
        let child = self.add_empty_child(owner, parent, &name);
        let rule = json!({"priority": -1, "matches": exclusive.to_json(), "backendRefs": child});
        self.add(Kind::ExtendedHttpRoute, owner, parent, &name, self.spec(parent, &[&vhost.host], vec![rule]));
        self.objects[place..].rotate_right(1);
    }

    /// Adds a ReferenceGrant for each cross-namespace Service that the original objects used.
    fn grants(&mut self, virtual_hosts: &[VirtualHost<'_>]) {
        let mut wanted = BTreeMap::new();
        let at_edge = virtual_hosts.iter().filter(|vhost| matches!(vhost.parent, Parent::Gateway(_)));
        for rule in at_edge.flat_map(|vhost| &vhost.rules) {
            let backends = rule.action.backends.iter().map(|backend| (&*backend.namespace, &*backend.name));
            let mirrors = rule.action.filters.iter().map(|filter| &filter["requestMirror"]["backendRef"]);
            let mirrors = mirrors.filter_map(|mirror| mirror["namespace"].as_str().zip(mirror["name"].as_str()));
            let from = &*rule.owner.namespace;
            wanted.extend(backends.chain(mirrors).filter(|(to, _)| *to != from).map(|to| ((from, to), rule.owner)));
        }
        for ((from, (namespace, service)), owner) in wanted {
            let routes = [Kind::HttpRoute, Kind::ExtendedHttpRoute]
                .map(|kind| json!({"group": kind.group(), "kind": kind.name(), "namespace": from}));
            let spec = json!({"from": routes, "to": [{"group": "", "kind": "Service", "name": service}]});
            let name = format!("{service}.from.{from}");
            self.objects.push(plan::object(Kind::ReferenceGrant, owner, namespace, &name, spec));
        }
    }
}
