//! Builds routes, session policies and ReferenceGrants from the virtual hosts' rules.

use std::collections::BTreeSet;
use std::str::FromStr;

use anyhow::bail;
use serde_json::{Value, json};

use super::field::Manifest;
use super::input::Input;
use super::json::compact;
use super::order::{self, MatchScope};
use super::plan::{Rule, VirtualHost};
use super::validate;
use crate::resources::Kind;
use crate::routing::hostname_matches;

mod upstream;

/// HTTPRoute's limits. Both kinds keep to them, so that a route's kind can be chosen last.
const MAX_RULES: usize = 16;
const MAX_MATCHES: usize = 128;
const MAX_HOSTNAMES: usize = 16;
/// Leaves room for a suffix within the 253 characters of a name.
const MAX_NAME_STEM: usize = 220;

#[derive(Clone, Debug)]
pub struct GatewayRef {
    /// `None` is the namespace of each route.
    namespace: Option<String>,
    name: String,
}

impl FromStr for GatewayRef {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (namespace, name) = text.split_once('/').map_or((None, text), |(namespace, name)| (Some(namespace), name));
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
        if !namespace.into_iter().chain([name]).all(|part| !part.is_empty() && part.bytes().all(allowed)) {
            return Err("write NAME or NAMESPACE/NAME, in lower-case letters, digits, dashes and dots");
        }
        Ok(Self { namespace: namespace.map(str::to_owned), name: name.to_owned() })
    }
}

impl GatewayRef {
    /// Takes the namespace from the input, if none is given and the input has just one Gateway of the name.
    pub(super) fn found_in(&self, input: &Input<'_>) -> Self {
        let same_name: Vec<_> = input.gateways().filter(|key| *key.name == *self.name).collect();
        match (&self.namespace, &*same_name) {
            (None, [only]) => Self { namespace: Some(only.namespace.to_string()), name: self.name.clone() },
            _ => self.clone(),
        }
    }
}

/// A route before it has a name.
struct Draft<'s> {
    owner: &'s Manifest<'s>,
    /// Empty for any host.
    hosts: Vec<&'s str>,
    /// Each with the spec of its SessionPolicy.
    rules: Vec<(Value, Option<&'s Value>)>,
}

struct Writer<'s> {
    gateway: &'s GatewayRef,
    objects: Vec<(Kind, Value)>,
    /// By namespace. Both kinds of route share them, so that a route can change its kind.
    names: BTreeSet<(&'s str, String)>,
}

pub fn objects<'s>(virtual_hosts: &'s [VirtualHost<'s>], gateway: &'s GatewayRef) -> anyhow::Result<Vec<Value>> {
    let mut drafts: Vec<Draft<'s>> = Vec::new();
    for draft in virtual_hosts.iter().flat_map(drafts_of) {
        let identical = drafts.iter_mut().find(|it| {
            let has_room = (1..MAX_HOSTNAMES).contains(&it.hosts.len()) && !draft.hosts.is_empty();
            it.owner.is(draft.owner) && has_room && it.rules == draft.rules && !it.hosts.ends_with(&draft.hosts)
        });
        match identical {
            Some(identical) => identical.hosts.extend(draft.hosts),
            None => drafts.push(draft),
        }
    }
    let mut writer = Writer { gateway, objects: Vec::new(), names: BTreeSet::new() };
    // An object's own name is never given to another's second route.
    writer.names.extend(drafts.iter().map(|draft| (&*draft.owner.namespace, draft.owner.name.clone())));
    let mut named = BTreeSet::new();
    for draft in drafts {
        let is_first = named.insert((&draft.owner.namespace, &draft.owner.name));
        let name = if is_first { draft.owner.name.clone() } else { writer.new_name(draft.owner, "") };
        writer.route(&name, draft);
    }
    virtual_hosts.iter().for_each(|vhost| writer.add_not_found_route(vhost, virtual_hosts));
    writer.grants(virtual_hosts);

    for (kind, object) in &writer.objects {
        if let Some(why) = validate::errors(*kind, object) {
            bail!("cannot write the {kind} {}: {why}", object["metadata"]["name"]);
        }
    }
    Ok(writer.objects.into_iter().map(|(_, object)| object).collect())
}

fn drafts_of<'s>(vhost: &'s VirtualHost<'s>) -> Vec<Draft<'s>> {
    // For each route: its owner, and how many rules and matches it has so far.
    let mut sizes: Vec<(&Manifest<'_>, usize, usize)> = Vec::new();
    let mut places = Vec::new();
    for rule in &vhost.rules {
        let matches = rule.selector.methods.as_ref().map_or(1, Vec::len);
        let latest = sizes.iter().rposition(|(owner, ..)| owner.is(rule.owner));
        let place = latest.filter(|&at| sizes[at].1 < MAX_RULES && sizes[at].2 + matches <= MAX_MATCHES);
        let place = place.unwrap_or_else(|| {
            sizes.push((rule.owner, 0, 0));
            sizes.len() - 1
        });
        sizes[place].1 += 1;
        sizes[place].2 += matches;
        places.push(place);
    }
    let hosts = Vec::from_iter(Some(&*vhost.host).filter(|host| !host.is_empty()));
    let mut drafts: Vec<_> =
        sizes.into_iter().map(|(owner, ..)| Draft { owner, hosts: hosts.clone(), rules: Vec::new() }).collect();
    for ((rule, &place), priority) in vhost.rules.iter().zip(&places).zip(order::priorities(&vhost.rules, &places)) {
        let rules = &mut drafts[place].rules;
        rules.push((rule_json(rule, rules.len(), priority), rule.action.session.as_ref()));
    }
    drafts
}

fn rule_json(rule: &Rule<'_>, index: usize, priority: u32) -> Value {
    let action = &rule.action;
    compact(json!({
        "name": action.session.as_ref().map(|_| format!("rule-{}", index + 1)),
        "priority": Some(priority).filter(|priority| *priority != 0),
        "matches": rule.selector.to_json(),
        "filters": action.filters,
        "backendRefs": Vec::from_iter(action.backends.iter().map(|backend| backend.to_json(&rule.owner.namespace))),
        "timeouts": action.timeout.as_ref().map(|timeout| json!({"request": timeout})),
    }))
}

impl<'s> Writer<'s> {
    fn new_name(&mut self, owner: &'s Manifest<'s>, suffix: &str) -> String {
        let stem: String = owner.name.chars().take(MAX_NAME_STEM).collect();
        let stem = format!("{}{suffix}", stem.trim_end_matches(['.', '-']));
        let (mut name, mut number) = (stem.clone(), 1);
        while !self.names.insert((&owner.namespace, name.clone())) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        name
    }

    fn add(&mut self, kind: Kind, namespace: &str, name: &str, spec: Value) {
        // The version of ReferenceGrant that every release of Gateway API serves.
        let version = if kind == Kind::ReferenceGrant { "v1beta1" } else { kind.versions().first().unwrap_or(&"v1") };
        let object = json!({
            "apiVersion": format!("{}/{version}", kind.group()),
            "kind": kind.name(),
            "metadata": {"name": name, "namespace": namespace},
            "spec": spec,
        });
        self.objects.push((kind, object));
    }

    fn spec(&self, hosts: &[&str], rules: Vec<Value>) -> Value {
        let parent = compact(json!({"name": self.gateway.name, "namespace": self.gateway.namespace}));
        compact(json!({"parentRefs": [parent], "hostnames": hosts, "rules": rules}))
    }

    fn route(&mut self, name: &str, draft: Draft<'s>) {
        let Draft { owner, hosts, rules } = draft;
        let is_plain = rules.iter().all(|(rule, _)| upstream::accepts(rule));
        let kind = if is_plain { Kind::HttpRoute } else { Kind::ExtendedHttpRoute };
        self.add(kind, &owner.namespace, name, self.spec(&hosts, rules.iter().map(|(rule, _)| rule.clone()).collect()));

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
            let policy = self.new_name(owner, "-sessions");
            self.add(Kind::SessionPolicy, &owner.namespace, &policy, spec.into());
        }
    }

    /// Makes a host's unmatched requests get 404 instead of reaching a wildcard host's rules. No filter can return 404,
    /// so this delegates to a child route with no rules.
    fn add_not_found_route(&mut self, vhost: &'s VirtualHost<'s>, virtual_hosts: &[VirtualHost<'_>]) {
        let Some(exclusive) = &vhost.exclusive else { return };
        let mut wider = virtual_hosts.iter().filter(|other| other.host != vhost.host && !other.rules.is_empty());
        if !wider.any(|other| other.host.is_empty() || hostname_matches(&other.host, &vhost.host))
            || vhost.rules.iter().any(|rule| MatchScope::of(&rule.selector).covers(&MatchScope::of(exclusive)))
        {
            return;
        }
        let (owner, kind) = (vhost.origin.manifest, Kind::ExtendedHttpRoute);
        let (parent, child) = (self.new_name(owner, "-unmatched"), self.new_name(owner, "-not-found"));
        let reference = |name: &str| json!([{"group": kind.group(), "kind": kind.name(), "name": name}]);
        let rule = json!({"priority": -1, "matches": exclusive.to_json(), "backendRefs": reference(&child)});
        self.add(kind, &owner.namespace, &parent, self.spec(&[&vhost.host], vec![rule]));
        self.add(kind, &owner.namespace, &child, json!({"parentRefs": reference(&parent), "rules": []}));
    }

    /// Adds a ReferenceGrant for each cross-namespace Service that the original objects used.
    fn grants(&mut self, virtual_hosts: &[VirtualHost<'_>]) {
        let mut wanted = BTreeSet::new();
        for rule in virtual_hosts.iter().flat_map(|vhost| &vhost.rules) {
            let backends = rule.action.backends.iter().map(|backend| (&*backend.namespace, &*backend.name));
            let mirrors = rule.action.filters.iter().map(|filter| &filter["requestMirror"]["backendRef"]);
            let mirrors = mirrors.filter_map(|mirror| mirror["namespace"].as_str().zip(mirror["name"].as_str()));
            let from = &*rule.owner.namespace;
            wanted.extend(backends.chain(mirrors).filter(|(to, _)| *to != from).map(|to| (from, to)));
        }
        for (from, (namespace, service)) in wanted {
            let routes = [Kind::HttpRoute, Kind::ExtendedHttpRoute]
                .map(|kind| json!({"group": kind.group(), "kind": kind.name(), "namespace": from}));
            let spec = json!({"from": routes, "to": [{"group": "", "kind": "Service", "name": service}]});
            self.add(Kind::ReferenceGrant, namespace, &format!("{service}.from.{from}"), spec);
        }
    }
}
