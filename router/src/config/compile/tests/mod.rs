//! Compiles manifests, and asks the snapshot where a request would go.

mod cluster;
mod delegation;
mod drain;
mod endpoints;
mod gateways;
mod grants;
mod hints;
mod identity;
mod incremental;
mod invalid_rules;
mod lanes;
mod listener_sets;
mod patterns;
mod proportion;
mod services;
mod sessions;
mod streams;
mod summaries;
mod telemetry;
mod tls;
mod unserved_listeners;
mod used_ports;
mod when_down;

use std::net::SocketAddr;

use super::*;
use crate::config::resources::tests::{manifest, parse};
use crate::routing::{RequestView, RouteEntry, Rule, Table, Target};

/// The Service `web` of [`service`], as a parent.
const WEB: &str = "{group: '', kind: Service, name: web}";

/// The label on the Services that the router makes.
const MANAGED: &str = "app.kubernetes.io/managed-by: nodeway";

fn compile_in(mode: Mode, manifests: &[String]) -> Compiler {
    let mut compiler = Compiler::new(Options { node_name: Some("here".to_owned()), mode, ..Options::default() });
    put(&mut compiler, &manifests.concat());
    compiler
}

fn compile(manifests: &[String]) -> Compiler {
    compile_in(Mode::Files, manifests)
}

fn put(compiler: &mut Compiler, text: &str) -> Arc<Snapshot> {
    let parsed = parse(text);
    assert_eq!(parsed.objects.len(), text.matches("---\n").count(), "{:?}", parsed.errors);
    compiler.apply(parsed.objects.into_iter().map(Change::Put))
}

fn key(kind: Kind, name: &str) -> ObjectKey {
    let (namespace, name) = name.split_once('/').unwrap_or((if kind.is_namespaced() { "default" } else { "" }, name));
    ObjectKey::new(kind, namespace, name)
}

/// A Service with port 80 named `http` and 5432 named `sql`, at [`address`].
fn service(name: &str, number: u8) -> String {
    let ports = "[{name: http, port: 80}, {name: sql, port: 5432}]";
    manifest(Kind::Service, name, &format!("spec: {{clusterIP: 10.96.0.{number}, ports: {ports}}}"))
}

fn address(number: u8, port: u16) -> SocketAddr {
    ([10, 96, 0, number], port).into()
}

fn route(name: &str, parents: &str, rules: &str) -> String {
    manifest(Kind::ExtendedHttpRoute, name, &format!("spec: {{parentRefs: [{parents}], rules: [{rules}]}}"))
}

/// A rule that sends everything to port 80 of a Service.
fn to(service: &str) -> String {
    format!("{{backendRefs: [{{name: {service}, port: 80}}]}}")
}

fn find<'a>(table: &'a Table, path: &str) -> Option<&'a RouteEntry> {
    let (head, ()) = http::Request::get(path).body(()).unwrap().into_parts();
    table.find(&RequestView::new(&head, [10, 0, 0, 1].into()))
}

/// The rule that a pod in `namespace` meets at port 80 of Service number 1.
fn rule_for(compiler: &Compiler, namespace: &str, path: &str) -> Option<Arc<Rule>> {
    let snapshot = compiler.snapshot();
    Some(find(snapshot.services[&address(1, 80)].routes_for(namespace)?, path)?.rule.clone())
}

/// A rule's backends: `name:port`, `route name`, or `500`.
fn targets(snapshot: &Snapshot, rule: &Rule) -> Vec<String> {
    let target = |target: &Target| match target {
        Target::Pods(set) => format!("{}:{}", snapshot.endpoint_set(*set).name, snapshot.endpoint_set(*set).port),
        Target::Route(route) => format!("route {}", route.name),
        Target::Unresolved(_) => "500".to_owned(),
    };
    rule.backends.iter().map(|backend| target(&backend.target)).collect()
}

fn targets_for(compiler: &Compiler, namespace: &str, path: &str) -> Vec<String> {
    rule_for(compiler, namespace, path).map(|rule| targets(&compiler.snapshot(), &rule)).unwrap_or_default()
}

/// The reasons of the conditions, with `!` before each that is false.
fn reasons(conditions: &[Condition]) -> String {
    let each = conditions.iter().map(|each| format!("{}{:?}", if each.status { "" } else { "!" }, each.reason));
    each.collect::<Vec<_>>().join(" ")
}

/// The conditions of the object itself, and then those of each parent, ancestor or listener.
fn conditions(compiler: &Compiler, key: &ObjectKey) -> Vec<Vec<Condition>> {
    match compiler.status(key) {
        None => Vec::new(),
        Some(Status::Route { parents, .. }) => parents.into_iter().map(|parent| parent.conditions).collect(),
        Some(Status::Ancestors { ancestors, .. }) => ancestors.into_iter().map(|each| each.conditions).collect(),
        Some(Status::GatewayClass { conditions }) => vec![conditions],
        Some(Status::Gateway { conditions, listeners, .. } | Status::ListenerSet { conditions, listeners }) => {
            [conditions].into_iter().chain(listeners.into_iter().map(|each| each.conditions)).collect()
        }
    }
}

/// The condition of one type in each list of [`conditions`].
fn of_type(compiler: &Compiler, key: &ObjectKey, r#type: ConditionType) -> Vec<Option<Condition>> {
    conditions(compiler, key).into_iter().map(|all| all.into_iter().find(|it| it.r#type == r#type)).collect()
}

/// The message of a route's condition `PartiallyInvalid`, for its first parent.
fn partially_invalid(compiler: &Compiler, name: &str) -> Option<String> {
    Some(of_type(compiler, &key(Kind::ExtendedHttpRoute, name), ConditionType::PartiallyInvalid).remove(0)?.message)
}

/// [`reasons`] for each list of [`conditions`]. A Gateway's own `ResolvedRefs`, and the conditions that only some objects
/// of a kind have, are left to their own tests.
fn status(compiler: &Compiler, kind: Kind, name: &str) -> Vec<String> {
    use ConditionType::{Accepted, Conflicted, Programmed, ResolvedRefs};
    let shown = |(index, mut all): (usize, Vec<Condition>)| {
        all.retain(|it| match it.r#type {
            ResolvedRefs => kind != Kind::Gateway || index > 0,
            other => matches!(other, Accepted | Programmed | Conflicted),
        });
        reasons(&all)
    };
    conditions(compiler, &key(kind, name)).into_iter().enumerate().map(shown).collect()
}

fn route_status(compiler: &Compiler, name: &str) -> Vec<String> {
    status(compiler, Kind::ExtendedHttpRoute, name)
}

fn grant(namespace: &str, from: Kind, from_namespace: &str, to: &str) -> String {
    let from = format!("{{group: {}, kind: {from}, namespace: {from_namespace}}}", from.group());
    manifest(
        Kind::ReferenceGrant,
        &format!("{namespace}/grant"),
        &format!("spec: {{from: [{from}], to: [{{group: '', {to}}}]}}"),
    )
}
