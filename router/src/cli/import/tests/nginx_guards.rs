//! ingress-nginx's allow-lists, authentication and rate limits, and what happens where one cannot be carried over.

use super::*;

const AUTH_URL: (&str, &str) = ("auth-url", "http://c.team.svc.cluster.local/check?for=$host");

#[test]
fn lists_of_addresses_keep_others_out_of_a_path_and_its_canary() {
    // The requests come from 10.1.2.3.
    for (lists, expected) in [
        (&[("whitelist-source-range", "192.0.2.1, 10.0.0.0/8")][..], ["a", "b"]),
        (&[("allowlist-source-range", "10.2.0.0/16")], ["403"; 2]),
        (&[("denylist-source-range", "10.2.0.0/16")], ["a", "b"]),
        (&[("denylist-source-range", "10.1.2.3"), ("allowlist-source-range", "10.0.0.0/8")], ["403"; 2]),
        (&[("whitelist-source-range", "office")], ["500"; 2]),
    ] {
        let canary = canary("b", &[("canary-by-header", "v")]).replace("path: '/'", "path: '/admin'");
        imported(&[
            ingress("admin", lists, &[("Prefix", "/admin", "a")]),
            canary,
            ingress("rest", &[], &[("Prefix", "/", "c")]),
        ])
        .routes(&[
            ("app.test/admin", &[], expected[0]),
            ("app.test/admin", &["v: always"], expected[1]),
            ("app.test/", &[], "c"),
        ]);
    }
}

#[test]
fn an_access_control_of_any_vendor_closes_its_rules_unless_it_is_dropped_on_purpose() {
    for (annotation, rest) in [
        ("nginx.ingress.kubernetes.io/auth-url: x", "a"),
        ("nginx.ingress.kubernetes.io/configuration-snippet: 'add_header a b; deny all;'", "a"),
        ("nginx.ingress.kubernetes.io/auth-tls-secret: x", "500"),
        ("ingress.kubernetes.io/whitelist-source-range: 10.0.0.0/8", "a"),
        ("alb.ingress.kubernetes.io/inbound-cidrs: 10.0.0.0/8", "a"),
        ("alb.ingress.kubernetes.io/scheme: internal", "a"),
        ("konghq.com/plugins: key-auth", "a"),
        ("traefik.ingress.kubernetes.io/router.middlewares: login", "a"),
        ("k8s.apisix.apache.org/http-allow-methods: GET", "a"),
    ] {
        let admin = ingress("admin", &[], &[("Prefix", "/admin", "b")])
            .replace("annotations: {", &format!("annotations: {{{annotation}"));
        let manifests = [admin, main_ingress(&[])];
        imported(&manifests)
            .reports(&[&["ACCESS CONTROL: ", "answer 500"]])
            .writes(&["# in.yaml:4: WARNING"])
            .routes(&[("app.test/admin", &[], "500"), ("app.test/", &[], rest)]);
        imported_with(&Options { drop_access_controls: true, ..options() }, &manifests)
            .reports(&[&["ACCESS CONTROL LOST", "let through"]])
            .routes(&[("app.test/admin", &[], "b")]);
    }
}

#[test]
fn a_guarded_path_that_cannot_be_expressed_does_not_fall_to_an_open_one() {
    let guarded = ingress("admin", &[("auth-url", "x"), ("use-regex", "true")], &[("Prefix", "/(?!public)", "a")]);
    imported(&[guarded, main_ingress(&[])]).routes(&[("app.test/admin", &[], "500")]);
}

#[test]
fn no_spelling_gets_around_an_allow_list() {
    let admin = ingress("admin", &[("allowlist-source-range", "192.0.2.0/24")], &[("Prefix", "/a@b", "b")]);
    imported(&[main_ingress(&[]), admin]).reports(&[]).routes(&[
        ("app.test//a@b", &[], "403"),
        ("app.test/a%40b%2Fx", &[], "403"),
        ("app.test/x%2F..%2Fa@b", &[], "403"),
        ("app.test/a%40b;x", &[], "400"),
        ("app.test/a@b/..%2Fx", &[], "400"),
        ("app.test/x//y", &[], "a"),
    ]);
}

#[test]
fn an_auth_url_becomes_a_subrequest_to_its_service() {
    let annotations = [AUTH_URL, ("auth-signin", "https://$host/start"), ("auth-response-headers", "X-User, X-Team")];
    imported(&[main_ingress(&annotations)]).reports(&[]).writes(&[
        "name: c\n          namespace: team\n          port: 80",
        "target: /check?for=$host",
        "host: c.team.svc.cluster.local",
        "https://$host/start?rd=$scheme://$http_host$escaped_request_uri",
        "- X-Team",
        "name: c.from.default",
    ]);
}

#[test]
fn an_auth_url_on_a_host_of_the_input_leads_to_that_paths_service() {
    let site = main_ingress(&[("auth-url", "https://$host/oauth2/auth")]);
    let outcome = imported(&[site.clone(), ingress("proxy", &[], &[("Prefix", "/oauth2", "d")])]);
    outcome.reports(&[]).writes(&["backendRef:\n          name: d", "target: /oauth2/auth"]);
    imported(&[site]).reports(&[&["ACCESS CONTROL", "must be a Service"]]).routes(&[("app.test/", &[], "500")]);
}

#[test]
fn authentication_that_cannot_be_written_or_matched_refuses() {
    let unknown_variable = main_ingress(&[("auth-url", "http://c.team.svc/$cookie_x")]);
    let unknown_pattern = ingress("admin", &[AUTH_URL, ("use-regex", "true")], &[("Prefix", "/(?!public)", "b")]);
    for manifests in [&[unknown_variable][..], &[unknown_pattern, main_ingress(&[])]] {
        imported(manifests).routes(&[("app.test/admin", &[], "500")]);
    }
}

#[test]
fn with_satisfy_any_listed_addresses_skip_authentication() {
    let annotations = [AUTH_URL, ("satisfy", "any"), ("allowlist-source-range", "10.0.0.0/8")];
    let outcome = imported(&[main_ingress(&annotations)]);
    let (listed, others) = outcome.reports(&[]).yaml.split_once("backendRefs").unwrap();
    assert!(listed.contains("10.0.0.0/8") && !listed.contains("ExternalAuth"), "{listed}");
    assert!(others.contains("ExternalAuth") && !others.contains("DirectResponse"), "{others}");
}

#[test]
fn rates_get_nginxs_burst_and_spare_listed_addresses() {
    let annotations = [("limit-rps", "10"), ("limit-rpm", "100"), ("limit-whitelist", "10.0.0.0/8")];
    let outcome = imported(&[main_ingress(&annotations)]);
    let (listed, others) = outcome.reports(&[]).yaml.split_once("backendRefs").unwrap();
    assert!(listed.contains("10.0.0.0/8") && !listed.contains("RateLimit"), "{listed}");
    assert!(["burst: 51", "burst: 501", "statusCode: 503"].iter().all(|part| others.contains(part)), "{others}");
}

#[test]
fn open_requests_are_limited_and_a_lost_bandwidth_limit_is_a_warning() {
    let outcome = imported(&[main_ingress(&[("limit-connections", "7"), ("limit-whitelist", "10.0.0.0/8")])]);
    let (listed, others) = outcome.reports(&[]).yaml.split_once("backendRefs").unwrap();
    assert!(listed.contains("10.0.0.0/8") && !listed.contains("ConcurrencyLimit"), "{listed}");
    assert!(others.contains("ConcurrencyLimit") && others.contains("requests: 7"), "{others}");

    imported(&[main_ingress(&[("limit-rate", "100"), ("limit-rate-after", "1")])])
        .reports(&[&["limit-rate", "full speed"]]);
    imported(&[main_ingress(&[("limit-rate", "100"), ("proxy-buffering", "off")])]).reports(&[]).mentions(&["is off"]);
    imported(&[main_ingress(&[("limit-rate", "0"), ("limit-connections", "0")])]).reports(&[]);
}
