//! Compiles manifests, and asks the snapshot where a request would go.

mod cluster;
mod delegation;
mod endpoints;
mod gateways;
mod grants;
mod hints;
mod identity;
mod incremental;
mod invalid_rules;
mod listener_sets;
mod patterns;
mod services;
mod sessions;
mod tls;
mod used_ports;

use std::net::SocketAddr;

use super::*;
use crate::resources::tests::{manifest, parse};
use crate::routing::{RequestView, RouteEntry, Rule, Table, Target};

/// The Service `web` of [`service`], as a parent.
const WEB: &str = "{group: '', kind: Service, name: web}";

/// The label on the Services that the router makes.
const MANAGED: &str = "app.kubernetes.io/managed-by: nodeway";

fn compile_in(mode: Mode, manifests: &[String]) -> Compiler {
    let mut compiler = Compiler::new(Options { node_name: Some("here".to_owned()), mode });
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
        Target::Pods(pool) => format!("{}:{}", snapshot.pool(*pool).name, snapshot.pool(*pool).port),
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

/// [`reasons`] for each parent, ancestor or listener, after those of the object itself.
fn status(compiler: &Compiler, kind: Kind, name: &str) -> Vec<String> {
    match compiler.status(&key(kind, name)) {
        None => Vec::new(),
        Some(Status::Route { parents }) => parents.iter().map(|parent| reasons(&parent.conditions)).collect(),
        Some(Status::Ancestors { ancestors }) => ancestors.iter().map(|each| reasons(&each.conditions)).collect(),
        Some(Status::GatewayClass { conditions }) => vec![reasons(&conditions)],
        Some(Status::Gateway { conditions, listeners, .. } | Status::ListenerSet { conditions, listeners }) => {
            [reasons(&conditions)].into_iter().chain(listeners.iter().map(|each| reasons(&each.conditions))).collect()
        }
    }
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
