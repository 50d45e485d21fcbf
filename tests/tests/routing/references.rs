//! Backends that cannot be used, and the grants that open those in other namespaces.

use std::collections::BTreeSet;

use nodeway_tests::{eventually, route, route_on};

use super::{answerer, assert_answers, rig_with};

fn grant(namespace: &str, from: &str, to: &str) -> String {
    format!(
        "---\napiVersion: gateway.networking.k8s.io/v1beta1\nkind: ReferenceGrant\n\
         metadata: {{name: grant, namespace: {namespace}}}\n\
         spec: {{from: [{{{from}}}], to: [{{group: '', kind: Service, {to}}}]}}\n"
    )
}

#[test]
fn a_backend_in_another_namespace_needs_a_grant_that_fits() {
    let (rig, [_, outsider]) = rig_with(&["shop/cart"]);
    let route = route_on("web", "[{name: edge}]", "- backendRefs: [{name: cart, namespace: shop, port: 80}]");
    let from = "group: nodeway.dev, kind: ExtendedHTTPRoute, namespace: default";
    rig.start(&route);
    for (grant, expected) in [
        (grant("shop", from, ""), "cart"),
        (String::new(), "500"),
        (grant("shop", from, "name: cart"), "cart"),
        (grant("shop", from, "name: other"), "500"),
        (grant("default", from, ""), "500"),
        (grant("shop", &from.replace("default", "other"), ""), "500"),
        (grant("shop", "group: gateway.networking.k8s.io, kind: GRPCRoute, namespace: default", ""), "500"),
    ] {
        rig.apply(&format!("{route}{grant}"));
        assert_eq!(answerer(&outsider.get("/")), expected, "{grant}");
    }
}

#[test]
fn a_grant_is_needed_under_a_gateway_and_not_under_a_service_for_a_child_too() {
    let (rig, [pod, outsider]) = rig_with(&["shop/cart"]);
    let (cart, kind) = ("{name: cart, namespace: shop, port: 80}", "group: nodeway.dev, kind: ExtendedHTTPRoute");
    let rules = format!(
        "- {{matches: [{{path: {{value: /child}}}}], backendRefs: [{{{kind}, name: child}}]}}\n- backendRefs: [{cart}]"
    );
    let parent = route_on("web", "[{group: '', kind: Service, name: web, port: 80}, {name: edge}]", &rules);
    rig.start(&(parent + &route_on("child", &format!("[{{{kind}, name: web}}]"), &format!("- backendRefs: [{cart}]"))));
    assert_answers(&[pod], &[("/", &[], "cart"), ("/child", &[], "cart")]);
    assert_answers(&[outsider], &[("/", &[], "500"), ("/child", &[], "500")]);
}

#[test]
fn no_rule_is_404_no_backend_500_and_no_endpoint_503() {
    let (rig, clients) = rig_with(&["app"]);
    rig.service("empty", 0);
    rig.start(&route(
        "
        - {matches: [{path: {value: /missing}}], backendRefs: [{name: missing, port: 80}]}
        - {matches: [{path: {value: /port}}], backendRefs: [{name: app, port: 99}]}
        - {matches: [{path: {value: /weightless}}], backendRefs: [{name: app, port: 80, weight: 0}]}
        - {matches: [{path: {value: /none}}]}
        - {matches: [{path: {value: /empty}}], backendRefs: [{name: empty, port: 80}]}",
    ));
    assert_answers(&clients, &["/missing", "/port", "/weightless", "/none"].map(|path| (path, &[][..], "500")));
    assert_answers(&clients, &[("/empty", &[], "503"), ("/other", &[], "404")]);
}

#[test]
fn an_unresolved_backend_fails_only_its_share() {
    let (rig, [pod, _]) = rig_with(&["app"]);
    rig.start(&route("- backendRefs: [{name: app, port: 80}, {name: missing, port: 80}]"));
    let mut seen = BTreeSet::new();
    eventually("both shares are drawn", || seen.insert(answerer(&pod.get("/"))) && seen.len() == 2);
    assert_eq!(Vec::from_iter(seen), ["500", "app"]);
}
