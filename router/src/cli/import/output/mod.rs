//! Builds routes, session policies and ReferenceGrants from the virtual hosts' rules and the streams.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use itertools::Itertools;
use serde_json::{Value, json};

use super::field::{Field, Manifest};
use super::json::compact;
use super::plan::{self, Action, Parent, Rule, Stream, VirtualHost};
use super::{filters, order, validate};
use crate::config::resources::Kind;

mod drafts;
pub mod gateway;
pub mod https;
mod listeners;
pub mod shared;
mod streams;
mod upstream;

use drafts::{Draft, namespace_of};
use gateway::GatewayRef;

/// Leaves room for a suffix within the 253 characters of a name.
const MAX_NAME_STEM: usize = 220;

struct Writer<'s> {
    gateway: &'s GatewayRef,
    objects: Vec<Value>,
    /// By namespace. Both kinds of route share them, so that a route can change its kind.
    names: BTreeSet<(&'s str, String)>,
    /// The objects' own names, each kept for the first route of that object.
    reserved: BTreeSet<(&'s str, String)>,
}

/// `first` are written before the routes.
pub fn objects<'s>(
    virtual_hosts: &'s [VirtualHost<'s>],
    streams: &'s [Stream<'s>],
    gateway: &'s GatewayRef,
    first: Vec<Value>,
) -> anyhow::Result<Vec<Value>> {
    let (direct, delegating): (Vec<_>, Vec<_>) = virtual_hosts
        .iter()
        .partition(|vhost| !vhost.parent.is_gateway() || order::holds_between_namespaces(&vhost.rules));
    let rules = virtual_hosts.iter().flat_map(|vhost| vhost.rules.iter().map(|rule| (rule.owner, &vhost.parent)));
    let names: BTreeSet<_> = rules.map(|(owner, parent)| (namespace_of(owner, parent), owner.name.clone())).collect();
    let mut writer = Writer { gateway, objects: first, reserved: names.clone(), names };
    for draft in drafts::of_all(&direct) {
        let name = writer.route_name(&draft);
        writer.route(&name, draft, Vec::new());
    }
    for vhost in delegating {
        writer.delegating_routes(vhost);
    }
    let streams: Vec<_> = streams.iter().filter(|stream| streams::is_valid(stream, gateway)).collect();
    for stream in &streams {
        let owner = stream.origin.manifest;
        let name = writer.new_name(&owner.namespace, owner, "");
        writer.objects.push(streams::route(stream, gateway, &name));
        for object in &stream.objects {
            writer.add_once(object, &stream.origin);
        }
    }
    writer.grants(virtual_hosts, &streams);

    for rule in virtual_hosts.iter().flat_map(|vhost| &vhost.rules) {
        for object in &rule.action.objects {
            writer.add_once(object, &rule.origin);
        }
    }

    for object in &writer.objects {
        let Some(kind) = object["kind"].as_str().and_then(Kind::named) else { continue };
        if let Some(why) = validate::errors(kind, object) {
            bail!("cannot write the {kind} {}: {why}", object["metadata"]);
        }
    }
    Ok(writer.objects)
}

impl<'s> Writer<'s> {
    fn route_name(&mut self, draft: &Draft<'s>) -> String {
        let suffix = if *draft.parent == Parent::Gateway(Some(80)) { "-http" } else { "" };
        match self.reserved.take(&(draft.namespace(), draft.owner.name.clone())) {
            Some((_, own)) => own,
            None => self.new_name(draft.namespace(), draft.owner, suffix),
        }
    }

    fn new_name(&mut self, namespace: &'s str, owner: &Manifest<'_>, suffix: &str) -> String {
        let stem: String = owner.name.chars().take(MAX_NAME_STEM).collect();
        let stem = format!("{}{suffix}", stem.trim_end_matches(['.', '-']));
        let mut name = stem.clone();
        let mut number = 1;
        while self.names.contains(&(namespace, name.clone())) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        self.names.insert((namespace, name.clone()));
        name
    }

    fn add_once(&mut self, object: &Value, origin: &Field<'_>) {
        let same = |other: &&Value| ["kind", "metadata"].iter().all(|field| other[field] == object[field]);
        match self.objects.iter().find(same) {
            Some(other) if other == object => {}
            Some(_) => origin.warn(format!(
                "another rule has other settings for the {} {}, and those are used",
                object["kind"].as_str().unwrap_or_default(),
                object["metadata"]["name"]
            )),
            None => self.objects.push(object.clone()),
        }
    }

    /// A priority counts only within one namespace. So the host's oldest object gets all of the matches, and delegates
    /// those of other namespaces to routes there.
    fn delegating_routes(&mut self, vhost: &'s VirtualHost<'s>) {
        let home = vhost.origin.manifest;
        let is_foreign = |rule: &Rule<'_>| rule.owner.namespace != home.namespace;
        let at_home = |rule: &Rule<'s>| {
            if is_foreign(rule) {
                Rule { owner: home, action: Action::default(), ..rule.clone() }
            } else {
                rule.clone()
            }
        };
        let foreign: Vec<_> = vhost.rules.iter().filter(|rule| is_foreign(rule)).cloned().collect();
        let (mut parents, places) = drafts::of(vhost, &Vec::from_iter(vhost.rules.iter().map(at_home)));
        let (children, child_places) = drafts::of(vhost, &foreign);
        let parent_names: Vec<_> = parents.iter().map(|draft| self.route_name(draft)).collect();
        let child_names: Vec<_> = children.iter().map(|draft| self.route_name(draft)).collect();

        let kind = Kind::ExtendedHttpRoute;
        let reference = |draft: &Draft<'s>, name: &str| {
            let namespace = draft.namespace();
            json!({"group": kind.group(), "kind": kind.name(), "name": name, "namespace": namespace})
        };
        let mut delegators = vec![Vec::new(); children.len()];
        let places = vhost.rules.iter().zip(places).filter(|(rule, _)| is_foreign(rule));
        for ((_, (parent, index)), (child, _)) in places.zip(child_places) {
            parents[parent].rules[index].0["backendRefs"] = json!([reference(&children[child], &child_names[child])]);
            let delegator = reference(&parents[parent], &parent_names[parent]);
            if !delegators[child].contains(&delegator) {
                delegators[child].push(delegator);
            }
        }
        for (draft, name) in parents.into_iter().zip(parent_names) {
            self.route(&name, draft, Vec::new());
        }
        for ((draft, name), delegators) in children.into_iter().zip(child_names).zip(delegators) {
            draft.owner.get("spec").note(format!(
                "its requests for {} come through the route of {home}, as a priority counts only within a namespace",
                plan::host_or_any(&vhost.host)
            ));
            self.route(&name, Draft { hosts: Vec::new(), ..draft }, delegators);
        }
    }

    /// `delegators`, if there are any, take the place of the draft's parents.
    fn route(&mut self, name: &str, draft: Draft<'s>, delegators: Vec<Value>) {
        let namespace = draft.namespace();
        let Draft { owner, parent, more_parents, hosts, rules } = draft;
        let is_plain = delegators.is_empty() && rules.iter().all(|(rule, _)| upstream::accepts(rule));
        let kind = if is_plain { Kind::HttpRoute } else { Kind::ExtendedHttpRoute };
        let parents = [parent].into_iter().chain(more_parents).map(|parent| self.gateway.parent_ref(parent, namespace));
        let spec = compact(json!({
            "parentRefs": if delegators.is_empty() { parents.collect() } else { delegators },
            "hostnames": hosts,
            "rules": Value::from_iter(rules.iter().map(|(rule, _)| rule.clone())),
        }));
        self.objects.push(plan::object(kind, owner, namespace, name, spec));

        for session in rules.iter().filter_map(|(_, session)| session.as_ref()).unique() {
            let users = rules.iter().filter(|(_, other)| other.as_ref() == Some(session));
            let targets =
                users.map(|(rule, _)| json!({"kind": kind.name(), "name": name, "sectionName": rule["name"]}));
            let mut spec = serde_json::Map::from_iter([("targetRefs".to_owned(), Value::Array(targets.collect()))]);
            spec.extend(session.as_object().cloned().unwrap_or_default());
            let policy = self.new_name(namespace, owner, "-sessions");
            self.objects.push(plan::object(Kind::SessionPolicy, owner, namespace, &policy, spec.into()));
        }
    }

    /// Adds a ReferenceGrant for each cross-namespace Service that the original objects used.
    fn grants(&mut self, virtual_hosts: &'s [VirtualHost<'s>], streams: &[&'s Stream<'s>]) {
        // By the routes' namespace, and the Service's namespace and name.
        let mut wanted: BTreeMap<[&'s str; 3], (&'s Manifest<'s>, BTreeSet<Kind>)> = BTreeMap::new();
        let mut want = |owner: &'s Manifest<'s>, kinds: &[Kind], (namespace, name): (&'s str, &'s str)| {
            if namespace != owner.namespace {
                let key = [owner.namespace.as_str(), namespace, name];
                wanted.entry(key).or_insert((owner, BTreeSet::new())).1.extend(kinds);
            }
        };
        let at_edge = virtual_hosts.iter().filter(|vhost| vhost.parent.is_gateway());
        for Rule { owner, action, .. } in at_edge.flat_map(|vhost| &vhost.rules) {
            let backends = action.backends.iter().map(|backend| (&*backend.namespace, &*backend.name));
            let named = action.filters.iter().filter_map(filters::backend_ref);
            let named = named.filter_map(|it| it["namespace"].as_str().zip(it["name"].as_str()));
            for service in backends.chain(named) {
                want(owner, &[Kind::HttpRoute, Kind::ExtendedHttpRoute], service);
            }
        }
        for &stream in streams {
            for backend in &stream.backends {
                want(stream.origin.manifest, &[streams::kind(stream)], (&backend.namespace, &backend.name));
            }
        }
        for ([from, namespace, service], (owner, kinds)) in wanted {
            let routes =
                kinds.iter().map(|kind| json!({"group": kind.group(), "kind": kind.name(), "namespace": from}));
            let spec =
                json!({"from": Value::from_iter(routes), "to": [{"group": "", "kind": "Service", "name": service}]});
            let name = format!("{service}.from.{from}");
            self.objects.push(plan::object(Kind::ReferenceGrant, owner, namespace, &name, spec));
        }
    }
}
