//! What matching needs from the wire and from the compiler.

use nodeway_tests::{Request, route, route_on};

use super::{assert_answers, every_way, rig_with};

#[test]
fn every_match_type_is_read_from_a_route() {
    let (rig, clients) = rig_with(&["hit"]);
    let entries = [
        ("value: 007", "007", "7"),
        ("type: RegularExpression, value: 'v[12]'", "v2", "v22"),
        ("type: List, values: [1.10, true]", "1.10", "1.1"),
        ("type: Prefix, value: ab", "abc", "cab"),
        ("type: Suffix, value: ab", "cab", "abc"),
        ("type: Contains, value: b", "abc", "ac"),
        ("type: GreaterThan, value: 18", "100", "9"),
        ("type: LessThan, value: -1.5", "-2", "-1"),
        ("value: a, invert: true", "b", "a"),
    ];
    let rule = |(n, (entry, ..)): (usize, &(&str, &str, &str))| {
        let matches = ["headers", "cookies", "queryParams"]
            .map(|place| format!("{{path: {{value: /{place}/{n}}}, {place}: [{{name: v, {entry}}}]}}"));
        format!("- {{matches: [{}], backendRefs: [{{name: hit, port: 80}}]}}\n", matches.join(", "))
    };
    rig.start(&route(&entries.iter().enumerate().map(rule).collect::<String>()));
    for (n, (_, passing, failing)) in entries.iter().enumerate() {
        for (value, expected) in [(passing, "hit"), (failing, "404")] {
            assert_answers(
                &clients,
                &[
                    (&format!("/headers/{n}"), &[&format!("V: {value}")], expected),
                    (&format!("/cookies/{n}"), &[&format!("Cookie: v={value}")], expected),
                    (&format!("/queryParams/{n}?v={value}"), &[], expected),
                ],
            );
        }
    }
}

#[test]
fn cookies_are_found_in_any_field_and_joined_towards_http1() {
    let (rig, clients) = rig_with(&["hit"]);
    rig.start(&route("- {matches: [{cookies: [{name: b, value: '2'}]}], backendRefs: [{name: hit, port: 80}]}"));
    for reply in every_way(&clients, Request::get("/").headers(&["Cookie: a=1", "Cookie: b=\"2\""])) {
        assert_eq!(reply.echo().headers.all("cookie"), ["a=1; b=\"2\""]);
    }
}

#[test]
fn host_can_be_matched_on_http2_too() {
    let (rig, clients) = rig_with(&["hit"]);
    rig.start(&route("- {matches: [{headers: [{name: Host, value: shop}]}], backendRefs: [{name: hit, port: 80}]}"));
    assert_answers(&clients, &[("/", &[], "404")]);
    assert_answers(&clients.map(|client| client.host("shop")), &[("/", &[], "hit")]);
}

#[test]
fn only_dot_segments_change_on_the_way_to_the_backend() {
    let (rig, clients) = rig_with(&["open", "admin"]);
    rig.start(&route(
        "
        - {matches: [{path: {value: /open}}], backendRefs: [{name: open, port: 80}]}
        - {matches: [{path: {value: /admin}}], backendRefs: [{name: admin, port: 80}]}",
    ));
    for (target, service, seen) in [
        ("/open/../admin/x?a=/../", "admin", "/admin/x?a=/../"),
        ("/open/%2e%2E/admin", "admin", "/admin"),
        ("/%61dmin//x", "admin", "/%61dmin//x"),
        ("/open/..%2Fadmin", "open", "/open/..%2Fadmin"),
        ("/open?", "open", "/open?"),
    ] {
        for reply in every_way(&clients, target) {
            assert_eq!((reply.service(), &*reply.echo().target), (service, seen));
        }
    }
}

#[test]
fn a_source_condition_sees_the_address_of_the_caller() {
    let (rig, [_, outsider]) = rig_with(&["hit"]);
    let (listed, other) = (rig.pod(), rig.pod());
    let sources = format!("['{}/32', '{}/128', 127.0.0.8/30]", listed.ip, listed.ip6);
    rig.start(&route(&format!("- {{matches: [{{sourceCIDRs: {sources}}}], backendRefs: [{{name: hit, port: 80}}]}}")));
    for target in [rig.web.port(80), rig.web.mapped(80), rig.web.port6(80)] {
        assert_answers(&[listed.to(target)], &[("/", &[], "hit")]);
        assert_answers(&[other.to(target)], &[("/", &[], "404")]);
    }
    assert_answers(&[outsider.from([127, 0, 0, 9])], &[("/", &[], "hit")]);
    assert_answers(&[outsider], &[("/", &[], "404")]);
}

#[test]
fn a_hostname_goes_before_priority_on_a_gateway_and_is_ignored_on_a_service() {
    let (rig, [pod, outsider]) = rig_with(&["exact", "wildcard", "any"]);
    let named = |service: &str, hostname: &str, rule: &str| {
        let parents = "[{group: '', kind: Service, name: web, port: 80}, {name: edge}]";
        let route = route_on(service, parents, &format!("- {{{rule}, backendRefs: [{{name: {service}, port: 80}}]}}"));
        format!("{route}  hostnames: [{hostname}]\n")
    };
    let exact = named("exact", "a.test", "matches: [{path: {value: /a}}]");
    rig.start(&(exact + &named("wildcard", "'*.test'", "priority: 5") + &named("any", "", "priority: 9")));
    assert_answers(&[outsider.host("A.test:8000")], &[("/a", &[], "exact"), ("/b", &[], "wildcard")]);
    assert_answers(&[outsider.host("test"), pod.host("a.test")], &[("/a", &[], "any")]);
}

#[test]
fn an_invalid_route_matches_nothing_and_takes_no_other_down() {
    let (rig, clients) = rig_with(&["good", "bad"]);
    let bad = [
        "matches: [{cookies: [{name: a, type: Fuzzy, value: b}]}]",
        "matches: [{cookies: [{name: a, type: RegularExpression, value: '('}]}]",
        "matches: [{cookeis: [{name: a, value: b}]}]",
    ];
    let bad = bad.iter().enumerate().map(|(n, rule)| {
        let parents = "[{group: '', kind: Service, name: web, port: 80}, {name: edge}]";
        route_on(
            &format!("bad-{n}"),
            parents,
            &format!("- {{priority: 9, {rule}, backendRefs: [{{name: bad, port: 80}}]}}"),
        )
    });
    rig.start(&(route("- backendRefs: [{name: good, port: 80}]") + &bad.collect::<String>()));
    assert_answers(&clients, &[("/", &["Cookie: a=b"], "good")]);
}

#[test]
fn a_rule_whose_filter_cannot_be_run_answers_500_and_its_requests_reach_no_other() {
    let (rig, clients) = rig_with(&["app"]);
    let filters = [
        "{type: ExtensionRef, extensionRef: {group: auth.example, kind: Login, name: staff}}",
        "{type: ExternalAuth, externalAuth: {protocol: HTTP}}",
        r#"{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: a, value: "b\r\nc: d"}]}}"#,
        r#"{type: RequestRedirect, requestRedirect: {hostname: "a\r\nb: c"}}"#,
    ];
    let guarded = filters.iter().enumerate().map(|(n, filter)| {
        let rule = format!("matches: [{{path: {{value: /{n}}}}}], filters: [{filter}]");
        route_on(
            &format!("guarded-{n}"),
            "[{group: '', kind: Service, name: web, port: 80}, {name: edge}]",
            &format!("- {{{rule}, backendRefs: [{{name: app, port: 80}}]}}"),
        )
    });
    rig.start(&(route("- backendRefs: [{name: app, port: 80}]") + &guarded.collect::<String>()));
    assert_answers(&clients, &["/0", "/1/a", "/2", "/3"].map(|path| (path, &[][..], "500")));
    assert_answers(&clients, &[("/", &[], "app")]);
}

#[test]
fn a_route_selector_limits_the_routes_on_services_and_not_those_on_gateways() {
    let (rig, [pod, outsider]) = rig_with(&["app"]);
    let unlabelled = route("- backendRefs: [{name: app, port: 80}]");
    rig.write(&unlabelled);
    rig.router().flag("--route-selector", "router in (nodeway, both)").start();
    assert_eq!([pod.get("/").service(), outsider.get("/").service()], ["bypass", "app"]);

    rig.write(&unlabelled.replace("metadata: {", "metadata: {labels: {router: nodeway}, "));
    nodeway_tests::eventually("the labelled route is served", || pod.get("/").service() == "app");
}
