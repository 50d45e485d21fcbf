//! What becomes of a rule with an error, and of the rules around it.

use super::delegation::{hand_to, named};
use super::gateways::gateway;
use super::*;

const ADMIN: &str = "matches: [{path: {value: /admin}}]";
const GUARD: &str = "filters: [{type: ExtensionRef, extensionRef: {group: a.example, kind: Login, name: staff}}]";
const BACKEND: &str = "backendRefs: [{name: web, port: 80}]";

#[test]
fn a_rule_that_cannot_be_run_answers_500_and_never_falls_through() {
    for action in [
        format!("{GUARD}, {BACKEND}"),
        format!("filters: [{{type: ExternalAuth, externalAuth: {{protocol: HTTP}}}}], {BACKEND}"),
        format!("filters: [{{type: Teleport, teleport: {{}}}}], {BACKEND}"),
        format!("filters: [{{type: URLRewrite}}], {BACKEND}"),
        format!("filters: ExtensionRef, {BACKEND}"),
        format!("{}, {BACKEND}", GUARD.replace("filters", "filter")),
        format!("backendRefs: [{{name: web, port: 80}}, {{name: web, port: 80, {GUARD}}}]"),
        format!("timeouts: {{request: soon}}, {BACKEND}"),
        "filters: [{type: RequestRedirect, requestRedirect: {}}, {type: ExtensionRef}]".to_owned(),
        "backendRefs: [{name: web}]".to_owned(),
    ] {
        let rule = format!("{{{ADMIN}, {action}}}");
        let alone = compile(&[service("web", 1), route("r", WEB, &rule), route("open", WEB, &to("web"))]);
        let mixed = compile(&[service("web", 1), route("r", WEB, &format!("{}, {rule}", to("web")))]);
        for compiler in [&alone, &mixed] {
            assert_eq!(
                ["/admin/a", "/"].map(|path| targets_for(compiler, "default", path)),
                [["500"], ["web:80"]],
                "{rule}"
            );
            assert!(rule_for(compiler, "default", "/admin").unwrap().filters.is_empty(), "{rule}");
        }
        assert!(route_status(&alone, "r")[0].starts_with("!UnsupportedValue"), "{rule}");
        assert_eq!(partially_invalid(&alone, "r"), None);
        assert!(route_status(&mixed, "r")[0].starts_with("Accepted"), "{rule}");
        assert!(partially_invalid(&mixed, "r").unwrap().starts_with("Dropped Rule: rules[1] answers 500 | "), "{rule}");
    }
}

#[test]
fn a_rule_whose_matches_cannot_be_read_is_dropped_alone() {
    for matches in [
        "matches: [{path: {value: /admin}, cookies: [{name: a, type: Glob, value: b}]}]",
        "matches: [{path: {value: /admin}}, {path: {type: RegularExpression, value: '('}}]",
        "matchs: [{path: {value: /admin}}]",
        "matches: [{path: {value: /admin}}], cookies: [{name: a, value: b}]",
        &format!("matches: {{path: /admin}}, {GUARD}"),
    ] {
        let rule = format!("{{priority: 1, {matches}, {BACKEND}}}");
        let compiler = compile(&[service("web", 1), route("r", WEB, &format!("{rule}, {}", to("web")))]);
        assert_eq!(rule_for(&compiler, "default", "/admin").unwrap().index, 1, "{rule}");
        assert_eq!(route_status(&compiler, "r"), ["Accepted ResolvedRefs"], "{rule}");
        assert!(partially_invalid(&compiler, "r").unwrap().contains("rules[0] matches nothing"), "{rule}");

        let alone = compile(&[service("web", 1), route("r", WEB, &rule)]);
        assert!(alone.snapshot().plan.routed.is_empty(), "{rule}");
        assert_eq!(route_status(&alone, "r"), ["!UnsupportedValue ResolvedRefs"], "{rule}");
    }
}

#[test]
fn an_error_outside_the_rules_rejects_the_whole_route() {
    let compiler = compile(&[service("web", 1), route("r", WEB, &to("web")).replace("rules:", "hostname: a, rules:")]);
    assert!(compiler.snapshot().plan.routed.is_empty());
    assert_eq!(route_status(&compiler, "r"), ["!UnsupportedValue ResolvedRefs"]);
}

#[test]
fn a_flood_of_errors_hides_no_invalid_rule() {
    let flood = "{matches: [{method: FETCH}]}, ".repeat(250);
    let rules = format!("{flood}{{{ADMIN}, {GUARD}, {BACKEND}}}, {{matches: [{{path: /a}}], {BACKEND}}}");
    let compiler = compile(&[service("web", 1), route("r", WEB, &rules)]);
    assert_eq!(targets_for(&compiler, "default", "/admin"), ["500"]);
    assert!(rule_for(&compiler, "default", "/").is_none());
}

#[test]
fn every_kind_of_route_from_the_api_server_fails_closed() {
    for kind in [Kind::HttpRoute, Kind::ExtendedHttpRoute, Kind::GrpcRoute] {
        let json = serde_json::json!({"metadata": {"name": "a"}, "spec": {
            "parentRefs": [{"group": "", "kind": "Service", "name": "web"}],
            "rules": [{"filters": [{"type": "ExtensionRef", "extensionRef": {}}], "backendRefs": [{"name": "web", "port": 80}]}],
        }});
        let mut compiler = compile_in(Mode::Cluster, &[service("web", 1), route("open", WEB, &to("web"))]);
        compiler.apply([Change::Put(Object::from_json(kind, &json).unwrap())]);
        let snapshot = compiler.snapshot();
        let call = http::Request::post("/a.B/C").header("content-type", "application/grpc").body(()).unwrap();
        let (head, ()) = call.into_parts();
        let table = snapshot.services[&address(1, 80)].routes_for("default").unwrap();
        let found = table.find(&RequestView::new(&head, [10, 0, 0, 1].into())).unwrap();
        assert_eq!(targets(&snapshot, &found.rule), ["500"], "{kind}");
    }
}

#[test]
fn delegation_goes_on_around_an_invalid_rule_of_the_parent_or_the_child() {
    let guarded = format!("{{{ADMIN}, {GUARD}, {BACKEND}}}");
    let compiler = compile(&[
        service("web", 1),
        route("root", WEB, &format!("{}, {{matches: [{{method: FETCH}}]}}", hand_to("child"))),
        route("child", &named("root"), &format!("{guarded}, {}", to("web"))),
    ]);
    assert_eq!(targets_for(&compiler, "default", "/admin"), ["route child"]);
    let snapshot = compiler.snapshot();
    let child = snapshot.children.values().next().unwrap();
    assert_eq!(["/admin", "/"].map(|path| targets(&snapshot, &find(child, path).unwrap().rule)), [["500"], ["web:80"]]);
    assert_eq!(["root", "child"].map(|name| route_status(&compiler, name)), [["Accepted ResolvedRefs"]; 2]);
}

#[test]
fn a_route_that_only_answers_500_is_not_counted_as_attached() {
    let edge = gateway("edge", "{name: http, port: 80, protocol: HTTP}", "");
    let compiler = compile(&[edge, route("r", "{name: edge}", &format!("{{{GUARD}}}"))]);
    assert_eq!(super::gateways::winner(&compiler, "a.example").as_deref(), Some("r"));
    assert_eq!(compiler.tables.listener("default/edge/http").attached, 0);
}

#[test]
fn only_a_parent_that_accepts_the_route_says_that_it_is_partially_invalid() {
    let parents = format!("{WEB}, {{group: '', kind: Service, name: absent}}");
    let compiler = compile(&[service("web", 1), route("r", &parents, &format!("{}, {{{GUARD}}}", to("web")))]);
    let found = of_type(&compiler, &key(Kind::ExtendedHttpRoute, "r"), ConditionType::PartiallyInvalid);
    let found: Vec<_> = found.iter().map(|condition| reasons(condition.as_slice())).collect();
    assert_eq!(found, ["UnsupportedValue", ""]);
}
