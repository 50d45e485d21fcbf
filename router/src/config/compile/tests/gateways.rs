//! Gateways: which are ours, where they bind, and which routes they take.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::*;

const HTTP: &str = "{name: http, port: 80, protocol: HTTP}";
const SERVED: &str = "Accepted ResolvedRefs Programmed !NoConflicts";

pub fn gateway(name: &str, listeners: &str, rest: &str) -> String {
    manifest(Kind::Gateway, name, &format!("spec: {{gatewayClassName: nodeway, listeners: [{listeners}], {rest}}}"))
}

pub fn class(controller: &str) -> String {
    manifest(Kind::GatewayClass, "nodeway", &format!("spec: {{controllerName: {controller}}}"))
}

/// The Service of the Gateway `owner`, whose uid is its name.
pub fn service_for(owner: &str, target: u16, ingress: &str) -> String {
    let reference = format!("{{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, name: {owner}, uid: {owner}}}");
    let labels = format!("gateway.networking.k8s.io/gateway-name: {owner}, {MANAGED}");
    let name = format!("{owner}-nodeway, labels: {{{labels}}}, ownerReferences: [{reference}]");
    let spec = format!("{{type: LoadBalancer, clusterIP: 10.96.9.9, ports: [{{port: 80, targetPort: {target}}}]}}");
    manifest(Kind::Service, &name, &format!("spec: {spec}, status: {{loadBalancer: {{ingress: [{ingress}]}}}}"))
}

pub fn hosted(name: &str, hostname: &str) -> String {
    format!("{{name: {name}, port: 80, protocol: HTTP, hostname: '{hostname}'}}")
}

fn route_for(name: &str, parent: &str, hostnames: &str) -> String {
    route(name, parent, "{}").replace("rules:", &format!("hostnames: [{hostnames}], rules:"))
}

fn sockets(compiler: &Compiler) -> Vec<String> {
    let mut sockets: Vec<_> = compiler.snapshot().gateways.keys().map(ToString::to_string).collect();
    sockets.sort();
    sockets
}

/// The route that answers for `host` on 127.0.0.1:80.
pub fn winner(compiler: &Compiler, host: &str) -> Option<String> {
    let snapshot = compiler.snapshot();
    let listener = snapshot.gateways[&SocketAddr::from(([127, 0, 0, 1], 80))].listener_for(host)?;
    listener
        .http_routes()?
        .tables(host)
        .find_map(|table| find(table, "/"))
        .map(|found| found.rule.route.name.to_string())
}

pub fn attached(compiler: &Compiler) -> Vec<u32> {
    let Some(Status::Gateway { listeners, .. }) = compiler.status(&key(Kind::Gateway, "edge")) else {
        panic!("no status")
    };
    listeners.iter().map(|listener| listener.attached_routes).collect()
}

#[test]
fn in_files_a_gateway_needs_no_class_and_binds_its_addresses_or_localhost() {
    let addresses = "addresses: [{value: 127.0.0.2}, {type: IPAddress, value: '::1'}]";
    let foreign =
        gateway("c", HTTP, "addresses: [{value: 127.0.0.3}]").replace("ClassName: nodeway", "ClassName: istio");
    let mut compiler = compile(&[gateway("a", HTTP, ""), gateway("b", HTTP, addresses), foreign]);
    assert_eq!(sockets(&compiler), ["127.0.0.1:80", "127.0.0.2:80", "[::1]:80"]);
    assert_eq!(status(&compiler, Kind::Gateway, "a"), ["Accepted Programmed", SERVED]);
    assert!(put(&mut compiler, &class("example.com/other")).gateways.is_empty());
}

#[test]
fn gateways_that_share_an_address_and_port_share_a_socket() {
    let gateways = gateway("a", &hosted("l", "a.example"), "") + &gateway("b", &hosted("l", "b.example"), "");
    let routes =
        route("ra", "{name: a}", "{}") + &route("rb", "{name: b}", "{}") + &route("rc", "{name: c}", "{priority: 9}");
    let compiler = compile(&[gateways, gateway("c", &hosted("l", "a.example"), ""), routes]);
    assert_eq!(["a.example", "b.example"].map(|host| winner(&compiler, host).unwrap()), ["ra", "rb"]);
    assert_eq!(status(&compiler, Kind::Gateway, "c")[1], "!HostnameConflict ResolvedRefs !Invalid HostnameConflict");
}

#[test]
fn a_request_sees_only_the_routes_of_the_most_specific_listener() {
    let listeners =
        [HTTP.to_owned(), hosted("wild", "*.example"), hosted("deep", "*.a.example"), hosted("exact", "b.a.example")];
    let on =
        |section: &str, hostnames| route_for(section, &format!("{{name: edge, sectionName: {section}}}"), hostnames);
    let routes = on("http", "x.example, other.test")
        + &on("wild", "")
        + &on("deep", "c.a.example")
        + &on("exact", "'*.example'");
    let compiler = compile(&[gateway("edge", &listeners.join(", "), ""), routes]);
    let winners =
        ["other.test", "x.example", "c.a.example", "d.a.example", "b.a.example"].map(|host| winner(&compiler, host));
    assert_eq!(
        winners.each_ref().map(Option::as_deref),
        [Some("http"), Some("wild"), Some("deep"), None, Some("exact")]
    );
}

#[test]
fn the_most_specific_hostname_comes_before_priority() {
    let any = route("any", "{name: edge}", "{priority: 9}");
    let named = route_for("exact", "{name: edge}", "a.example") + &route_for("wild", "{name: edge}", "'*.example'");
    let compiler = compile(&[gateway("edge", HTTP, ""), any, named]);
    assert_eq!(
        ["a.example", "b.c.example", "example"].map(|host| winner(&compiler, host).unwrap()),
        ["exact", "wild", "any"]
    );
}

#[test]
fn a_route_attaches_where_section_port_and_hostnames_agree_and_counts_once() {
    let listeners = [hosted("a", "*.a.example"), hosted("b", "b.example").replace("80", "81")].join(", ");
    for (parent, hostnames, accepted, counts) in [
        ("", "", "Accepted", [1, 1]),
        ("sectionName: b", "", "Accepted", [0, 1]),
        ("port: 80}, {name: edge, sectionName: a", "x.a.example, '*.y.a.example'", "Accepted", [1, 0]),
        ("", "'*.example'", "Accepted", [1, 1]),
        ("", "a.example", "!NoMatchingListenerHostname", [0, 0]),
        ("sectionName: c", "", "!NoMatchingParent", [0, 0]),
        ("sectionName: b, port: 80", "", "!NoMatchingParent", [0, 0]),
    ] {
        let compiler = compile(&[
            gateway("edge", &listeners, ""),
            route_for("r", &format!("{{name: edge, {parent}}}"), hostnames),
        ]);
        assert_eq!(
            (&route_status(&compiler, "r")[0], attached(&compiler)),
            (&format!("{accepted} ResolvedRefs"), counts.into()),
            "{parent}"
        );
    }
}

#[test]
fn allowed_routes_choose_namespaces_and_kinds() {
    let selector = |selector: &str| format!("namespaces: {{from: Selector, selector: {{{selector}}}}}");
    let expression = |rest: &str| selector(&format!("matchExpressions: [{{key: tier, {rest}}}]"));
    let team = manifest(Kind::Namespace, "team, labels: {tier: web}", "")
        + &route("team/r", "{name: edge, namespace: default}", "{}");
    for (allowed, wanted) in [
        (String::new(), false),
        ("namespaces: {from: All}".to_owned(), true),
        ("namespaces: {from: All}, kinds: [{kind: GRPCRoute}]".to_owned(), false),
        ("namespaces: {from: All}, kinds: [{group: nodeway.dev, kind: ExtendedHTTPRoute}]".to_owned(), true),
        (selector("matchLabels: {tier: web}"), true),
        (selector("matchLabels: {tier: web, more: x}"), false),
        (selector("matchLabels: {kubernetes.io/metadata.name: team}"), true),
        (expression("operator: In, values: [db, web]"), true),
        (expression("operator: NotIn, values: [web]"), false),
        (expression("operator: Exists"), true),
        (expression("operator: DoesNotExist"), false),
    ] {
        let compiler = compile(&[
            gateway("edge", &HTTP.replace('}', &format!(", allowedRoutes: {{{allowed}}}}}")), ""),
            team.clone(),
        ]);
        assert_eq!(winner(&compiler, "a").is_some(), wanted, "{allowed}");
        assert_eq!(route_status(&compiler, "team/r")[0].starts_with("!NotAllowedByListeners"), !wanted, "{allowed}");
    }
}

#[test]
fn what_cannot_be_served_says_why_and_leaves_the_rest_alone() {
    let other = |rest: &str| format!("{HTTP}, {{name: other, {rest}}}");
    let partly = "ListenersNotValid Programmed";
    let rejected = "Accepted ResolvedRefs !Invalid !NoConflicts";
    let cases: [(String, &str, &[&str]); 8] = [
        (
            other("port: 81, protocol: UDP"),
            "",
            &[partly, SERVED, "!UnsupportedProtocol ResolvedRefs !Invalid !NoConflicts"],
        ),
        (
            other("port: 81, protocol: HTTP, filters: {requests: [{}]}"),
            "",
            &[partly, SERVED, "!UnsupportedValue ResolvedRefs !Invalid !NoConflicts"],
        ),
        (
            other("port: 81, protocol: HTTP, allowedRoutes: {kinds: [{kind: TCPRoute}]}"),
            "",
            &["Accepted Programmed", SERVED, "Accepted !InvalidRouteKinds Programmed !NoConflicts"],
        ),
        (
            other("port: 80, protocol: HTTP"),
            "",
            &["!ListenersNotValid !Invalid", "!HostnameConflict ResolvedRefs !Invalid HostnameConflict"],
        ),
        (
            other("port: 80, protocol: HTTPS, hostname: a.example"),
            "",
            &["!ListenersNotValid !Invalid", "!ProtocolConflict ResolvedRefs !Invalid ProtocolConflict"],
        ),
        (
            HTTP.to_owned(),
            "infrastructure: {parametersRef: {group: a, kind: B, name: c}}",
            &["!InvalidParameters !Invalid", rejected],
        ),
        (HTTP.to_owned(), "addresses: [{type: NamedAddress, value: a}]", &["!UnsupportedAddress !Invalid", rejected]),
        (HTTP.to_owned(), "adresses: []", &["!Invalid !Invalid", rejected]),
    ];
    for (listeners, rest, wanted) in cases {
        let compiler = compile(&[gateway("edge", &listeners, rest)]);
        assert_eq!(status(&compiler, Kind::Gateway, "edge")[..wanted.len()], *wanted, "{listeners} {rest}");
        assert_eq!(sockets(&compiler).len(), wanted.iter().skip(1).filter(|each| each.contains("Programmed")).count());
    }
}

#[test]
fn https_takes_its_certificate_from_a_secret_that_it_may_read() {
    let pair = || {
        let made = rcgen::generate_simple_self_signed(["a.example".to_owned()]).unwrap();
        [made.cert.pem(), made.signing_key.serialize_pem()].map(|pem| BASE64_STANDARD.encode(pem))
    };
    let secret = |chain: &str, key: &str| {
        manifest(Kind::Secret, "vault/tls", &format!("data: {{tls.crt: '{chain}', tls.key: '{key}'}}"))
    };
    let ([chain, key], [next_chain, next_key]) = (pair(), pair());
    let listener = "{name: https, port: 443, protocol: HTTPS, tls: {certificateRefs: [{name: tls, namespace: vault}]}}";
    let mut compiler = compile(&[gateway("edge", listener, ""), route("r", "{name: edge}", "{}")]);
    let mut served = Vec::new();
    for (change, resolved) in [
        (String::new(), "!RefNotPermitted"),
        (grant("vault", Kind::Gateway, "default", "kind: Secret"), "!InvalidCertificateRef"),
        (secret("bm9uc2Vuc2U=", &key), "!InvalidCertificateRef"),
        (secret(&chain, &next_key), "!InvalidCertificateRef"),
        (secret(&chain, &key), "ResolvedRefs"),
        (secret(&next_chain, &next_key), "ResolvedRefs"),
    ] {
        let snapshot = put(&mut compiler, &change);
        served.extend(
            snapshot
                .gateways
                .values()
                .map(|port| (port.has_tls(), port.listener_for("").unwrap().certificates[0].key.cert.clone())),
        );
        assert!(status(&compiler, Kind::Gateway, "edge")[1].starts_with(&format!("Accepted {resolved}")), "{change}");
        assert_eq!(attached(&compiler), [1]);
    }
    assert!(matches!(&served[..], [(true, first), (true, second)] if first != second));
}

#[test]
fn in_a_cluster_a_gateway_is_ours_by_its_class_and_served_through_its_service() {
    let route = manifest(Kind::HttpRoute, "r", "spec: {parentRefs: [{name: edge}], rules: [{}]}");
    let mut compiler = compile_in(Mode::Cluster, &[gateway("edge, uid: edge", HTTP, ""), route]);
    assert!(compiler.changed_statuses().is_empty() && compiler.wanted_services().is_empty());
    for (change, programmed, bound) in [
        (class(CONTROLLER_NAME), "!Pending", 0),
        (service_for("edge", 20_000, "").replace("uid: edge", "uid: earlier"), "!Pending", 0),
        (service_for("edge", 20_000, "").replace("by: nodeway", "by: another"), "!Pending", 0),
        (service_for("edge", 20_000, ""), "!AddressNotAssigned", 1),
        (service_for("edge", 20_000, "{ip: 192.0.2.1}, {hostname: lb.example}"), "Programmed", 1),
        (gateway("edge, uid: edge", HTTP, "addresses: [{value: 192.0.2.2}]"), "!AddressNotUsable", 1),
    ] {
        assert_eq!(put(&mut compiler, &change).gateways.len(), bound);
        assert_eq!(status(&compiler, Kind::Gateway, "edge")[0], format!("Accepted {programmed}"));
        assert!(matches!(&compiler.wanted_services()[0].purpose, Purpose::Gateway { ports, .. } if *ports == [80]));
    }
    assert_eq!(compiler.snapshot().gateways[&SocketAddr::from(([0; 4], 20_000))].port, 80);
    let written = serde_json::to_value(compiler.status(&key(Kind::Gateway, "edge"))).unwrap();
    let addresses =
        serde_json::json!([{"type": "IPAddress", "value": "192.0.2.1"}, {"type": "Hostname", "value": "lb.example"}]);
    assert_eq!((&written["addresses"], &written["listeners"][0]["attachedRoutes"]), (&addresses, &1.into()));
    assert_eq!(status(&compiler, Kind::GatewayClass, "nodeway"), ["Accepted"]);

    compiler.changed_statuses();
    put(&mut compiler, &class("example.com/other"));
    assert_eq!(compiler.changed_statuses().iter().map(|(_, status)| status).collect::<Vec<_>>(), [&None; 3]);
}
