//! Routes that hand requests to other routes.

use std::collections::BTreeSet;

use nodeway_tests::{Request, control, eventually, route, route_on};

use super::{answerer, assert_answers, every_way, nodeway, rig_with};

/// A reference to the route `namespace/name`, as a parent or as a backend.
fn to(route: &str) -> String {
    let (namespace, name) = route.split_once('/').unwrap();
    format!("{{group: nodeway.dev, kind: ExtendedHTTPRoute, name: {name}, namespace: {namespace}}}")
}

fn child(name: &str, parents: &[&str], rules: &str) -> String {
    route_on(name, &format!("[{}]", parents.iter().map(|parent| to(parent)).collect::<Vec<_>>().join(", ")), rules)
}

fn rule(path: &str, backend: &str) -> String {
    format!("- {{matches: [{{path: {{value: {path}}}}}], backendRefs: [{backend}]}}\n")
}

const APP: &str = "{name: app, port: 80}";
const REST: &str = "- backendRefs: [{name: rest, port: 80}]\n";

#[test]
fn a_child_sees_only_what_it_was_handed_whatever_its_paths_hostnames_or_priority() {
    let (rig, clients) = rig_with(&["rest", "team/app"]);
    let grants = "[{path: {value: /team}}, {headers: [{name: h, value: a}]}, \
                  {cookies: [{name: c, value: a}]}, {queryParams: [{name: q, value: a}]}]";
    let parent = route(&format!("- {{matches: {grants}, backendRefs: [{}]}}\n{REST}", to("team/child")));
    let greedy = "[{path: {value: /}}, {path: {type: Exact, value: /admin}}]";
    let child =
        child("team/child", &["default/web"], &format!("- {{priority: 999, matches: {greedy}, backendRefs: [{APP}]}}"));
    rig.start(&format!("{parent}{child}  hostnames: [web]\n"));
    assert_answers(
        &clients,
        &[
            ("/team/x", &[], "app"),
            ("/", &["h: a"], "app"),
            ("/", &["cookie: c=a"], "app"),
            ("/?q=a", &[], "app"),
            ("/admin", &[], "rest"),
            ("/team/../admin", &[], "rest"),
            ("/team/%2e%2e/admin", &[], "rest"),
            ("/teams?q=b", &["h: b", "cookie: c=b"], "rest"),
        ],
    );
}

#[test]
fn child_paths_are_absolute_and_no_child_rule_is_404() {
    let (rig, clients) = rig_with(&["rest", "team/app"]);
    let child = child("team/child", &["default/web"], &(rule("/team/a", APP) + &rule("/b", APP)));
    rig.start(&(route(&(rule("/team", &to("team/child")) + REST)) + &child));
    assert_answers(&clients, &[("/team/a", &[], "app"), ("/team/b", &[], "404"), ("/b", &[], "rest")]);
}

#[test]
fn a_plain_httproute_can_be_a_child() {
    let (rig, clients) = rig_with(&["team/app"]);
    let plain = "{group: gateway.networking.k8s.io, kind: HTTPRoute, name: child, namespace: team}";
    let child = child("team/child", &["default/web"], &rule("/", APP))
        .replace("nodeway.dev/v1alpha1\nkind: ExtendedHTTPRoute", "gateway.networking.k8s.io/v1\nkind: HTTPRoute");
    rig.start(&(route(&(rule("/plain", plain) + &rule("/extended", &to("team/child")))) + &child));
    assert_answers(&clients, &[("/plain", &[], "app"), ("/extended", &[], "500")]);
}

#[test]
fn a_child_that_is_missing_unwilling_or_on_the_chain_is_500_and_other_rules_work() {
    let (rig, clients) = rig_with(&["rest", "team/app"]);
    let rules = ["missing", "unwilling", "looping"].map(|name| rule(&format!("/{name}"), &to(&format!("team/{name}"))));
    let parents =
        format!("[{{group: '', kind: Service, name: web, port: 80}}, {{name: edge}}, {}]", to("team/looping"));
    rig.start(
        &[
            route_on("web", &parents, &(rules.concat() + REST)),
            child("team/unwilling", &["default/other"], &rule("/", APP)),
            child("team/looping", &["default/web"], &(rule("/looping/back", &to("default/web")) + &rule("/", APP))),
        ]
        .concat(),
    );
    assert_answers(&clients, &["/missing", "/unwilling", "/looping/back"].map(|path| (path, &[][..], "500")));
    assert_answers(&clients, &[("/looping", &[], "app"), ("/", &[], "rest")]);

    let report = String::from_utf8(nodeway(["check".as_ref(), rig.config_dir().as_os_str()]).stderr).unwrap();
    for words in ["team/missing is not found", "team/unwilling does not consent", "already on the chain"] {
        assert!(report.contains(words), "{report}");
    }
}

#[test]
fn consent_is_given_and_withdrawn_while_running() {
    let (rig, clients) = rig_with(&["team/app"]);
    let parent = route(&rule("/", &to("team/child")));
    rig.start(&parent);
    for (consents_to, expected) in [("default/web", "app"), ("team/web", "500"), ("default/web", "app")] {
        rig.apply(&(parent.clone() + &child("team/child", &[consents_to], &rule("/", APP))));
        assert_answers(&clients, &[("/", &[], expected)]);
    }
    rig.apply(&parent);
    assert_answers(&clients, &[("/", &[], "500")]);
}

#[test]
fn children_may_delegate_on_eight_levels_deep() {
    let (rig, clients) = rig_with(&["team/app"]);
    let level = |n| if n == 0 { "default/web".to_owned() } else { format!("team/level-{n}") };
    let children = (1..=9).map(|n| {
        let deeper = if n < 9 { rule("/", &to(&level(n + 1))) } else { String::new() };
        child(&level(n), &[&level(n - 1)], &(rule(&format!("/{n}"), APP) + &deeper))
    });
    rig.start(&(route(&rule("/", &to(&level(1)))) + &children.collect::<String>()));
    assert_answers(&clients, &[("/1", &[], "app"), ("/8", &[], "app"), ("/9", &[], "500")]);
}

#[test]
fn parent_filters_run_first_and_the_child_matches_the_original_request() {
    let (rig, clients) = rig_with(&["team/app"]);
    let filters = |who: &str, prefix: &str| {
        format!(
            "[{{type: RequestHeaderModifier, requestHeaderModifier: {{add: [{{name: via, value: {who}}}], remove: [key]}}}}, \
             {{type: ResponseHeaderModifier, responseHeaderModifier: {{add: [{{name: via, value: {who}}}]}}}}, \
             {{type: URLRewrite, urlRewrite: {{path: {{type: ReplacePrefixMatch, replacePrefixMatch: {prefix}}}}}}}]"
        )
    };
    let parent = format!(
        "- {{matches: [{{path: {{value: /team}}}}], filters: {}, backendRefs: [{}]}}",
        filters("parent", "/"),
        to("team/child")
    );
    let matches = "[{path: {value: /team/a}, headers: [{name: key, value: k}]}]";
    let rules = format!("- {{matches: {matches}, filters: {}, backendRefs: [{APP}]}}", filters("child", "/b"));
    rig.start(&(route(&parent) + &child("team/child", &["default/web"], &rules)));
    for reply in every_way(&clients, Request::get("/team/a/x").header("key", "k")) {
        let echo = reply.echo();
        assert_eq!(
            (&*echo.target, echo.headers.all("via"), echo.header("key")),
            ("/b/x", vec!["parent", "child"], None)
        );
        assert_eq!(reply.headers.all("via"), ["parent", "child"]);
    }
}

#[test]
fn the_timeout_of_a_parent_bounds_its_child() {
    let (rig, [pod, _]) = rig_with(&["team/app"]);
    let parent = route(&format!("- {{timeouts: {{request: 100ms}}, backendRefs: [{}]}}", to("team/child")));
    rig.start(&(parent + &child("team/child", &["default/web"], &rule("/", APP))));
    assert_eq!(pod.send(Request::get("/").header(control::DELAY_MS, 20_000)).status, 504);
}

#[test]
fn a_child_takes_its_weighted_share_beside_a_service() {
    let (rig, [pod, _]) = rig_with(&["rest", "team/app"]);
    let parent = route(&rule("/", &format!("{}, {{name: rest, port: 80}}", to("team/child"))));
    rig.start(&(parent + &child("team/child", &["default/web"], &rule("/", APP))));
    let mut seen = BTreeSet::new();
    eventually("both shares are drawn", || seen.insert(answerer(&pod.get("/"))) && seen.len() == 2);
    assert_eq!(Vec::from_iter(seen), ["app", "rest"]);
}

#[test]
fn delegation_opens_no_backend_in_the_namespace_of_the_parent() {
    let (rig, [_, outsider]) = rig_with(&["private"]);
    let child = child("team/child", &["default/web"], &rule("/", "{name: private, namespace: default, port: 80}"));
    rig.start(&(route_on("web", "[{name: edge}]", &rule("/", &to("team/child"))) + &child));
    assert_answers(&[outsider], &[("/", &[], "500")]);
}
