//! Every resource that can ask for persistence, and which of them wins.

use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::path::Path;

use nodeway_tests::route_on;

use super::*;

#[test]
fn a_rule_takes_session_persistence_in_both_of_gateway_apis_shapes() {
    let rig = Rig::new();
    rig.service("app", 4);
    let rule = |settings: &str| {
        route(&format!("- {{backendRefs: [{{name: app, port: 80}}], sessionPersistence: {settings}}}"))
    };
    let client = rig.outsider();
    rig.start("");
    for (settings, name, attributes) in [
        ("{sessionName: old}", "old", "Path=/; HttpOnly; SameSite=Lax"),
        (
            "{type: Cookie, sessionName: old, absoluteTimeout: 1h, idleTimeout: 30m, cookieConfig: {lifetimeType: Permanent}}",
            "old",
            "Path=/; Max-Age=3600; HttpOnly; SameSite=Lax",
        ),
        (
            "{type: Cookie, absoluteTimeout: 1m, cookie: {name: new, path: /a, lifetimeType: Permanent}}",
            "new",
            "Path=/a; Max-Age=60; HttpOnly; SameSite=Lax",
        ),
    ] {
        rig.apply(&rule(settings));
        let first = client.get("/");
        assert_eq!((the_cookie(&first).0, the_cookie(&first).2), (name, attributes));
        assert_sticks(&client, &first);
    }
    for settings in ["{type: Header, sessionName: X-Pin}", "{type: Header, header: {name: X-Pin}}"] {
        rig.apply(&rule(settings));
        let first = client.get("/");
        let pin = format!("X-Pin: {}", first.header("x-pin").unwrap());
        for next in (0..10).map(|_| client.get_with("/", &[&pin])) {
            assert_eq!((next.pod(), next.header("x-pin")), (first.pod(), None));
        }
    }
}

#[test]
fn default_names_differ_by_rule_and_survive_reordering() {
    let rig = Rig::new();
    rig.service("app", 4);
    let rule = |path| {
        format!(
            "- {{matches: [{{path: {{value: {path}}}}}], backendRefs: [{{name: app, port: 80}}], sessionPersistence: {{}}}}\n"
        )
    };
    rig.start(&route(&(rule("/") + &rule("/b"))));
    let client = rig.outsider();
    let first = client.get("/");
    assert_ne!(the_cookie(&first).0, the_cookie(&client.get("/b")).0);
    rig.apply(&route(&(rule("/b") + &rule("/"))));
    assert_sticks(&client, &first);
}

#[test]
fn a_traffic_policy_on_one_backend_of_a_split_pins_the_users_of_both() {
    let rig = Rig::new();
    rig.service("stable", 3);
    rig.service("canary", 3);
    let traffic_policy = "---
        apiVersion: gateway.networking.x-k8s.io/v1alpha1
        kind: XBackendTrafficPolicy
        metadata: {name: canary}
        spec:
          targetRefs: [{group: '', kind: Service, name: canary}]
          sessionPersistence: {sessionName: sid}";
    rig.start(&format!("{}{traffic_policy}\n", split(1, 1)));
    let client = rig.outsider();
    for service in ["stable", "canary"] {
        let first = (0..200).map(|_| client.get("/")).find(|reply| reply.service() == service).unwrap();
        assert_sticks(&client, &first);
    }
}

#[test]
fn an_xbackend_pins_users_to_the_pods_that_it_selects() {
    let rig = Rig::new();
    let mut yaml = route("- backendRefs: [{group: gateway.networking.x-k8s.io, kind: XBackend, name: cart}]");
    yaml += "---
        apiVersion: gateway.networking.x-k8s.io/v1alpha1
        kind: XBackend
        metadata: {name: cart}
        spec:
          type: EndpointSelector
          port: {number: 8080}
          endpointSelector: {matchLabels: {app: cart}}
          sessionPersistence: {type: Cookie, cookie: {name: sid}}\n";
    for (number, app) in (1..).zip(["cart", "cart", "cart", "other"]) {
        let ip = Ipv4Addr::new(10, 245, 1, number);
        rig.backend_at(app, (ip, 8080).into());
        yaml += &format!(
            "---
            apiVersion: v1
            kind: Pod
            metadata: {{name: pod-{number}, labels: {{app: {app}}}}}
            spec: {{nodeName: elsewhere, containers: [{{name: app, image: app}}]}}
            status: {{phase: Running, podIP: {ip}, conditions: [{{type: Ready, status: 'True'}}]}}\n"
        );
    }
    rig.start(&yaml);
    let client = rig.outsider();
    let firsts: Vec<_> = (0..100).map(|_| client.get("/")).collect();
    let reached: HashSet<_> = firsts.iter().map(Reply::pod).collect();
    assert_eq!(reached, ["10.245.1.1", "10.245.1.2", "10.245.1.3"].into());
    assert_eq!(the_cookie(&firsts[0]).0, "sid");
    assert_sticks(&client, &firsts[0]);
}

#[test]
fn the_rules_field_wins_then_a_policy_on_the_rule_the_route_and_the_service_and_then_the_oldest() {
    let rig = Rig::new();
    rig.service("app", 2);
    let named = |name: &str, target: &str, year: u32| {
        let metadata = format!("{name}, creationTimestamp: '{year}-01-01T00:00:00Z'");
        policy(&metadata, target, &format!("persistence: {{name: {name}}}"))
    };
    // Age and name would each give another order.
    let policies = [
        named("on-rule", &ON_ROUTE.replace('}', ", sectionName: all}"), 2024),
        named("on-route", ON_ROUTE, 2023),
        named("older", ON_APP, 2020),
        named("newer", ON_APP, 2021),
    ];
    let rule = |field| route(&format!("- {{name: all, backendRefs: [{{name: app, port: 80}}], {field}}}"));
    rig.start(&(rule("sessionPersistence: {sessionName: own}") + &policies.concat()));
    assert_eq!(the_cookie(&rig.outsider().get("/")).0, "own");
    for (first, winner) in ["on-rule", "on-route", "older", "newer"].into_iter().enumerate() {
        rig.apply(&(rule("") + &policies[first..].concat()));
        assert_eq!(the_cookie(&rig.outsider().get("/")).0, winner);
    }
}

#[test]
fn with_delegation_the_rule_that_names_the_backends_decides() {
    let rig = Rig::new();
    rig.service("app", 4);
    let parent = route(
        "- {backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}], \
         sessionPersistence: {sessionName: parent}}",
    );
    let rules = "- {backendRefs: [{name: app, port: 80}], sessionPersistence: {sessionName: child}}";
    rig.start(&(parent + &route_on("child", &format!("[{ON_ROUTE}]"), rules)));
    let first = rig.outsider().get("/");
    assert_eq!(the_cookie(&first).0, "child");
    assert_sticks(&rig.outsider(), &first);
}

#[test]
fn the_sticky_split_example_splits_new_users_and_keeps_each_on_one_pod() {
    let rig = Rig::new();
    for (number, service) in (1..).zip(["stable", "stable", "stable", "canary", "canary"]) {
        rig.backend_at(service, ([10, 245, 1, number], 8080).into());
    }
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/sticky-split.yaml");
    run(Command::new(nodeway_binary()).arg("check").arg(&example));
    std::fs::copy(example, rig.config_dir().join("example.yaml")).unwrap();
    let client = rig.pod().to(([10, 96, 1, 10], 80));
    rig.start("");

    let mut connection = client.connect();
    let firsts = (0..1000).map(|_| connection.get("/"));
    let (canary, stable): (Vec<_>, Vec<_>) = firsts.partition(|reply| reply.service() == "canary");
    assert!((45..=165).contains(&canary.len()), "{} of 1000 on the canary", canary.len());
    assert_sticks(&client, &canary[0]);
    assert_sticks(&client, &stable[0]);
}
