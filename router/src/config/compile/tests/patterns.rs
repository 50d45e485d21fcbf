//! Which regular expressions are compiled, and what happens past the limits on their memory.

use super::delegation::{hand_to, named};
use super::gateways::gateway;
use super::*;

fn like(pattern: &str) -> String {
    format!("{{matches: [{{path: {{type: RegularExpression, value: '{pattern}'}}}}]}}")
}

/// A rule for the path `/name`, whose pattern takes between 3 and 4 MiB.
fn large(name: &str) -> String {
    like(&format!("/{name}|a{{75000}}"))
}

fn serves(compiler: &Compiler, namespace: &str, name: &str) -> bool {
    rule_for(compiler, namespace, &format!("/{name}")).is_some()
}

#[test]
fn nothing_is_compiled_for_a_route_until_it_can_get_requests() {
    let child = route("leaf", &named("middle"), &like("/a.*"));
    let middle = route("middle", &named("root"), &hand_to("leaf"));
    let root = route("root", "{name: edge}", &format!("{}, {}", like("/b.*"), hand_to("middle")));
    let mut compiler = compile(&[root, middle, child]);
    let keys = ["root", "leaf"].map(|name| key(Kind::ExtendedHttpRoute, name));
    let compiled = |compiler: &Compiler| keys.each_ref().map(|key| compiler.patterns.contains(key));
    assert_eq!(compiled(&compiler), [false; 2]);

    let snapshot = put(&mut compiler, &gateway("edge", "{name: http, port: 80, protocol: HTTP}", ""));
    assert_eq!(compiled(&compiler), [true; 2]);
    assert!(snapshot.children.iter().any(|(id, table)| &*id.name == "leaf" && find(table, "/ab").is_some()));

    compiler.apply([Change::Delete(key(Kind::Gateway, "edge"))]);
    assert_eq!(compiled(&compiler), [false; 2]);
    let stored = compiler.store.routes.all().flat_map(|route| &route.spec.rules).flat_map(|rule| rule.patterns());
    assert_eq!(stored.map(|pattern| pattern.memory()).collect::<Vec<_>>(), [0, 0]);
}

#[test]
fn past_a_routes_limit_that_rule_is_dropped_and_the_others_serve() {
    let rules =
        [large("a"), large("b"), large("c"), like("/d"), like("/e|((a{100}){100}){100}"), like(r"/f|\p{Nothing}")];
    let compiler = compile(&[service("web", 1), route("r", WEB, &rules.join(", "))]);
    let served = ["a", "b", "c", "d", "e", "f"].map(|name| serves(&compiler, "default", name));
    assert_eq!(served, [true, true, false, true, false, false]);
    assert_eq!(route_status(&compiler, "r"), ["Accepted ResolvedRefs"]);
    let message = partially_invalid(&compiler, "r").unwrap();
    for part in ["rules[2].matches: the route's regular expressions would take more than 8 MiB", "4 MiB", "not found"] {
        assert!(message.contains(part), "{message}");
    }
    assert_eq!(compiler.summary().invalid_routes, 1);
}

#[test]
fn a_namespaces_memory_goes_to_its_oldest_routes_and_to_no_other_namespace() {
    let dated = |n: usize| {
        route(&format!("r{n}, creationTimestamp: {}-01-01T00:00:00Z", 2000 + n), WEB, &large(&n.to_string()))
    };
    let other = route("team/r", &WEB.replace('}', ", namespace: default}"), &large("team"));
    let mut compiler = compile(&[service("web", 1), other, (1..12).map(dated).collect()]);
    let served =
        |compiler: &Compiler| (0..12).filter(|n| serves(compiler, "default", &n.to_string())).collect::<Vec<_>>();
    let fitting = served(&compiler).len();
    assert!((8..11).contains(&fitting) && serves(&compiler, "team", "team"), "{fitting}");
    assert_eq!(route_status(&compiler, "r11"), ["!UnsupportedValue ResolvedRefs"]);

    compiler.changed_statuses();
    put(&mut compiler, &dated(0));
    assert_eq!(served(&compiler), Vec::from_iter(0..fitting));
    assert_eq!(compiler.changed_statuses().len(), 2);
    compiler.apply([Change::Delete(key(Kind::ExtendedHttpRoute, "r0"))]);
    assert_eq!(served(&compiler), Vec::from_iter(1..=fitting));
}

#[test]
fn many_ordinary_patterns_fit_in_one_route() {
    let words = (0..64).map(|n| like(&format!(r"/\w{{1,128}}-{n}")));
    let rules: Vec<_> = words.chain((64..256).map(|n| like(&format!("/v{n}/[^/]+/[0-9a-f]{{32}}")))).collect();
    let compiler = compile(&[service("web", 1), route("r", WEB, &rules.join(", "))]);
    assert_eq!(compiler.problems(&key(Kind::ExtendedHttpRoute, "r")), []);
    assert!(serves(&compiler, "default", "id-63"));
}
