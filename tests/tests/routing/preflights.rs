//! Which rule a CORS preflight takes, and what a page may then read.

use nodeway_tests::{Request, route, route_on};

use super::explain::explain;
use super::{answerer, every_way, rig_with};

/// A CORS filter that shows in a preflight's answer by its `maxAge`.
fn cors(max_age: u32) -> String {
    format!("{{type: CORS, cors: {{allowOrigins: ['https://a.test'], maxAge: {max_age}}}}}")
}

fn rule(matches: &str, filters: &str, service: &str) -> String {
    format!("- {{matches: [{{{matches}}}], filters: [{filters}], backendRefs: [{{name: {service}, port: 80}}]}}\n")
}

fn preflight(path: &str, method: &str, headers: &str) -> Request {
    Request::new("OPTIONS", path)
        .header("Origin", "https://a.test")
        .header("Access-Control-Request-Method", method)
        .header("Access-Control-Request-Headers", headers)
}

#[test]
fn a_preflight_takes_the_rule_of_the_request_that_it_announces() {
    let (rig, clients) = rig_with(&["app", "options", "secret"]);
    let redirect = "{type: RequestRedirect, requestRedirect: {hostname: b.test}}";
    let tenant =
        |name| rule(&format!("path: {{value: /a}}, headers: [{{name: x-tenant, value: {name}}}]"), &cors(3), "app");
    let parent = [
        rule("path: {value: /a}, method: PUT", &cors(1), "app"),
        rule("path: {value: /a}", &cors(2), "app"),
        // Enough of them for the table to index them by value.
        ["t1", "t2", "t3", "t4", "t5"].map(tenant).concat(),
        rule("path: {value: /a}, method: DELETE", "", "app"),
        rule("path: {value: /a}, headers: [{name: x-key, value: secret}]", "", "secret"),
        rule("path: {value: /absent}, headers: [{name: x-key, type: Present, invert: true}]", &cors(4), "app"),
        rule("path: {value: /own}, method: PUT", "", "app"),
        rule("path: {value: /own}, method: OPTIONS", "", "options"),
        rule("path: {value: /guarded}, headers: [{name: x-key, value: secret}]", "", "secret"),
        format!("- {{matches: [{{path: {{value: /moved}}}}], filters: [{redirect}, {}]}}\n", cors(6)),
        "- {matches: [{path: {value: /child}, method: PATCH}], \
            backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}]}\n"
            .to_owned(),
    ];
    let child = rule("headers: [{name: x-key, value: k}]", &cors(5), "app");
    let child = route_on("child", "[{group: nodeway.dev, kind: ExtendedHTTPRoute, name: web}]", &child);
    rig.start(&(route(&parent.concat()) + &child));
    for (path, method, headers, wanted) in [
        ("/a", "PUT", "x-tenant", "max-age 1"),
        ("/a", "GET", "x-other", "max-age 2"),
        ("/a", "GET", "x-other, X-Tenant", "max-age 3"),
        ("/a", "DELETE", "x-other", "app"),
        ("/a", "GET", "x-key", "404"),
        ("/a", "no method", "x-tenant", "max-age 2"),
        ("/absent", "GET", "x-other", "max-age 4"),
        ("/absent", "GET", "x-key", "404"),
        ("/child", "PATCH", "x-key", "max-age 5"),
        ("/child", "PATCH", "x-other", "404"),
        ("/child", "PUT", "x-key", "404"),
        ("/moved", "PUT", "x-other", "max-age 6"),
        ("/own", "PUT", "x-other", "options"),
        ("/guarded", "GET", "x-key", "404"),
    ] {
        for reply in every_way(&clients, preflight(path, method, headers)) {
            let got = reply.header("access-control-max-age").map_or(answerer(&reply), |age| format!("max-age {age}"));
            assert_eq!(got, wanted, "{method} {path} with {headers}");
        }
    }
    let args = ["-X", "OPTIONS", "-H", "Origin: https://a.test", "-H", "Access-Control-Request-Method: PUT"];
    let report = explain(&rig, &[&args[..], &["http://web:8000/a"]].concat());
    assert_eq!((&report["steps"][0]["winner"]["rule"], &report["outcome"]["status"]), (&0.into(), &204.into()));
}

#[test]
fn exposing_every_header_covers_the_session_and_later_filters() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&route(
        "
        - backendRefs: [{name: app, port: 80}]
          sessionPersistence: {type: Header, sessionName: x-pin}
          filters:
            - {type: CORS, cors: {allowOrigins: ['https://a.test'], allowCredentials: true, exposeHeaders: ['*']}}
            - {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: x-late, value: '1'}]}}",
    ));
    for (origin, is_allowed) in [("https://a.test", true), ("https://b.test", false)] {
        for reply in every_way(&clients, Request::get("/").header("Origin", origin)) {
            let exposed: Vec<_> = reply.header("access-control-expose-headers").unwrap_or("").split(", ").collect();
            assert_eq!(["x-pin", "x-late"].map(|name| exposed.contains(&name)), [is_allowed; 2], "{reply:?}");
        }
    }
}
