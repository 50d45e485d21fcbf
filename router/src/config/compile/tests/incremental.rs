//! A change redoes only what it reaches, and ends where a fresh compile would.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::delegation::{hand_to, named};
use super::endpoints::{TO_BACKEND, backend, slice};
use super::gateways::{class, gateway, service_for};
use super::lanes::{lanes_of, preview};
use super::sessions::policy;
use super::unserved_listeners::secret;
use super::*;
use crate::routing::snapshot::Listener;
use crate::routing::{EndpointSetId, Filter};

fn two_routed_services() -> Compiler {
    let other = route("other", &WEB.replace("web", "cart"), &to("cart"));
    let regex = route("regex", WEB, "{matches: [{path: {type: RegularExpression, value: /a.*}}]}");
    let endpoints = slice("s", "web", "{addresses: [10.0.0.1]}");
    compile(&[service("web", 1), service("cart", 2), route("r", WEB, &to("web")), regex, other, endpoints])
}

#[test]
fn an_endpoint_change_touches_only_its_services_endpoint_sets_and_keeps_their_load() {
    let mut compiler = two_routed_services();
    let before = compiler.snapshot();
    let after = put(&mut compiler, &slice("s", "web", "{addresses: [10.0.0.1]}, {addresses: [10.0.0.2]}"));
    assert!(Arc::ptr_eq(&before.services, &after.services) && Arc::ptr_eq(&before.plan.routed, &after.plan.routed));
    for (old, new) in before.endpoint_sets.iter().zip(&after.endpoint_sets) {
        assert_eq!(Arc::ptr_eq(old, new), &*old.name == "cart");
        assert!(old.endpoints.iter().all(|old| new.endpoints.iter().any(|new| Arc::ptr_eq(&old.load, &new.load))));
    }
}

#[test]
fn a_route_change_links_that_route_and_rebuilds_only_its_tables() {
    let mut compiler = two_routed_services();
    let neighbour = rule_for(&compiler, "default", "/a").unwrap();
    let before = compiler.snapshot();
    let after = put(&mut compiler, &route("r", WEB, &to("cart")));
    assert_eq!(targets_for(&compiler, "default", "/"), ["cart:80"]);
    assert!(Arc::ptr_eq(&neighbour, &rule_for(&compiler, "default", "/a").unwrap()));
    assert!(Arc::ptr_eq(&before.services[&address(2, 80)], &after.services[&address(2, 80)]));
    assert!(Arc::ptr_eq(&before.plan.routed, &after.plan.routed));
}

#[test]
fn linking_a_route_again_compiles_no_regex() {
    let mut compiler = two_routed_services();
    let matcher = |snapshot: &Snapshot| {
        find(snapshot.services[&address(1, 80)].routes_for("").unwrap(), "/a").unwrap().matcher.clone()
    };
    let before = compiler.snapshot();
    let rule = rule_for(&compiler, "default", "/a").unwrap();
    let after = put(&mut compiler, &service("web, generation: 2", 1));
    assert!(!Arc::ptr_eq(&rule, &rule_for(&compiler, "default", "/a").unwrap()));
    assert!(Arc::ptr_eq(&matcher(&before), &matcher(&after)));
}

#[test]
fn a_change_to_nothing_that_is_used_keeps_the_snapshot_and_the_statuses() {
    let mut compiler = two_routed_services();
    assert_eq!(compiler.changed_statuses().len(), 3);
    let rewritten = route("r, resourceVersion: '9'", WEB, &to("web")).replace("spec:", "status: {parents: []}, spec:");
    assert!(Arc::ptr_eq(&compiler.snapshot(), &put(&mut compiler, &rewritten)));
    assert_eq!(compiler.changed_statuses(), []);
    put(&mut compiler, &route("r, generation: 2", WEB, &to("web")));
    assert_eq!(compiler.changed_statuses().len(), 1);
}

#[test]
fn an_object_that_is_made_again_between_two_questions_gets_its_status_again() {
    let mut compiler = two_routed_services();
    put(&mut compiler, &route("r, uid: first", WEB, &to("web")));
    compiler.changed_statuses();
    put(&mut compiler, &route("r, uid: second", WEB, &to("web")));
    assert_eq!(compiler.changed_statuses().len(), 1);
}

#[test]
fn a_status_follows_a_route_two_levels_up_that_does_not_delegate_to_it() {
    let low = route("low", &named("mid"), &to("cart, namespace: team"));
    let mut compiler = compile(&[service("web", 1), service("team/cart", 2), route("mid", &named("top"), ""), low]);
    compiler.changed_statuses();
    assert_eq!(route_status(&compiler, "low"), ["!NoMatchingParent !RefNotPermitted"]);
    put(&mut compiler, &route("top", WEB, ""));
    assert_eq!(route_status(&compiler, "low"), ["!NoMatchingParent ResolvedRefs"]);
    assert!(compiler.changed_statuses().iter().any(|(key, _)| &*key.name == "low"));
}

/// A random object from a world so small that its objects keep running into one another.
fn random_manifest(random: &mut fastrand::Rng) -> String {
    let mut pick = |options: &[&str]| options[random.usize(..options.len())].to_owned();
    let age = pick(&["", ", creationTimestamp: 2024-01-01T00:00:00Z", ", creationTimestamp: 2025-01-01T00:00:00Z"]);
    let routes = ["a", "b", "c", "team/d"];
    let service_name = pick(&["web", "web", "cart", "team/cart"]);
    let route_name = pick(&routes);
    match &*pick(&[
        "route", "route", "route", "route", "service", "service", "slice", "policy", "gateway", "backend", "other",
        "other",
    ]) {
        "route" => {
            let mut parent = || {
                let route = named(&pick(&routes));
                pick(&[
                    WEB,
                    "{group: '', kind: Service, name: web, namespace: default, port: 5432}",
                    "{name: edge, namespace: default}",
                    "{name: side}",
                    &route,
                    &route,
                ])
            };
            let parents = [parent(), parent(), parent()].join(", ");
            let mut rule = || {
                let child = hand_to(&pick(&routes));
                let backend = format!("{{backendRefs: [{TO_BACKEND}]}}");
                let mirror = "{filters: [{type: RequestMirror, requestMirror: {backendRef: {name: cart, port: 80}}}]}";
                pick(&[
                    &to("web"),
                    &to("cart"),
                    &to("cart, namespace: team"),
                    &child,
                    &child,
                    &child,
                    &backend,
                    mirror,
                    "{name: main}",
                    "{matches: [{path: {type: RegularExpression, value: /a.*}}]}",
                    "{filters: [{type: ExtensionRef}]}",
                    "{matches: [{method: FETCH}]}",
                ])
            };
            let rules = [rule(), rule()].join(", ");
            let rules = pick(&[&rules, &rules, &rules, &rules, ""]);
            let hostnames = pick(&["", "a.example", "'*.example', b.test"]);
            route(&(route_name + &age), &parents, &rules)
                .replace("rules:", &format!("hostnames: [{hostnames}], rules:"))
        }
        "service" => service(&(service_name + &age), pick(&["1", "2", "3"]).parse().unwrap())
            .replace("port: 80", &pick(&["port: 80", "port: 80", "port: 81", "port: x"]))
            .replace("ports:", &pick(&["ports:", "sessionAffinity: ClientIP, ports:"])),
        "slice" => slice(
            &pick(&["s", "t"]),
            &pick(&["web", "cart", "owned"]),
            &pick(&["", "{addresses: [10.0.0.1]}", "{addresses: [10.0.0.2]}"]),
        ),
        "policy" => {
            let target = pick(&[
                "Service, name: web",
                "Service, name: cart",
                "Gateway, name: edge",
                "XBackend, name: cart",
                "ExtendedHTTPRoute, name: a",
                "ExtendedHTTPRoute, name: a, sectionName: main",
            ]);
            let spec = pick(&["persistence: {}", "persistence: {name: n}", "affinity: {by: SourceIP}", "affinity: {}"]);
            policy(&(pick(&["p", "q"]) + &age), &format!("{{kind: {target}}}"), &spec)
        }
        "gateway" => {
            let name = pick(&["edge", "edge", "side"]);
            let rest = pick(&[
                "",
                "hostname: a.example",
                "allowedRoutes: {namespaces: {from: Selector, selector: {matchLabels: {open: x}}}}",
            ]);
            gateway(
                &format!("{name}, uid: {name}{age}"),
                &format!("{{name: {}, port: 80, protocol: HTTP, {rest}}}", pick(&["l", "m"])),
                "",
            )
        }
        "backend" => backend(&format!("cart, uid: u{age}"), &pick(&["", "sessionPersistence: {}", "protocol: TCP"])),
        _ => {
            let owner = "ownerReferences: [{apiVersion: gateway.networking.x-k8s.io/v1alpha1, kind: XBackend, name: cart, uid: u}]";
            let options = [
                class(&pick(&[CONTROLLER_NAME, CONTROLLER_NAME, "example.com/other"])),
                grant("team", Kind::ExtendedHttpRoute, &pick(&["default", "other"]), "kind: Service"),
                manifest(
                    Kind::Namespace,
                    &format!(
                        "{}, labels: {{{}}}",
                        pick(&["team", "default"]),
                        pick(&["open: x", "nodeway.dev/intercept: 'false'"])
                    ),
                    "",
                ),
                manifest(
                    Kind::Pod,
                    &format!("p, labels: {{app: {}}}", pick(&["cart", "else"])),
                    "spec: {nodeName: here}, status: {podIP: 10.0.0.7}",
                ),
                // Ports are not contested here, since a contest goes by who held the port before.
                service_for("edge", pick(&["20000", "20001"]).parse().unwrap(), &pick(&["", "{ip: 192.0.2.1}"])),
                service_for("side", pick(&["20002", "9901"]).parse().unwrap(), ""),
                manifest(
                    Kind::Service,
                    &format!("owned, labels: {{{MANAGED}}}, {owner}"),
                    "spec: {clusterIP: None, ports: [{port: 8080}]}",
                ),
            ];
            pick(&options.each_ref().map(String::as_str))
        }
    }
}

/// The same for a world of Gateways and ListenerSets that compete for ports and hostnames.
fn random_edge_manifest(random: &mut fastrand::Rng) -> String {
    static SECRETS: LazyLock<[String; 2]> = LazyLock::new(|| [secret("NAME"), secret("NAME")]);
    static AUTHORITIES: LazyLock<[String; 2]> = LazyLock::new(|| {
        let pem = || rcgen::generate_simple_self_signed(["ca".to_owned()]).unwrap().cert.pem();
        [pem(), pem()].map(|pem| manifest(Kind::ConfigMap, "ca", &format!("data: {{ca.crt: {pem:?}}}")))
    });
    let mut pick = |options: &[&str]| options[random.usize(..options.len())].to_owned();
    let age = pick(&["", ", creationTimestamp: 2024-01-01T00:00:00Z", ", creationTimestamp: 2025-01-01T00:00:00Z"]);
    let by_label = "{from: Selector, selector: {matchLabels: {open: x}}}";
    let listeners = ["l", "m"].map(|name| {
        let secret = pick(&["name: s", "name: t", "name: s, namespace: team", "name: s, namespace: default"]);
        let https = format!("HTTPS, tls: {{certificateRefs: [{{{secret}}}]}}");
        let rest = [
            format!(
                "port: {}, protocol: {}",
                pick(&["80", "80", "80", "81"]),
                pick(&[&https, &https, &https, &https, "HTTP", "UDP"])
            ),
            format!("allowedRoutes: {{namespaces: {}}}", pick(&["{from: All}", "{from: All}", by_label])),
            pick(&["", "hostname: a.example", "hostname: b.test", "hostname: c.test", "hostname: '*.example'"]),
        ];
        format!("{{name: {name}, {}}}", rest.join(", "))
    });
    let listeners = pick(&[&listeners[0], &listeners.join(", ")]);
    match &*pick(&[
        "gateway", "gateway", "set", "set", "set", "route", "route", "secret", "secret", "other", "other", "other",
    ]) {
        "gateway" => {
            let name = pick(&["edge", "edge", "side"]);
            let rest = pick(&[
                "",
                "",
                "tls: {frontend: {default: {validation: {caCertificateRefs: [{name: ca}]}}}}",
                "tls: {backend: {clientCertificateRef: {name: t}}}",
                "misspelt: true",
            ]);
            let rest = format!(
                "allowedListeners: {{namespaces: {}}}, {rest}",
                pick(&["{from: All}", "{from: All}", by_label])
            );
            gateway(&format!("{name}, uid: {name}{age}"), &listeners, &rest)
        }
        "set" => {
            let parent = format!("{{name: {}, namespace: default}}", pick(&["edge", "edge", "edge", "side"]));
            let spec =
                format!("spec: {{parentRef: {parent}, listeners: [{listeners}], {}}}", pick(&["", "", "", "x: 1"]));
            manifest(Kind::ListenerSet, &(pick(&["one", "two", "team/three"]) + &age), &spec)
        }
        "route" => {
            let parents = [(); 2].map(|()| {
                let parent =
                    pick(&["name: edge", "name: side", "kind: ListenerSet, name: one", "kind: ListenerSet, name: two"]);
                format!("{{{parent}, namespace: default, {}}}", pick(&["", "sectionName: l"]))
            });
            let parents =
                pick(&[&parents[0], &parents.join(", "), "{kind: ListenerSet, name: three, namespace: team}"]);
            let hostnames = pick(&["", "a.example", "'*.example', b.test"]);
            route(&pick(&["a", "b", "team/c"]), &parents, &to("web, namespace: default"))
                .replace("rules:", &format!("hostnames: [{hostnames}], rules:"))
        }
        "secret" => pick(&[&SECRETS[0], &SECRETS[1]])
            .replace("name: NAME", &pick(&["name: s", "name: t", "name: s, namespace: team"])),
        _ => {
            let from = Kind::named(&pick(&["Gateway", "ListenerSet", "ExtendedHTTPRoute"])).unwrap();
            let to = pick(&["kind: Secret", "kind: Secret, name: s", "kind: Service"]);
            let target = pick(&["{kind: Gateway, name: edge}", "{kind: Gateway, name: edge, sectionName: l}"]);
            let options = [
                class(&pick(&[CONTROLLER_NAME, CONTROLLER_NAME, CONTROLLER_NAME, "example.com/other"])),
                grant("team", from, "default", &to),
                grant("default", from, "team", &to),
                manifest(
                    Kind::Namespace,
                    &format!("{}, labels: {{open: {}}}", pick(&["team", "default"]), pick(&["x", "z"])),
                    "",
                ),
                pick(&[&AUTHORITIES[0], &AUTHORITIES[1]]),
                policy("p", &target, "persistence: {}"),
                service("web", 1),
                service_for("edge", pick(&["20000", "20001"]).parse().unwrap(), &pick(&["", "{ip: 192.0.2.1}"])),
                service_for("side", 20_002, ""),
            ];
            pick(&options.each_ref().map(String::as_str))
        }
    }
}

/// The same for a world of previews.
fn random_lane_manifest(random: &mut fastrand::Rng) -> String {
    let mut pick = |options: &[&str]| options[random.usize(..options.len())].to_owned();
    let age = pick(&["", ", creationTimestamp: 2024-01-01T00:00:00Z", ", creationTimestamp: 2025-01-01T00:00:00Z"]);
    let name = pick(&["one", "two", "team/one", "team/two"]);
    let selector = pick(&["", ", namespaceSelector: {}", ", namespaceSelector: {matchLabels: {open: x}}"]);
    let backends = "[{name: web, port: 80}, {name: one, port: 80, optional: true}]";
    let rule = format!("{{backendRefs: {backends}, lanes: {{from: [{{cookie: lane}}]{selector}}}}}");
    let port = pick(&["port: 80", "port: 80", "port: 81", "port: 80, appProtocol: https"]);
    let tls = format!("targetRefs: [{{kind: Service, name: {}}}], validation: {{}}", pick(&["web", "one"]));
    let options = [
        route("r", &pick(&[WEB, "{name: edge}", &format!("{WEB}, {{name: edge}}")]), &rule),
        service("web", 1),
        gateway("edge", "{name: l, port: 80, protocol: HTTP}", ""),
        preview(&(name.clone() + &age), "blue", 2).replace("port: 80", &port),
        preview(&(name.clone() + &age), &pick(&["blue", "red"]), 3).replace("of: web", &pick(&["of: web", "of: one"])),
        service(&name, 4),
        grant("team", Kind::ExtendedHttpRoute, "default", &pick(&["kind: Service", "kind: Service, name: one"])),
        manifest(Kind::Namespace, &format!("team, labels: {{open: {}}}", pick(&["x", "z"])), ""),
        manifest(Kind::BackendTlsPolicy, "tls", &format!("spec: {{{tls}}}")),
    ];
    pick(&options.each_ref().map(String::as_str))
}

/// All that a snapshot says, in a form that does not depend on endpoint set ids or the order of hash maps.
fn describe(snapshot: &Snapshot) -> Vec<String> {
    let endpoint_set = |id: EndpointSetId| format!("{:?}", snapshot.endpoint_set(id));
    let table = |table: &Table| {
        let entries = table.entries().iter().map(|RouteEntry { rule, created, .. }| {
            let backends = rule.backends.iter().map(|backend| match &backend.target {
                Target::Pods(id) => endpoint_set(*id),
                other => format!("{other:?}"),
            });
            let mirrors = rule.filters.iter().filter_map(|filter| {
                if let Filter::Mirror(mirror) = filter { Some(endpoint_set(mirror.endpoint_set)) } else { None }
            });
            let endpoint_sets: Vec<_> = backends.chain(mirrors).chain(lanes_of(snapshot, rule)).collect();
            format!(
                "{} {} {created} {endpoint_sets:?} {:?} {:?}",
                rule.route, rule.index, rule.persistence, rule.affinity
            )
        });
        entries.collect::<Vec<_>>()
    };
    let mut lines = vec![format!("{:?}", snapshot.plan.pods)];
    lines.extend(snapshot.plan.routed.iter().map(|routed| format!("routed {routed:?}")));
    lines.extend(snapshot.plan.pinned.iter().map(|(address, id)| format!("pinned {address} {}", endpoint_set(*id))));
    lines.extend(snapshot.children.iter().map(|(route, rules)| format!("child {route} {:?}", table(rules))));
    for (address, port) in snapshot.services.iter() {
        let consumers: Vec<_> = port.consumers.iter().map(|(namespace, rules)| (namespace, table(rules))).collect();
        lines.push(format!(
            "service {address} {} {:?} {:?} {consumers:?}",
            endpoint_set(port.endpoint_set),
            port.sessions,
            port.routes.as_deref().map(table)
        ));
    }
    for (socket, port) in &snapshot.gateways {
        for listener in port.listeners.iter() {
            let tables = ["a.example", "b.test", "other"]
                .map(|host| listener.http_routes().map(|routes| routes.tables(host).map(table).collect::<Vec<_>>()));
            let sessions = listener.http_routes().map(|routes| &routes.sessions);
            let certificates = listener.certificates.iter().map(|it| &it.key.cert);
            let backend_identity = port.options.identity.as_ref().map(|it| &it.key.cert);
            let clients = port.options.clients.as_ref().map(|it| it.digest);
            let tls = ahash::RandomState::with_seed(0)
                .hash_one((clients, format!("{:?}", (Vec::from_iter(certificates), backend_identity))));
            let Listener { name, hostname, .. } = listener;
            lines.push(format!(
                "listener {socket} {:?} {name} {hostname:?} {tls} {sessions:?} {tables:?}",
                port.protocol
            ));
        }
    }
    lines.sort();
    lines
}

#[test]
fn incremental_and_fresh_compiles_agree() {
    compare_with_fresh_compiles(random_manifest);
}

#[test]
fn incremental_and_fresh_compiles_of_listeners_agree() {
    compare_with_fresh_compiles(random_edge_manifest);
}

#[test]
fn incremental_and_fresh_compiles_of_lanes_agree() {
    compare_with_fresh_compiles(random_lane_manifest);
}

fn compare_with_fresh_compiles(random_manifest: fn(&mut fastrand::Rng) -> String) {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mode = [Mode::Files, Mode::Cluster][seed as usize % 2];
        let mut compiler = compile_in(mode, &[]);
        let mut objects = BTreeMap::new();
        let mut written = BTreeMap::new();
        let mut logged = BTreeMap::new();
        for step in 0..80 {
            let changes = (0..random.usize(1..4)).map(|_| {
                let object = parse(&random_manifest(&mut random)).objects.remove(0);
                if random.u8(..5) == 0 {
                    objects.remove(object.key());
                    written.remove(object.key());
                    return Change::Delete(object.key().clone());
                }
                objects.insert(object.key().clone(), object.clone());
                Change::Put(object)
            });
            let changes: Vec<_> = changes.collect();
            let snapshot = compiler.apply(changes);
            let mut fresh = compile_in(mode, &[]);
            assert_eq!(
                describe(&snapshot),
                describe(&fresh.apply(objects.values().cloned().map(Change::Put))),
                "seed {seed}, step {step}"
            );

            // A writer that follows the changes alone must end up with every status right.
            for (key, status) in compiler.changed_statuses() {
                drop(match status {
                    Some(status) => written.insert(key, status),
                    None => written.remove(&key),
                });
            }
            let wanted = fresh.keys().filter_map(|key| Some((key.clone(), fresh.status(key)?))).collect();
            assert_eq!(written, wanted, "seed {seed}, step {step}");

            // So must the log, with every problem.
            for key in compiler.logged.take_stale(&compiler.store) {
                logged.insert(key.clone(), compiler.problems(&key));
            }
            for key in fresh.keys() {
                assert_eq!(logged[key], fresh.problems(key), "seed {seed}, step {step}, {key}");
            }
        }
    }
}

#[test]
fn leaving_out_unused_ports_changes_nothing_else() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mode = [Mode::Files, Mode::Cluster][seed as usize % 2];
        let mut whole = compile_in(mode, &[]);
        let mut sparse = Compiler::for_used_ports(whole.options.clone());
        for step in 0..80 {
            let object = parse(&random_manifest(&mut random)).objects.remove(0);
            let change = if random.u8(..5) == 0 { Change::Delete(object.key().clone()) } else { Change::Put(object) };
            let all = whole.apply([change.clone()]);
            let used = sparse.apply([change]);
            let mut wanted = describe(&all);
            let found = describe(&used);
            wanted.retain(|line| found.contains(line) || !(line.starts_with("service ") && line.ends_with("None []")));
            assert_eq!(found, wanted, "seed {seed}, step {step}");
            assert_eq!(sparse.changed_statuses(), whole.changed_statuses(), "seed {seed}, step {step}");
            if step % 20 == 19 {
                assert_eq!(describe(&sparse.include(all.services.keys().copied())), describe(&all), "seed {seed}");
            }
        }
    }
}
