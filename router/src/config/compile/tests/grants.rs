//! When a backend in another namespace needs a ReferenceGrant.

use super::delegation::{hand_to, named};
use super::gateways::gateway;
use super::*;

const RULE: &str = "{backendRefs: [{name: cart, namespace: other, port: 80}], filters: [
    {type: RequestMirror, requestMirror: {backendRef: {name: cart, namespace: other, port: 80}}}]}";

fn with_routes(routes: &[String]) -> Compiler {
    let edge = gateway("edge", "{name: http, port: 80, protocol: HTTP}", "");
    compile(&[service("web", 1), service("other/cart", 2), edge, routes.concat()])
}

/// The target of the table's one rule, and whether it has its mirror.
fn outcome(snapshot: &Snapshot, table: &Table) -> (String, bool) {
    let rule = &find(table, "/").unwrap().rule;
    (targets(snapshot, rule).remove(0), !rule.filters.is_empty())
}

fn at_gateway(compiler: &Compiler) -> (String, bool) {
    outcome(&compiler.snapshot(), compiler.tables.listener("default/edge/http").tables.all().next().unwrap())
}

#[test]
fn a_reference_grant_must_name_the_routes_kind_and_namespace_and_the_backend() {
    let mut compiler = with_routes(&[route("r", "{name: edge}", RULE)]);
    for (grant, wanted) in [
        (grant("third", Kind::ExtendedHttpRoute, "default", "kind: Service"), "500"),
        (grant("other", Kind::ExtendedHttpRoute, "default", "kind: Service"), "cart:80"),
        (grant("other", Kind::GrpcRoute, "default", "kind: Service"), "500"),
        (grant("other", Kind::ExtendedHttpRoute, "third", "kind: Service"), "500"),
        (grant("other", Kind::ExtendedHttpRoute, "default", "kind: Secret"), "500"),
        (grant("other", Kind::ExtendedHttpRoute, "default", "kind: Service, name: else"), "500"),
        (grant("other", Kind::ExtendedHttpRoute, "default", "kind: Service, name: cart"), "cart:80"),
    ] {
        put(&mut compiler, &grant);
        assert_eq!(at_gateway(&compiler), (wanted.to_owned(), wanted != "500"), "{grant}");
    }
    compiler.apply([Change::Delete(key(Kind::ReferenceGrant, "other/grant"))]);
    assert_eq!(at_gateway(&compiler).0, "500");
}

#[test]
fn a_route_under_a_service_needs_no_grant_in_any_namespace() {
    for (name, caller) in [("default/r", "default"), ("team/r", "team")] {
        let compiler = with_routes(&[route(name, &WEB.replace('}', ", namespace: default}"), RULE)]);
        assert_eq!(targets_for(&compiler, caller, "/"), ["cart:80"]);
        assert_eq!(compiler.problems(&key(Kind::ExtendedHttpRoute, name)), []);
    }
}

#[test]
fn a_route_with_both_parents_needs_the_grant_only_under_the_gateway() {
    let compiler = with_routes(&[route("r", &format!("{WEB}, {{name: edge}}"), RULE)]);
    let snapshot = compiler.snapshot();
    let of_service = snapshot.services[&address(1, 80)].routes_for("default").unwrap();
    assert_eq!(outcome(&snapshot, of_service), ("cart:80".to_owned(), true));
    assert_eq!(at_gateway(&compiler), ("500".to_owned(), false));
    assert_eq!(route_status(&compiler, "r"), ["Accepted ResolvedRefs", "Accepted !RefNotPermitted"]);
}

#[test]
fn a_child_needs_the_grant_for_requests_that_came_to_a_gateway() {
    let mut compiler = with_routes(&[
        route("root", WEB, &hand_to("middle")),
        route("middle", &named("root"), &hand_to("leaf")),
        route("leaf", &named("middle"), RULE),
    ]);
    assert_eq!(route_status(&compiler, "leaf"), ["Accepted ResolvedRefs"]);
    let snapshot = put(&mut compiler, &route("root", &format!("{WEB}, {{name: edge}}"), &hand_to("middle")));
    assert_eq!(route_status(&compiler, "leaf"), ["Accepted !RefNotPermitted"]);
    let (_, leaf) = snapshot.children.iter().find(|(id, _)| &*id.name == "leaf").unwrap();
    assert_eq!(outcome(&snapshot, leaf.for_request(true)), ("cart:80".to_owned(), true));
    assert_eq!(outcome(&snapshot, leaf.for_request(false)), ("500".to_owned(), false));
}
