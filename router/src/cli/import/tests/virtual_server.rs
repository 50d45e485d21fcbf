//! VirtualServer and VirtualServerRoute.

use super::*;

/// With an upstream for each Service that the routes pass to.
fn nginx(kind: &str, name: &str, field: &str, routes: &str) -> String {
    let used = |name: &char| ["pass", "upstream"].iter().any(|key| routes.contains(&format!("{key}: {name}")));
    let upstream = |name| format!("{{name: {name}, service: {name}, port: 80}}, ");
    let upstreams: String = ('a'..='e').filter(used).map(upstream).collect();
    object(
        "k8s.nginx.org/v1",
        kind,
        name,
        &format!("{{host: app.test, upstreams: [{upstreams}], {field}: [{routes}]}}"),
    )
}

pub fn server(routes: &str) -> String {
    nginx("VirtualServer", "app", "routes", routes)
}

fn when(condition: &str) -> Outcome {
    let matches = format!("[{{conditions: [{condition}], action: {{pass: b}}}}]");
    imported(&[server(&format!("{{path: /, matches: {matches}, action: {{pass: a}}}}"))])
}

#[test]
fn locations_are_tried_in_nginxs_order() {
    imported(&[server(
        r"{path: /tea, action: {pass: a}}, {path: /tea/green/, action: {pass: b}},
          {path: '~* \.jpg$', action: {pass: c}}, {path: '~ ^/tea/green/.*jpg', action: {pass: a}},
          {path: '=/tea/x.jpg', action: {pass: d}}, {path: '^~/static/', action: {pass: e}}",
    )])
    .is_plain()
    .reports(&[])
    .routes(&[
        ("app.test/teapot", &[], "a"),
        ("app.test/tea/green", &[], "a"),
        ("app.test/tea/green/x", &[], "b"),
        ("app.test/tea/green/x.JPG", &[], "c"),
        ("app.test/tea/green/x.jpg", &[], "c"),
        ("app.test/tea/x.jpg", &[], "d"),
        ("app.test/static/x.jpg", &[], "e"),
        ("app.test/coffee", &[], "404"),
    ]);
}

#[test]
fn the_first_match_wins_however_few_its_conditions() {
    imported(&[server(
        "{path: /, action: {pass: a}, matches: [
           {conditions: [{argument: v, value: 2}], splits: [{weight: 70, action: {pass: b}}, {weight: 30, action: {pass: c}}]},
           {conditions: [{header: x, value: 1}, {cookie: k, value: 1}], action: {pass: d}}]},
         {path: /other, action: {pass: e}}",
    )])
    .reports(&[])
    .routes(&[
        ("app.test/?v=2", &["x: 1", "cookie: k=1"], "b=70 c=30"),
        ("app.test/", &["x: 1", "cookie: k=1"], "d"),
        ("app.test/", &["x: 1"], "a"),
        ("app.test/other?v=2", &[], "e"),
    ]);
}

#[test]
fn values_are_read_as_a_map_reads_them() {
    let cases: [(&str, &[&str], &[&str]); 6] = [
        ("john", &["x: JOHN"], &["x: johnny"]),
        ("'!john'", &[], &["x: John"]),
        ("'~^yes'", &["x: yes please"], &["x: YES"]),
        ("'!~*no$'", &["x: not"], &["x: oh NO"]),
        ("''", &[], &["x: 1"]),
        ("'!'", &["x: 1"], &["x;"]),
    ];
    for (value, hit, miss) in cases {
        when(&format!("{{header: x, value: {value}}}")).routes(&[("app.test/", hit, "b"), ("app.test/", miss, "a")]);
    }
}

#[test]
fn a_variable_is_a_method_an_address_or_the_end_of_its_rule() {
    when("{variable: $request_method, value: post}").routes(&[("POST app.test/", &[], "b"), ("app.test/", &[], "a")]);
    when("{variable: $remote_addr, value: 10.1.2.3}").routes(&[("app.test/", &[], "b")]);
    when("{variable: $remote_addr, value: 10.1.2.4}").routes(&[("app.test/", &[], "a")]);
    for condition in ["{variable: $scheme, value: https}", "{header: x, value: '~a'}", "{heder: y, value: 1}"] {
        when(&format!("{{header: x, value: '~1'}}, {condition}"))
            .reports(&[&["spec.routes[0].matches[0]", "now go to a:80"]])
            .routes(&[("app.test/", &["x: 1"], "a")]);
    }
}

#[test]
fn a_route_in_another_namespace_takes_only_its_part() {
    let child = nginx(
        "VirtualServerRoute",
        "team/tea",
        "subroutes",
        "{path: /tea/hot, action: {pass: b}}, {path: /x, action: {pass: b}}",
    );
    let orphan = nginx("VirtualServerRoute", "orphan", "subroutes", "{path: /orphan, action: {pass: c}}");
    imported(&[server("{path: /, action: {pass: a}}, {path: /tea, route: team/tea}"), child, orphan])
        .reports(&[&["team/tea", "subroutes[1]", "outside"], &["default/orphan", "no VirtualServer"]])
        .routes(&[("app.test/tea/hot", &[], "team/b"), ("app.test/x", &[], "a"), ("app.test/orphan", &[], "a")]);
}

#[test]
fn actions_rewrite_and_redirect_and_a_canned_answer_still_shields_its_path() {
    imported(&[server(
        "{path: /, action: {pass: a}}, {path: /tea, action: {proxy: {upstream: b, rewritePath: /leaves}}},
         {path: /old, action: {redirect: {url: '${scheme}://new.test/here', code: 308}}},
         {path: /admin, policies: [{name: sso}], action: {return: {code: 403, body: no}}},
         {path: /gone, action: {return: {code: 410, body: gone}}}",
    )])
    .reports(&[&["whole segments"], &["ACCESS CONTROL", "policies", "answer 500"]])
    .routes(&[
        ("app.test/tea/x", &[], "b /leaves/x"),
        ("app.test//tea/a%40b", &[], "b /leaves/a@b"),
        ("app.test/gone", &[], "410"),
        ("app.test/old?q", &[], "308 http://new.test/here"),
        ("app.test/admin", &[], "500"),
    ]);
}

#[test]
fn a_session_cookie_keeps_its_settings() {
    let cookie = "port: 80, sessionCookie: {enable: true, name: srv, path: /x, expires: 1d 30m, domain: .app.test}";
    imported(&[server("{path: /, action: {pass: a}}").replace("port: 80", cookie)]).reports(&[]).writes(&[
        "name: srv",
        "path: /x",
        "absoluteTimeout: 24h30m",
        "domain: .app.test",
        "httpOnly: false",
    ]);
}

#[test]
fn a_redirect_to_https_stays_without_a_secret_and_is_warned_of() {
    let redirecting = server("{path: /, action: {pass: a}}").replace("host:", "tls: {redirect: {enable: true}}, host:");
    with_gateway(&[redirecting]).reports(&[&["spec.tls", "no listener serves app.test"]]).routes(&[(
        "app.test/",
        &[],
        "301 https://app.test/",
    )]);
}
