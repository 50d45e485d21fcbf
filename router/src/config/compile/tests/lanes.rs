//! Which Services are a rule's lanes, and what `optional` does to a route's status.

use super::endpoints::slice;
use super::gateways::gateway;
use super::*;

const NONE: [&str; 0] = [];
const SELECTOR: &str = ", namespaceSelector: {matchLabels: {previews: shop}}";

/// The Service `name`, in a lane of `web`.
pub fn preview(name: &str, lane: &str, number: u8) -> String {
    service(&format!("{name}, labels: {{nodeway.dev/lane: {lane}, nodeway.dev/lane-of: web}}"), number)
}

fn with_lanes(more: &str) -> String {
    let rule = format!("{{backendRefs: [{{name: web, port: 80}}], lanes: {{from: [{{cookie: lane}}]{more}}}}}");
    service("web", 1) + &route("r", WEB, &rule)
}

fn namespace(name: &str, label: &str) -> String {
    manifest(Kind::Namespace, &format!("{name}, labels: {{previews: {label}}}"), "")
}

/// Each as `lane namespace/name:port`.
pub fn lanes_of(snapshot: &Snapshot, rule: &Rule) -> Vec<String> {
    let mut all = Vec::new();
    for (lane, services) in rule.lanes.iter().flat_map(|lanes| &lanes.services) {
        for service in services {
            let Target::Pods(set) = service.backend.target else { panic!("a lane has no pods") };
            all.push(format!("{} {}", str::from_utf8(lane).unwrap(), snapshot.endpoint_set(set)));
        }
    }
    all.sort();
    all
}

fn for_pods(compiler: &Compiler) -> Vec<String> {
    lanes_of(&compiler.snapshot(), &rule_for(compiler, "default", "/").unwrap())
}

fn problems(compiler: &Compiler) -> Vec<Reason> {
    compiler.problems(&key(Kind::ExtendedHttpRoute, "r")).iter().map(|problem| problem.reason).collect()
}

#[test]
fn a_lane_comes_and_goes_with_its_service_and_links_no_other_route() {
    let mut compiler = Compiler::for_used_ports(Options::default());
    put(&mut compiler, &(with_lanes("") + &route("other", WEB, "{matches: [{path: {value: /other}}]}")));
    let other = rule_for(&compiler, "default", "/other").unwrap();
    put(&mut compiler, &(preview("web-1", "one", 2) + &preview("web-2", "two", 3)));
    assert_eq!(for_pods(&compiler), ["one default/web-1:80", "two default/web-2:80"]);

    let rule = rule_for(&compiler, "default", "/").unwrap();
    put(&mut compiler, &(slice("s", "web-1", "{addresses: [10.0.0.1]}") + &preview("team/web-3", "three", 4)));
    assert!(Arc::ptr_eq(&rule, &rule_for(&compiler, "default", "/").unwrap()), "neither concerns the rule");

    put(&mut compiler, &service("web-1", 2));
    compiler.apply([Change::Delete(key(Kind::Service, "web-2"))]);
    assert_eq!(for_pods(&compiler), NONE);
    assert!(Arc::ptr_eq(&other, &rule_for(&compiler, "default", "/other").unwrap()));
}

#[test]
fn a_selector_adds_namespaces_to_the_backends_own() {
    let previews = preview("own", "a", 2) + &preview("team/web", "b", 3) + &namespace("team", "shop");
    assert_eq!(for_pods(&compile(&[with_lanes(""), previews.clone()])), ["a default/own:80"]);
    let mut compiler = compile(&[with_lanes(SELECTOR), previews]);
    assert_eq!(for_pods(&compiler), ["a default/own:80", "b team/web:80"]);
    put(&mut compiler, &namespace("team", "bank"));
    assert_eq!(for_pods(&compiler), ["a default/own:80"]);
}

#[test]
fn at_a_gateway_a_lane_in_another_namespace_needs_a_grant() {
    let edge = gateway("edge", "{name: l, port: 80, protocol: HTTP}", "");
    let route = with_lanes(SELECTOR).replace(WEB, &format!("{WEB}, {{name: edge}}"));
    let mut compiler = compile(&[edge, route, preview("team/web", "b", 3), namespace("team", "shop")]);
    let at_gateway = |compiler: &Compiler| {
        let snapshot = compiler.snapshot();
        let listener = snapshot.gateways.values().next().unwrap().listener_for("").unwrap();
        lanes_of(&snapshot, &listener.http_routes().unwrap().all().next().unwrap().entries()[0].rule)
    };
    assert_eq!(for_pods(&compiler), ["b team/web:80"]);
    assert_eq!((at_gateway(&compiler), problems(&compiler)), (vec![], vec![Reason::RefNotPermitted]));
    assert_eq!(route_status(&compiler, "r"), ["Accepted ResolvedRefs"; 2]);

    put(&mut compiler, &grant("team", Kind::ExtendedHttpRoute, "default", "kind: Service"));
    assert_eq!((at_gateway(&compiler), problems(&compiler)), (for_pods(&compiler), vec![]));
    compiler.apply([Change::Delete(key(Kind::ReferenceGrant, "team/grant"))]);
    assert_eq!(at_gateway(&compiler), NONE);
}

#[test]
fn of_the_services_that_have_the_port_the_oldest_wins() {
    let since = |name: &str, year: u16, number| {
        preview(&format!("{name}, creationTimestamp: {year}-01-01T00:00:00Z"), "x", number)
    };
    let without_port = since("c", 2023, 4).replace("port: 80", "port: 81");
    let mut compiler = compile(&[with_lanes(""), since("a", 2025, 2), since("b", 2024, 3), without_port]);
    assert_eq!(for_pods(&compiler), ["x default/b:80"]);
    assert_eq!(problems(&compiler), [Reason::BackendNotFound, Reason::Conflicted]);
    compiler.apply([Change::Delete(key(Kind::Service, "b"))]);
    assert_eq!(for_pods(&compiler), ["x default/a:80"]);
}

#[test]
fn only_a_missing_optional_backend_is_no_problem() {
    for (reference, status, is_passed_over) in [
        ("name: gone, port: 80", "Accepted ResolvedRefs", true),
        ("name: web, port: 80", "Accepted ResolvedRefs", true),
        ("group: nodeway.dev, kind: ExtendedHTTPRoute, name: gone", "Accepted ResolvedRefs", true),
        ("name: web, port: 99", "Accepted !BackendNotFound", false),
        ("kind: Secret, name: gone", "Accepted !InvalidKind", false),
    ] {
        let rule = format!("{{backendRefs: [{{{reference}, optional: true}}]}}");
        let compiler = compile(&[service("web", 1), route("r", WEB, &rule)]);
        assert_eq!(route_status(&compiler, "r"), [status], "{reference}");
        assert_eq!(compiler.snapshot().passes_over(&rule_for(&compiler, "default", "/").unwrap()), is_passed_over);
    }
}

#[test]
fn a_rule_that_may_be_passed_over_shadows_none() {
    let shadows =
        |first: &str| compile(&[service("web", 1), route("r", WEB, &[first, &to("web")].join(", "))]).lint().len();
    assert_eq!([shadows(&to("web, optional: true")), shadows(&to("web"))], [0, 1]);
}

#[test]
fn mistakes_in_the_new_fields_are_named() {
    let policy = |max_load: &str| {
        let affinity = format!("affinity: {{by: Path, maxLoad: {max_load}}}");
        super::sessions::policy("p", "{kind: Service, name: web}", &affinity)
    };
    let lanes = |from: &str| with_lanes("").replace("{cookie: lane}", from);
    for (text, wanted) in [
        (lanes(""), "lanes.from: takes 1 to 8 entries"),
        (lanes("{cookie: a, header: b}"), "lanes.from[0]: needs one name"),
        (lanes("{baggage: 'a,b'}"), "lanes.from[0].baggage"),
        (with_lanes(", namespaceSelector: {matchExpressions: [{key: a, operator: NotIn}]}"), "need values"),
        (policy("0.9"), "maxLoad: must be from 1 to 1000"),
        (policy("nan"), "maxLoad: must be a number"),
    ] {
        let errors = parse(&text).errors;
        assert!(matches!(&errors[..], [error] if error.contains(wanted)), "{wanted}: {errors:?}");
    }
    assert_eq!(parse(&(policy("1.25") + &with_lanes(SELECTOR))).errors, NONE);
    assert!(parse(&service("web, labels: {nodeway.dev/lane: x}", 1)).warnings[0].contains("add nodeway.dev/lane-of"));
}
