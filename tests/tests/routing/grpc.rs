//! GRPCRoute.

use nodeway_tests::{Reply, Request, control, route_on};

use super::explain::explain;
use super::{answerer, every_way, rig_with};

fn grpc_route(rules: &str) -> String {
    format!(
        "apiVersion: gateway.networking.k8s.io/v1\nkind: GRPCRoute\nmetadata: {{name: rpc}}\nspec:\n  \
         parentRefs: [{{group: '', kind: Service, name: web, port: 80}}, {{name: edge}}]\n  rules: [{rules}]\n"
    )
}

fn call(path: &str) -> Request {
    Request::post(path, "\0\0\0\0\0").headers(&["content-type: application/grpc", "te: trailers"])
}

/// The status that a gRPC client would report for an answer of the router's own.
fn grpc_status(reply: &Reply) -> &str {
    reply.header("grpc-status").unwrap_or(match reply.status {
        404 => "12",
        502..=504 => "14",
        _ => "2",
    })
}

#[test]
fn a_call_goes_by_service_then_method_then_headers() {
    let rules = [
        ("header", "headers: [{name: tier, value: gold}]"),
        ("method", "method: {method: Get}"),
        ("service", "method: {service: shop.Cart}"),
        ("both", "method: {service: shop.Cart, method: Add}"),
        ("regex", r"method: {type: RegularExpression, service: 'bank\.v[12]', method: 'Pay|Refund'}"),
    ];
    let (rig, clients) = rig_with(&rules.map(|(name, _)| name));
    let rules =
        rules.map(|(name, matches)| format!("{{matches: [{{{matches}}}], backendRefs: [{{name: {name}, port: 80}}]}}"));
    rig.start(&grpc_route(&rules.join(", ")));
    for connection in clients.map(|client| client.h2()) {
        for (path, service) in [
            ("/shop.Cart/Add", "both"),
            ("/shop.Cart/Get", "service"),
            ("/shop.Carts/Get", "method"),
            ("/shopXCart/Add", "header"),
            ("/bank.v2/Refund", "regex"),
            ("/bank.v2/Payment", "header"),
        ] {
            assert_eq!(connection.send(call(path).header("tier", "gold")).service(), service, "{path}");
        }
        assert_eq!(grpc_status(&connection.send(call("/other/Call"))), "12");
    }
}

#[test]
fn a_call_stays_on_http2_with_its_trailers_and_is_filtered() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&grpc_route(
        "{filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: a, value: b}]}}, \
         {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: c, value: d}]}}], \
         backendRefs: [{name: app, port: 80}]}",
    ));
    for client in clients {
        let reply = client.h2().send(call("/a/B").header(control::TRAILER, "grpc-status: 5"));
        let echo = reply.echo();
        assert_eq!((&*echo.version, echo.header("te"), echo.header("a")), ("HTTP/2", Some("trailers"), Some("b")));
        assert_eq!((reply.header("c"), reply.trailers.get("grpc-status")), (Some("d"), Some("5")));
    }
}

#[test]
fn a_call_to_an_unresolved_backend_is_unavailable() {
    let (rig, clients) = rig_with(&[]);
    rig.start(&grpc_route("{backendRefs: [{name: missing, port: 80}]}"));
    for client in clients {
        assert_eq!(grpc_status(&client.h2().send(call("/a/B"))), "14");
    }
}

#[test]
fn calls_try_every_grpc_route_first_and_other_requests_try_none() {
    let (rig, clients) = rig_with(&["site", "rpc"]);
    let site = route_on(
        "site",
        "[{group: '', kind: Service, name: web, port: 80}, {name: edge}]\n  hostnames: [web]",
        "- {backendRefs: [{name: site, port: 80}]}\n\
         - {matches: [{path: {type: Exact, value: /a/B}}], priority: 9, backendRefs: [{name: site, port: 80}]}",
    );
    rig.start(&(grpc_route("{matches: [{method: {service: a}}], backendRefs: [{name: rpc, port: 80}]}") + &site));
    for client in &clients {
        assert_eq!(["/a/B", "/b/B"].map(|path| client.h2().send(call(path)).service().to_owned()), ["rpc", "site"]);
    }
    for request in [Request::get("/a/C"), Request::post("/a/C", "").header("content-type", "application/grpc-web")] {
        assert!(every_way(&clients, request).iter().all(|reply| reply.service() == "site"));
    }
    let step = &explain(&rig, &["-H", "content-type: application/grpc", "http://web:8000/a/B"])["steps"][0];
    assert_eq!(step["winner"]["kind"], "GRPCRoute");
    assert_eq!(step["lost"][0]["reason"], "matches, but GRPCRoutes are tried first");
}

#[test]
fn plain_http_reaches_the_own_pods_of_a_service_that_has_only_a_grpc_route() {
    let (rig, [pod, outsider]) = rig_with(&["rpc"]);
    rig.web.add_backend();
    rig.start(&grpc_route("{backendRefs: [{name: rpc, port: 80}]}"));
    assert_eq!(pod.h2().send(call("/a/B")).service(), "rpc");
    let answers: Vec<_> = every_way(&[pod, outsider], "/healthz").iter().map(answerer).collect();
    assert_eq!(answers, ["web", "web", "404", "404"]);
}
