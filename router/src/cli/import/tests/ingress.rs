//! Ingress with ingress-nginx's annotations.

use super::*;

#[test]
fn a_canary_is_chosen_by_header_then_cookie_then_weight() {
    let ways = [("canary-by-header", "x-try"), ("canary-by-cookie", "try"), ("canary-weight", "20")];
    imported(&[canary("b", &ways), main_ingress(&[])]).reports(&[]).routes(&[
        ("app.test/", &["x-try: always", "cookie: try=never"], "b"),
        ("app.test/", &["x-try: never", "cookie: try=always"], "a"),
        ("app.test/", &["x-try: maybe", "cookie: try=always"], "b"),
        ("app.test/", &["cookie: try=never"], "a"),
        ("app.test/", &["x-try: Always"], "a=80 b=20"),
        ("other.test/", &["x-try: always"], "404"),
    ]);
}

#[test]
fn a_header_value_replaces_always_never_and_the_pattern() {
    let value = [("canary-by-header", "v"), ("canary-by-header-value", "007"), ("canary-by-header-pattern", "x")];
    let weight = [("canary-weight", "5"), ("canary-weight-total", "1000")];
    imported(&[main_ingress(&[]), canary("b", &[&value[..], &weight].concat())])
        .is_plain()
        .reports(&[&["canary-by-header-pattern", "not carried over"]])
        .routes(&[
            ("app.test/", &["v: 007"], "b"),
            ("app.test/", &["v: x"], "a=99.5 b=0.5"),
            ("app.test/", &["v: always"], "a=99.5 b=0.5"),
            ("app.test/", &["v: never"], "a=99.5 b=0.5"),
        ]);
}

#[test]
fn a_header_pattern_is_searched_for() {
    for (pattern, hit, miss) in
        [("eu-", "an-eu-1", "us"), ("^eu", "eu-1", "neu"), ("eu$", "neu", "eu-1"), ("^a|b$", "xb", "ba")]
    {
        imported(&[
            main_ingress(&[]),
            canary("b", &[("canary-by-header", "v"), ("canary-by-header-pattern", pattern)]),
        ])
        .routes(&[("app.test/", &[&format!("v: {hit}")], "b"), ("app.test/", &[&format!("v: {miss}")], "a")]);
    }
}

#[test]
fn a_pattern_that_cannot_be_kept_drops_its_rule_and_says_where_requests_go() {
    for pattern in ["^(?!old)", "o++ld", r"\<old", "[a-z&&o]"] {
        imported(&[
            main_ingress(&[]),
            canary("b", &[("canary-by-header", "v"), ("canary-by-header-pattern", pattern)]),
        ])
        .reports(&[&["in.yaml:9: ", "Ingress default/to-b", "canary-by-header-pattern", "now go to a:80"]])
        .routes(&[("app.test/", &["v: old"], "a")]);
    }
}

#[test]
fn a_weight_is_out_of_at_least_100_and_may_be_all() {
    for (weight, total, expected) in [("5", "10", "a=95 b=5"), ("150", "100", "b"), ("0", "100", "a")] {
        imported(&[main_ingress(&[]), canary("b", &[("canary-weight", weight), ("canary-weight-total", total)])])
            .routes(&[("app.test/", &[], expected)]);
    }
}

#[test]
fn a_canary_takes_only_its_own_path_and_needs_a_main_ingress() {
    let main = ingress("main", &[], &[("Prefix", "/", "a"), ("Prefix", "/api", "c")]);
    let stray = ingress("stray", &[("canary", "true")], &[("Prefix", "/new", "d")]);
    imported(&[main, canary("b", &[("canary-by-header", "v")]), canary("e", &[]), stray])
        .reports(&[&["default/stray", "no main Ingress"], &["default/to-e", "one canary"]])
        .routes(&[
            ("app.test/api", &["v: always"], "c"),
            ("app.test/x", &["v: always"], "b"),
            ("app.test/new", &[], "a"),
        ]);
}

#[test]
fn paths_match_by_whole_segments_and_the_oldest_ingress_keeps_one() {
    let paths = [("Prefix", "/app", "a"), ("Exact", "/app", "b"), ("ImplementationSpecific", "/app/x", "c")];
    let older =
        ingress("older", &[], &paths).replace("metadata: {", "metadata: {creationTimestamp: 2020-01-01T00:00:00Z, ");
    imported(&[ingress("newer", &[], &[("Prefix", "/app", "d")]), older])
        .is_plain()
        .reports(&[&["default/newer", "default/older has this host and path first"]])
        .routes(&[
            ("app.test/app", &[], "b"),
            ("app.test/app/", &[], "a"),
            ("app.test/app/x/y", &[], "c"),
            ("app.test/app/xy", &[], "a"),
            ("app.test/apple", &[], "404"),
        ]);
}

#[test]
fn use_regex_makes_every_path_of_the_host_a_pattern_and_the_longest_wins() {
    let patterns = ingress("patterns", &[("use-regex", "true")], &[("ImplementationSpecific", "/v[0-9]+", "b")]);
    let plain = ingress("plain", &[], &[("Prefix", "/", "a"), ("Exact", "/v1/accounts", "c"), ("Prefix", "/v2", "d")]);
    imported(&[patterns, plain]).reports(&[]).routes(&[
        ("app.test/V7/x", &[], "b"),
        ("app.test/v1/accounts-old", &[], "c"),
        ("app.test/v2", &[], "b"),
        ("app.test/x/v1", &[], "a"),
    ]);
}

#[test]
fn rewrites_and_redirects_carry_over_where_a_filter_can_do_them() {
    imported(&[
        ingress("strip", &[("rewrite-target", "/$2")], &[("ImplementationSpecific", "/api(/|$)(.*)", "a")]),
        ingress("fixed", &[("rewrite-target", "/up"), ("app-root", "/home")], &[("Prefix", "/ping", "b")]),
        ingress("swap", &[("rewrite-target", "/$2/$1")], &[("ImplementationSpecific", "/s/(.)/(.)", "c")]),
        ingress("query", &[("rewrite-target", "/find?q=$1")], &[("ImplementationSpecific", "/q/(.*)", "c")]),
        ingress("moved", &[("permanent-redirect", "https://new.test$request_uri")], &[("Prefix", "/old", "d")]),
    ])
    .reports(&[&["default/query", "rewrite-target", "unchanged"]])
    .routes(&[
        ("app.test/api/x?q", &[], "a /x?q"),
        ("app.test/api", &[], "a /"),
        ("app.test/s/1/2/3", &[], "c /2/1"),
        ("app.test/ping/x", &[], "b /up"),
        ("app.test/", &[], "302 http://app.test/home"),
        ("app.test/old/x", &[], "301 https://new.test/old/x"),
    ]);
}

#[test]
fn a_host_keeps_its_requests_from_wildcards_and_default_backends() {
    let default = |name, rules| {
        let spec = format!("{{defaultBackend: {{service: {{name: {name}, port: {{name: web}}}}}}, rules: [{rules}]}}");
        object("networking.k8s.io/v1", "Ingress", name, &spec)
    };
    let wildcard = ingress("any", &[], &[("Prefix", "/w", "b")]).replace("app.test", "'*.test'");
    imported(&[
        ingress("main", &[], &[("Prefix", "/x", "a")]),
        wildcard,
        default("c", ""),
        default("d", "{host: own.test}"),
    ])
    .reports(&[])
    .routes(&[
        ("app.test/x", &[], "a"),
        ("app.test/w", &[], "404"),
        ("one.test/w", &[], "b"),
        ("one.test/y", &[], "404"),
        ("two.labels.test/w", &[], "c"),
        ("own.test/w", &[], "d"),
        ("elsewhere.example/", &[], "c"),
    ]);
}

#[test]
fn a_port_that_cannot_be_found_keeps_its_path_from_other_backends() {
    let admin = ingress("admin", &[], &[("Prefix", "/admin", "b")]).replace("number: 80", "name: private");
    imported(&[main_ingress(&[]), admin])
        .reports(&[&["port.name", "\"private\" of Service default/b"], &["answers 500"]])
        .routes(&[("app.test/admin", &[], "500"), ("app.test/", &[], "a")]);
}

#[test]
fn affinity_becomes_a_session_policy() {
    let cookie = [
        ("affinity", "cookie"),
        ("session-cookie-name", "route"),
        ("session-cookie-max-age", "172830"),
        ("session-cookie-samesite", "strict"),
    ];
    let cases: [(&[_], &[_]); 4] = [
        (&cookie, &["name: route", "absoluteTimeout: 48h30s", "sameSite: Strict", "lifetimeType: Permanent"]),
        (&[("affinity", "cookie")], &["name: INGRESSCOOKIE"]),
        (&[("upstream-hash-by", "$http_x_user")], &["by: Header", "name: x-user"]),
        (&[("upstream-hash-by", "$binary_remote_addr")], &["by: SourceIP"]),
    ];
    for (annotations, parts) in cases {
        let outcome = imported(&[main_ingress(annotations)]);
        assert!(!outcome.is_plain().reports(&[]).writes(parts).report("app.test/", &[])["session"].is_null());
    }
    imported(&[main_ingress(&[("upstream-hash-by", "$request_id")])]).reports(&[&["upstream-hash-by"]]);
}
