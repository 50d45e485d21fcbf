//! ApisixRoute.

use super::*;

/// Each rule as its `match`, its other fields, and its Service.
fn route(rules: &[(&str, &str, &str)]) -> String {
    let rule = |(conditions, rest, to): &(&str, &str, &str)| {
        format!("{{name: r, match: {{{conditions}}}, backends: [{{serviceName: {to}, servicePort: web}}], {rest}}}, ")
    };
    object(
        "apisix.apache.org/v2",
        "ApisixRoute",
        "app",
        &format!("{{http: [{}]}}", rules.iter().map(rule).collect::<String>()),
    )
}

fn when(exprs: &str) -> Outcome {
    imported(&[route(&[("paths: ['/*']", "", "a"), (&format!("paths: ['/*'], exprs: [{exprs}]"), "priority: 1", "b")])])
}

#[test]
fn every_operator_holds_for_the_same_values() {
    let cases: [(&str, &[&str], &[&str]); 12] = [
        ("Equal, value: no", &["v=no"], &["v=No", ""]),
        ("NotEqual, value: a", &["v=b", ""], &["v=a"]),
        ("In, set: [a, 007]", &["v=a", "v=007"], &["v=7", ""]),
        ("NotIn, set: [a, b]", &["v=c", ""], &["v=b"]),
        ("GreaterThan, value: 18", &["v=19"], &["v=18", "v=x", ""]),
        ("GreaterThanEqual, value: 18", &["v=18", "v=18.5"], &["v=17", "v=x", ""]),
        ("LessThan, value: 18", &["v=-1"], &["v=18", ""]),
        ("LessThanEqual, value: 18", &["v=18.0"], &["v=19", "v=x", ""]),
        ("RegexMatch, value: 'b+c'", &["v=abbcd"], &["v=BC", ""]),
        ("RegexNotMatch, value: '^a'", &["v=ba", ""], &["v=ab"]),
        ("RegexMatchCaseInsensitive, value: bc", &["v=aBC"], &["v=cb"]),
        ("RegexNotMatchCaseInsensitive, value: bc", &["v=cb"], &["v=aBC"]),
    ];
    for (test, hits, misses) in cases {
        let outcome = when(&format!("{{subject: {{scope: Query, name: v}}, op: {test}}}"));
        for (queries, service) in [(hits, "b"), (misses, "a")] {
            for query in queries {
                outcome.reports(&[]).routes(&[(&format!("app.test/?z&{query}"), &[], service)]);
            }
        }
    }
}

#[test]
fn priority_orders_only_the_rules_of_one_path() {
    let header = "exprs: [{subject: {scope: Header, name: x}, op: Equal, value: 1}]";
    imported(&[route(&[
        ("paths: ['/*']", "priority: 9", "a"),
        (&format!("paths: ['/api*'], {header}"), "priority: 1", "b"),
        ("paths: ['/api*'], methods: [PUT, POST]", "", "c"),
        ("paths: ['/api/v2/*', /api]", "priority: -5", "d"),
        ("paths: ['/lan'], remoteAddrs: [10.0.0.0/8]", "", "e"),
        ("paths: ['/only'], hosts: ['*.test']", "", "f"),
    ])])
    .reports(&[])
    .routes(&[
        ("POST app.test/apis", &["x: 1"], "b"),
        ("POST app.test/apis", &[], "c"),
        ("app.test/apis", &[], "a"),
        ("app.test/api", &["x: 1"], "d"),
        ("app.test/api/v2/x", &["x: 1"], "d"),
        ("app.test/api/v2", &[], "a"),
        ("app.test/lan", &[], "e"),
        ("two.labels.test/only", &[], "f"),
    ]);
}

#[test]
fn paths_and_variables_can_be_subjects() {
    when("{subject: {scope: Path}, op: RegexMatch, value: '[.]png$'}, {subject: {scope: Variable, name: cookie_k}, op: Equal, value: 1}")
        .reports(&[])
        .routes(&[("app.test/x.png", &["cookie: k=1"], "b"), ("app.test/x.png", &[], "a"), ("app.test/x", &["cookie: k=1"], "a")]);
}

#[test]
fn an_expression_that_cannot_be_kept_drops_its_rule() {
    for expression in [
        "{subject: {scope: Body, name: user}, op: Equal, value: x}",
        "{subject: {scope: Variable, name: server_port}, op: Equal, value: 80}",
        "{subject: {scope: Query, name: v}, op: Has, value: x}",
        "{subject: {scope: Query, name: v}, op: GreaterThan, value: many}",
        "{subject: {scope: Query}, op: Equal, value: x}",
        "{subject: {scope: Path}, op: NotEqual, value: /x}",
    ] {
        when(expression).reports(&[&["spec.http[1]", "led to b:80 is dropped", "now go to a:80"]]).routes(&[(
            "app.test/",
            &[],
            "a",
        )]);
    }
}

#[test]
fn a_backend_without_a_weight_has_100() {
    let split =
        route(&[("paths: ['/*']", "", "a")]).replace("web}", "web}, {serviceName: b, servicePort: 80, weight: 25}");
    imported(&[split]).is_plain().reports(&[]).routes(&[("app.test/", &[], "a=80 b=20")]);
}

#[test]
fn plugins_are_rewrites_or_are_named() {
    let plugins = "plugins: [{name: gzip}, {name: key-auth, enable: false},
        {name: proxy-rewrite, config: {regex_uri: ['^/api/(.*)', '/v2/$1']}}]";
    imported(&[route(&[("paths: ['/api/*']", plugins, "a")])])
        .reports(&[&[": warning: ", "gzip"], &["also takes /api"]])
        .routes(&[("app.test/api/x", &[], "a /v2/x")]);
    let guards = "authentication: {enable: true, type: keyAuth}, plugins: [{name: ip-restriction, enable: true}]";
    imported(&[route(&[("paths: ['/api/*']", guards, "a")])])
        .reports(&[&["ACCESS CONTROL", "authentication"], &["ACCESS CONTROL", "ip-restriction"]])
        .routes(&[("app.test/api/x", &[], "500")]);
}

#[test]
fn a_prefix_rewrite_for_several_methods_needs_the_extended_kind() {
    let rewrite = "plugins: [{name: proxy-rewrite, config: {regex_uri: ['^/api/(.*)', '/$1']}}]";
    imported(&[route(&[("paths: ['/api/*'], methods: [GET]", rewrite, "a")])]).is_plain();
    let manifests = [route(&[("paths: ['/api/*'], methods: [GET, PUT]", rewrite, "a")])];
    imported_with(&Options { portable: true, ..options() }, &manifests)
        .writes(&["kind: ExtendedHTTPRoute"])
        .routes(&[("PUT app.test/api/x", &[], "a /x"), ("POST app.test/api/x", &[], "404")]);
}
