//! HTTPProxy.

use super::*;

fn proxy(name: &str, spec: &str) -> String {
    let host = if name == "root" { "virtualhost: {fqdn: app.test}, " } else { "" };
    object("projectcontour.io/v1", "HTTPProxy", name, &format!("{{{host}{spec}}}"))
}

fn routes(routes: &[(&str, &str)]) -> String {
    let route = |(conditions, to): &(&str, &str)| {
        format!("{{conditions: [{conditions}], services: [{{name: {to}, port: 80}}]}}, ")
    };
    format!("routes: [{}]", routes.iter().map(route).collect::<String>())
}

#[test]
fn conditions_hold_as_they_do_in_envoy() {
    let cases: [(&str, &[&str], &[&str]); 9] = [
        ("exact: 1.10", &["x: 1.10"], &["x: 1.1"]),
        ("exact: One, ignoreCase: true", &["x: oNE"], &["x: ones"]),
        ("contains: rom", &["x: Chrome"], &["x: CHROME"]),
        ("notcontains: rom", &["x: Safari"], &[]),
        ("notexact: one", &["x: two"], &[]),
        ("notexact: one, treatMissingAsEmpty: true", &[], &["x: one"]),
        ("present: true", &["x;"], &[]),
        ("notpresent: true", &[], &["x: 1"]),
        ("regex: 'v[0-9]'", &["x: v1"], &["x: v12"]),
    ];
    for (test, hit, miss) in cases {
        imported(&[proxy("root", &routes(&[("", "a"), (&format!("{{header: {{name: x, {test}}}}}"), "b")]))])
            .reports(&[])
            .routes(&[("app.test/", hit, "b"), ("app.test/", miss, "a")]);
    }
}

#[test]
fn the_path_decides_before_the_number_of_conditions() {
    let listed = routes(&[
        ("{prefix: /app}, {header: {name: x, present: true}}", "a"),
        ("{prefix: /app/v2}", "b"),
        ("{regex: '/app/v[0-9]/id'}", "c"),
        ("{exact: /app/v2/id}", "d"),
        ("{prefix: /app}, {header: {name: ':method', exact: POST}}", "e"),
        ("{prefix: /app}, {queryParameter: {name: q, suffix: z}}", "f"),
    ]);
    imported(&[proxy("root", &listed)]).reports(&[]).routes(&[
        ("app.test/apple?q=z", &["x: 1"], "a"),
        ("app.test/app/v2", &["x: 1"], "b"),
        ("app.test/app/v3/id", &["x: 1"], "c"),
        ("app.test/app/v2/id", &["x: 1"], "d"),
        ("POST app.test/app", &["x: 1"], "e"),
        ("app.test/app?q=xyz", &[], "f"),
        ("app.test/app", &[], "404"),
    ]);
}

#[test]
fn an_include_adds_its_conditions_and_a_miss_falls_back_to_the_parent() {
    let include =
        "includes: [{name: blog, namespace: team, conditions: [{prefix: /blog/}, {header: {name: x, regex: 'a|b'}}]}]";
    let child = routes(&[("{prefix: /posts}", "b"), ("{prefix: /new}, {header: {name: X, exact: b}}", "c")]);
    imported(&[proxy("root", &format!("{include}, {}", routes(&[("", "a")]))), proxy("team/blog", &child)])
        .reports(&[])
        .routes(&[
            ("app.test/blog/posts/1", &["x: a"], "team/b"),
            ("app.test/blog/posts/1", &[], "a"),
            ("app.test/posts", &["x: a"], "a"),
            ("app.test/blog/new", &["x: b"], "team/c"),
            ("app.test/blog/new", &["x: a"], "a"),
        ]);
}

#[test]
fn a_missing_or_circular_include_fails_only_its_own_path() {
    let includes = "includes: [{name: gone, conditions: [{prefix: /gone}]}, {name: loop, conditions: [{prefix: /l}]}]";
    let circle = format!("includes: [{{name: loop}}], {}", routes(&[("", "b")]));
    imported(&[proxy("root", &format!("{includes}, {}", routes(&[("", "a")]))), proxy("loop", &circle)])
        .reports(&[&["no HTTPProxy default/gone"], &["answers 500"], &["includes itself"]])
        .routes(&[("app.test/gone", &[], "500"), ("app.test/l", &[], "b"), ("app.test/", &[], "a")]);
}

#[test]
fn includes_that_multiply_are_bounded() {
    let level = |name: &str, next: usize| proxy(name, &format!("includes: [{{name: p{next}}}, {{name: p{next}}}]"));
    let levels: Vec<_> = (0..30).map(|at| level(&format!("p{at}"), at + 1)).chain([level("root", 0)]).collect();
    assert!(imported(&levels).notes.iter().any(|note| note.contains("not followed")));
}

#[test]
fn weights_rewrites_and_mirrors_carry_over() {
    let spec = "routes: [
      {services: [{name: a, port: 80}, {name: b, port: 80}], timeoutPolicy: {response: 5s}},
      {conditions: [{prefix: /w}], services: [{name: a, port: 80, weight: 1}, {name: b, port: 80, weight: 3},
        {name: c, port: 80}, {name: d, port: 80, mirror: true}]},
      {conditions: [{prefix: /office}], services: [{name: a, port: 80}], ipAllowPolicy: [{cidr: 10.0.0.0/8}]},
      {conditions: [{prefix: /v1}], services: [{name: e, port: 80}], loadBalancerPolicy: {strategy: Cookie},
        pathRewritePolicy: {replacePrefix: [{replacement: /x}, {prefix: /v1, replacement: /api}]}}]";
    imported(&[proxy("root", spec)])
        .reports(&[&["ACCESS CONTROL", "routes[2].ipAllowPolicy"], &["whole segments"]])
        .writes(&["RequestMirror", "response: 5s", "SessionPolicy"])
        .routes(&[
            ("app.test/", &[], "a=50 b=50"),
            ("app.test/w", &[], "a=25 b=75"),
            ("app.test/office", &[], "500"),
            ("app.test/v1/x", &[], "e /api/x"),
        ]);
}

#[test]
fn a_condition_that_is_not_understood_never_widens_its_route() {
    for condition in [
        "{header: {name: x, startsWith: a}}",
        "{cookie: {name: x}}",
        "{prefix: [/x]}",
        "{header: {name: ':scheme', exact: https}}",
    ] {
        let outcome = imported(&[proxy("root", &routes(&[("", "a"), (condition, "b")]))]);
        outcome.routes(&[("app.test/x", &["x: a"], "a")]);
        assert!(outcome.notes.iter().any(|note| note.contains("is dropped")), "{:?}", outcome.notes);
    }
}

#[test]
fn a_route_may_answer_itself_or_stay_on_plain_http() {
    let spec = "{virtualhost: {fqdn: app.test, tls: {secretName: app-tls}}, routes: [{services: [{name: a, port: 80}]},
        {conditions: [{prefix: /hook}], permitInsecure: true, services: [{name: b, port: 80}]},
        {conditions: [{prefix: /gone}], directResponsePolicy: {statusCode: 410, body: gone}}]}";
    with_gateway(&[object("projectcontour.io/v1", "HTTPProxy", "root", spec), secret("default")]).reports(&[]).routes(
        &[
            ("app.test/", &[], "301 https://app.test/"),
            ("app.test/hook", &[], "b"),
            ("https://app.test/gone", &[], "410"),
        ],
    );
}
