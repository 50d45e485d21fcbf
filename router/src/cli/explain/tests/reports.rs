//! What a report says.

use serde_json::json;

use super::*;

fn web(rules: &str) -> String {
    service("web") + &route("web", WEB, rules)
}

fn shop() -> Model {
    let pods = "---\n{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, \
        metadata: {name: cart, namespace: shop, labels: {kubernetes.io/service-name: cart}}, ports: [{name: http, port: 8080}], \
        endpoints: [{addresses: [10.244.0.5], targetRef: {name: cart-0}}]}\n";
    let parent = web(
        "{name: beta, priority: 5, matches: [{cookies: [{name: beta, value: 1}]}], backendRefs: [{name: web, port: 80}]}, \
         {matches: [{path: {value: /shop}}], timeouts: {request: 2s}, \
          backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: shop, namespace: shop}]}, \
         {backendRefs: [{name: web, port: 80}]}",
    );
    let child = route(
        "shop/shop",
        "{group: nodeway.dev, kind: ExtendedHTTPRoute, name: web, namespace: default}",
        "{matches: [{path: {value: /shop/cart}}], retry: {attempts: 2, codes: [503], backoff: 50ms}, \
          filters: [{type: QueryParamModifier, queryParamModifier: {remove: [d]}}, \
                    {type: RequestMirror, requestMirror: {backendRef: {name: next, port: 80}, percent: 5}}, \
                    {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: by, value: shop}]}}], \
          backendRefs: [{name: next, port: 80, weight: 1}, {name: cart, port: 80, weight: 7}]}",
    );
    model(&[parent, child, service("shop/cart"), service("shop/next"), pods.into()].concat())
}

#[test]
fn the_text_shows_losers_the_chain_the_shares_and_the_request() {
    let expected = "\
Service default/web port 80, called from namespace default
  lost   ExtendedHTTPRoute default/web rules[0] (beta) at priority 5: cookie beta is 0, wants 1
  wins   ExtendedHTTPRoute default/web rules[1]: path is under /shop
           100%  ExtendedHTTPRoute shop/shop
  later  ExtendedHTTPRoute default/web rules[2]: matches too, but the winner has a more specific path

Delegated to ExtendedHTTPRoute shop/shop
  wins   ExtendedHTTPRoute shop/shop rules[0]: path is under /shop/cart
          12.5%  shop/next:80, no ready pod
          87.5%  shop/cart:80, 1 ready pod  <- shown below

Sent to shop/cart:80, pod cart-0 at 10.244.0.5:8080, as
  PUT /shop/cart?e
  cookie: beta=0
  host: web
Mirrored to shop/next:80: 5% of requests
Timeout for the whole request: 2s
Retries: up to 2, 50ms apart, on a failed try or 503
Budget:  20% of the backend's tries in 10s, or 300 in 10s
Filters put in the response
  by: shop

Note: a live router may answer otherwise: it draws the backend by weight
";
    assert_eq!(ask(&shop(), &["-X", "PUT", "-b", "beta=0"], "web/shop/./cart?d&e").unwrap().to_string(), expected);
}

#[test]
fn the_json_keeps_its_fields() {
    let report = json!(ask(&shop(), &[], "web/shop/cart").unwrap());
    assert_eq!(report["entry"], json!({"kind": "Service", "name": "default/web", "port": 80, "from": "default"}));
    assert_eq!(
        report["steps"][0]["lost"],
        json!([{
            "kind": "ExtendedHTTPRoute", "route": "default/web", "rule": 0, "ruleName": "beta", "priority": 5,
            "conditions": "path is under /, cookie beta is 1", "reason": "cookie beta is absent, wants 1",
        }])
    );
    assert_eq!(report["steps"][1]["delegatedTo"], "ExtendedHTTPRoute shop/shop");
    assert_eq!(
        report["steps"][1]["winner"]["backends"][1],
        json!({"type": "pods", "backend": "shop/cart:80", "readyPods": 1, "weight": 7, "share": 0.875, "chosen": true})
    );
    assert_eq!(
        report["outcome"],
        json!({
            "action": "forward",
            "backend": "shop/cart:80",
            "endpoint": {"pod": "cart-0", "address": "10.244.0.5:8080"},
            "request": {
                "method": "GET", "target": "/shop/cart", "version": "HTTP/1.1",
                "headers": [{"name": "host", "value": "web"}],
            },
            "mirrors": [{"backend": "shop/next:80", "share": 0.05}],
            "responseHeaders": [{"name": "by", "value": "shop"}],
            "requestTimeoutMs": 2000,
            "backendTimeoutMs": null,
            "retry": {"attempts": 2, "codes": [503], "backoffMs": 50,
                "budget": "20% of the backend's tries in 10s, or 300 in 10s"},
        })
    );
}

#[test]
fn an_answer_of_the_router_comes_with_its_reason() {
    let model = model(&web(
        "{matches: [{path: {value: /old}}], filters: [{type: RequestRedirect, requestRedirect: {scheme: https}}]}, \
         {matches: [{path: {value: /missing}}], backendRefs: [{name: missing, port: 80}]}, \
         {matches: [{path: {value: /empty}}], backendRefs: [{name: web, port: 80}]}, \
         {matches: [{path: {value: /office}, sourceCIDRs: [10.1.0.0/16]}], backendRefs: [{name: web, port: 80}]}",
    ));
    for (flags, url, words) in [
        (&[][..], "web/old", "answers 302: a redirect\n  location: https://web/old\n"),
        (&[], "web/missing", "answers 500"),
        (&[], "web/empty", "Sent to default/web:80, whose pods are not in the files"),
        (&[], "web/other", "  no rule matches\n\nThe router answers 404"),
        (&[], "web/office", "give it with --source"),
        (&["--source", "10.1.2.3"], "web/office", "wins   ExtendedHTTPRoute default/web rules[3]"),
        (&["-H", "Host: a", "-H", "Host: b"], "web/old", "answers 400: the request has several Host fields"),
    ] {
        let text = ask(&model, flags, url).unwrap().to_string();
        assert!(text.contains(words), "{url}: {text}");
    }
}

#[test]
fn a_backend_whose_slice_has_no_pod_answers_503() {
    let slice = "\n---\n{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, endpoints: [], \
                 metadata: {name: web, labels: {kubernetes.io/service-name: web}}}";
    let text = ask(&model(&(web("{backendRefs: [{name: web, port: 80}]}") + slice)), &[], "web/").unwrap().to_string();
    assert!(text.contains("Answered 503 until default/web:80 has a ready pod"), "{text}");
}

#[test]
fn the_report_shows_what_the_proxy_would_send() {
    let stamp = "{type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: x-team, value: blue}]}}";
    let rules = format!(
        "{{backendRefs: [{{name: web, port: 80}}]}}, \
         {{matches: [{{path: {{value: /h2c}}}}], backendRefs: [{{name: grpc, port: 80}}]}}, \
         {{matches: [{{path: {{value: /missing}}}}], filters: [{stamp}], backendRefs: [{{name: missing, port: 80}}]}}"
    );
    let model = model(&(web(&rules) + &object("v1", "Service", "grpc", "spec: {ports: [{name: grpc, port: 80}]}")));
    for (flags, url, words) in [
        (&[][..], "web/a?q=\"<b>\"", "  GET /a?q=\"<b>\"\n"),
        (&["--http2"], "web/a", "  GET /a HTTP/2\n"),
        (&[], "web/h2c", "  GET /h2c HTTP/2\n"),
        (&[], "web/missing", "  x-team: blue\n"),
    ] {
        let text = ask(&model, flags, url).unwrap().to_string();
        assert!(text.contains(words), "{url}: {text}");
    }
}

#[test]
fn a_child_with_no_matching_rule_is_a_step_of_its_own() {
    let text = ask(&shop(), &[], "web/shop/other").unwrap().to_string();
    assert!(text.contains("path is /shop/other, wants under /shop/cart\n  no rule matches\n"), "{text}");
}

#[test]
fn a_route_that_is_not_served_is_noted() {
    let bad = route("bad", WEB, "{matches: [{cookies: [{name: a, type: Exakt, value: b}]}]}");
    let notes = ask(&model(&(web("{}") + &bad)), &[], "web").unwrap().notes.concat();
    assert!(notes.contains("default/bad") && notes.contains("Exakt"), "{notes}");
}

#[test]
fn of_many_losers_the_text_shows_those_that_came_close() {
    let far: String = (0..50).map(|n| format!("{{matches: [{{path: {{value: /far/{n}}}}}]}}, ")).collect();
    let report = ask(&model(&web(&format!("{far}{{matches: [{{method: PUT}}]}}"))), &[], "web").unwrap();
    assert!(report.to_string().contains("method is GET, wants PUT\n  lost   50 others"), "{report}");
    assert_eq!(report.steps[0].lost.len(), 51);
}

#[test]
fn an_invalid_rule_answers_500_and_a_note_says_why() {
    let rules =
        "{backendRefs: [{name: web, port: 80}]}, {matches: [{path: {value: /admin}}], filters: [{type: Login}]}";
    let report = ask(&model(&(service("web") + &route("r", WEB, rules))), &[], "http://web/admin").unwrap();
    assert!(matches!(report.outcome, Outcome::Answer { status: 500, .. }));
    let says_why = |note: &String| note.contains("(rules[1] answers 500)") && note.contains("unknown value `Login`");
    assert!(report.notes.iter().any(says_why), "{:?}", report.notes);
}

#[test]
fn a_childs_backend_in_another_namespace_is_reached_through_a_service() {
    let named = |name| format!("{{group: nodeway.dev, kind: ExtendedHTTPRoute, name: {name}}}");
    let parent = route("r", WEB, &format!("{{backendRefs: [{}]}}", named("child")));
    let child = route("child", &named("r"), "{backendRefs: [{name: cart, namespace: shop, port: 80}]}");
    let report =
        ask(&model(&[service("web"), service("shop/cart"), parent, child].concat()), &[], "http://web/").unwrap();
    assert!(matches!(&report.outcome, Outcome::Forward(sent) if sent.backend == "shop/cart:80"));
    assert!(report.steps[1].lost.is_empty());
}
