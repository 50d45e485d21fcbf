//! Which spellings of a path get around no guard, and what a report says of guards.

use super::*;

const TO_WEB: &str = "backendRefs: [{name: web, port: 80}]";
const AUTH: &str = "filters: [{type: ExternalAuth, externalAuth: {protocol: HTTP, backendRef: {name: web, port: 80}, \
                    http: {allowedResponseHeaders: [x-user]}}}]";

fn at_edge(rules: &str, rest: &str) -> Model {
    let spec = "spec: {gatewayClassName: nodeway, listeners: [{name: http, port: 80, protocol: HTTP}]}";
    let gateway = object("gateway.networking.k8s.io/v1", "Gateway", "edge", spec);
    model(&(gateway + &service("web") + &route("site", "{name: edge}", rules) + rest))
}

fn under(path: &str, rest: &str) -> String {
    format!("{{matches: [{{path: {{value: {path}}}}}], {rest}}}")
}

/// Those of `paths` that get 400.
fn refused<'a>(model: &Model, paths: &[&'a str]) -> Vec<&'a str> {
    let is_refused = |path: &&str| {
        let report = ask(model, &["--source", "192.0.2.1"], &format!("http://shop.test{path}")).unwrap();
        matches!(report.outcome, Outcome::Answer { status: 400, .. })
    };
    paths.iter().copied().filter(is_refused).collect()
}

const SPELLINGS: [&str; 12] = [
    "//admin",
    "///admin/x",
    "/admin%2Fx",
    "/%2fadmin",
    "/admin;a=b",
    "/;a/admin",
    "/x/..%2Fadmin",
    "/x/..;/admin",
    "/x%2F%2e%2e%2F%61dmin",
    "/x;%2F..%2Fadmin",
    "/admin;%2F..%2Fx",
    "/x/%2F..%2Fadmin",
];
const HARMLESS: [&str; 8] =
    ["/admin", "/admin//x", "/admin/a%2Fb;c", "//other", "/a%2Fadmin", "/admins;x", "/admin%3Bx", "/x?//admin"];

#[test]
fn no_spelling_gets_around_any_kind_of_guard() {
    let denial = |code: u16| format!("filters: [{{type: DirectResponse, directResponse: {{statusCode: {code}}}}}]");
    for guarded in [
        under("/admin", &format!("{AUTH}, {TO_WEB}")),
        under("/admin", &format!("backendRefs: [{{name: web, port: 80, {AUTH}}}]")),
        under("/admin", &denial(401)),
        under("/admin", &denial(403)),
        under("/admin", &format!("filters: [{{type: ExternalAuth}}], {TO_WEB}")),
        format!("{{matches: [{{path: {{value: /admin}}, sourceCIDRs: [10.0.0.0/8]}}], {TO_WEB}}}"),
        format!("{{matches: [{{path: {{type: RegularExpression, value: '/admin(/.*)?'}}}}], {AUTH}, {TO_WEB}}}"),
    ] {
        let model = at_edge(&format!("{guarded}, {{{TO_WEB}}}"), "");
        assert_eq!(refused(&model, &SPELLINGS), SPELLINGS, "{guarded}");
        assert_eq!(refused(&model, &HARMLESS), [""; 0], "{guarded}");
    }
    for unguarded in [under("/admin", TO_WEB), under("/admin", &denial(404))] {
        assert_eq!(refused(&at_edge(&format!("{unguarded}, {{{TO_WEB}}}"), ""), &SPELLINGS), [""; 0], "{unguarded}");
    }
}

#[test]
fn an_open_path_does_not_lead_out_into_the_guarded_rest() {
    let model = at_edge(&format!("{}, {{{AUTH}, {TO_WEB}}}", under("/public", TO_WEB)), "");
    let paths = ["/public/..%2Fadmin", "/public/..;/admin", "/public//a%2Fb;c", "//public", "/a/..%2Fb"];
    assert_eq!(refused(&model, &paths), paths[..2]);
}

#[test]
fn a_rule_may_be_reached_by_another_of_its_paths_but_not_past_its_sources() {
    let rule = |admin: &str, rest: &str| {
        format!("{{matches: [{{path: {{value: /api}}}}, {{path: {{value: /admin}}, {admin}}}], {rest}}}")
    };
    let paths = ["/api/..%2Fadmin"];
    assert_eq!(refused(&at_edge(&rule("", &format!("{AUTH}, {TO_WEB}")), ""), &paths), [""; 0]);
    assert_eq!(refused(&at_edge(&rule("sourceCIDRs: [10.0.0.0/8]", TO_WEB), ""), &paths), paths);
}

#[test]
fn a_childs_guard_counts_for_the_paths_that_are_delegated_to_it() {
    let to = |name: &str| format!("{{group: nodeway.dev, kind: ExtendedHTTPRoute, name: {name}}}");
    let guard = format!("{AUTH}, {TO_WEB}");
    let rules = [under("/shop/admin", &guard), under("/other", &guard), format!("{{{TO_WEB}}}")].join(", ");
    let delegating = under("/shop", &format!("backendRefs: [{}]", to("shop")));
    let model = at_edge(&format!("{delegating}, {{{TO_WEB}}}"), &route("shop", &to("site"), &rules));
    let paths = ["//shop/admin", "/shop//admin", "/shop/admin//x", "//shop/cart", "//other"];
    assert_eq!(refused(&model, &paths), paths[..2]);
}

#[test]
fn a_report_shows_the_auth_server_the_rate_and_the_timeouts() {
    let filters = AUTH.replacen('[', "[{type: RateLimit, rateLimit: {requests: 5, per: 1m, by: SourceIP}}, ", 1);
    let model = at_edge(&format!("{{{filters}, timeouts: {{idle: 3s, responseHead: 2s}}, {TO_WEB}}}"), "");
    let text = ask(&model, &["-H", "X-User: root"], "http://shop.test/").unwrap().to_string();
    for wanted in [
        "ExternalAuth first asks default/web:80 over HTTP",
        "each router lets in 5 requests in 60s, 5 at once, for each source address",
        "Timeout for each try's response head: 2s",
        "Timeout for each pause: 3s",
    ] {
        assert!(text.contains(wanted), "{text}");
    }
    assert!(!text.contains("root"), "{text}");
}

#[test]
fn under_a_service_an_auth_server_is_not_asked_and_the_problem_is_named() {
    let model = model(&(service("web") + &route("web", WEB, &format!("{{{AUTH}, {TO_WEB}}}"))));
    let text = ask(&model, &[], "http://web/").unwrap().to_string();
    assert!(
        text.contains("The router answers 500") && text.contains("answers 500 under Service default/web"),
        "{text}"
    );
}

#[test]
fn a_report_shows_faults_and_answers_only_for_one_that_is_certain() {
    let text = |abort: &str| {
        let fault = format!("{{type: Fault, fault: {{delay: {{duration: 2s, percent: 7}}, abort: {{{abort}}}}}}}");
        let filters = format!("filters: [{{type: ConcurrencyLimit, concurrencyLimit: {{requests: 3}}}}, {fault}]");
        let model = at_edge(&format!("{{{filters}, retry: {{grpcCodes: [8]}}, {TO_WEB}}}"), "");
        ask(&model, &[], "http://shop.test/").unwrap().to_string()
    };
    let some = text("grpcCode: 14, fraction: {numerator: 999, denominator: 1000}");
    for wanted in
        ["3 requests open", "7% of the requests by 2s", "99.9% of the requests with gRPC status 14", "or gRPC status 8"]
    {
        assert!(some.contains(wanted), "{some}");
    }
    assert!(text("statusCode: 418").contains("The router answers 418"));
}
