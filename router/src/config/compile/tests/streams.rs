//! TLSRoute and TCPRoute, with the cases of Gateway API's conformance tests.

use super::gateways::{attached, gateway};
use super::*;
use crate::routing::snapshot::{GatewayProtocol, StreamMode};

const TCP: &str = "{name: tcp, port: 9000, protocol: TCP}";
const WEB_80: &str = "{name: web, port: 80}";

fn passthrough(name: &str, hostname: &str) -> String {
    format!("{{name: {name}, port: 443, protocol: TLS, hostname: '{hostname}', tls: {{mode: Passthrough}}}}")
}

fn stream(kind: Kind, name: &str, parent: &str, hostnames: &str, backend: &str) -> String {
    let hostnames = if kind == Kind::TlsRoute { format!("hostnames: [{hostnames}],") } else { String::new() };
    manifest(
        kind,
        name,
        &format!("spec: {{parentRefs: [{parent}], {hostnames} rules: [{{backendRefs: [{backend}]}}]}}"),
    )
}

fn winner(compiler: &Compiler, port: u16, server_name: &str) -> Option<String> {
    let snapshot = compiler.snapshot();
    let routes =
        snapshot.gateways[&SocketAddr::from(([127, 0, 0, 1], port))].listener_for(server_name)?.routes.clone()?;
    routes.tables(server_name).find_map(|table| table.entries().first()).map(|it| it.rule.route.name.to_string())
}

#[test]
fn a_route_says_why_it_is_not_accepted_or_not_resolved() {
    let listeners = format!("{TCP}, {}, {{name: http, port: 80, protocol: HTTP}}", passthrough("tls", "*.example"));
    let base = gateway("edge", &listeners, "") + &service("web", 1) + &service("other/web", 2);
    let on = |section: &str| format!("{{name: edge, sectionName: {section}}}");
    for (kind, own, foreign) in [(Kind::TlsRoute, "tls", "tcp"), (Kind::TcpRoute, "tcp", "tls")] {
        for (section, backend, wanted) in [
            (own, WEB_80, "Accepted ResolvedRefs"),
            (foreign, WEB_80, "!NotAllowedByListeners ResolvedRefs"),
            ("http", WEB_80, "!NotAllowedByListeners ResolvedRefs"),
            ("absent", WEB_80, "!NoMatchingParent ResolvedRefs"),
            (own, "{name: absent, port: 80}", "Accepted !BackendNotFound"),
            (own, "{group: example.com, kind: Thing, name: web, port: 80}", "Accepted !InvalidKind"),
            (own, "{name: web, namespace: other, port: 80}", "Accepted !RefNotPermitted"),
        ] {
            let compiler = compile(&[base.clone(), stream(kind, "r", &on(section), "a.example", backend)]);
            assert_eq!(status(&compiler, kind, "r"), [wanted], "{kind} on {section} to {backend}");
        }
        let granted = stream(kind, "r", &on(own), "a.example", "{name: web, namespace: other, port: 80}");
        let compiler = compile(&[base.clone(), granted, grant("other", kind, "default", "kind: Service")]);
        assert_eq!(status(&compiler, kind, "r"), ["Accepted ResolvedRefs"]);
        let compiler = compile(&[base.clone(), stream(kind, "r", WEB, "a.example", WEB_80)]);
        assert!(compiler.snapshot().services.values().all(|port| port.routes.is_none()));
    }
    let compiler = compile(&[base, stream(Kind::TlsRoute, "r", &on("tls"), "a.test", WEB_80)]);
    assert_eq!(status(&compiler, Kind::TlsRoute, "r"), ["!NoMatchingListenerHostname ResolvedRefs"]);
}

#[test]
fn the_oldest_route_takes_a_tcp_listener_and_the_most_specific_hostname_a_tls_one() {
    let born = |name: &str, year: u32| format!("{name}, creationTimestamp: '{year}-01-01T00:00:00Z'");
    let route = |kind, name, year, hostname| stream(kind, &born(name, year), "{name: edge}", hostname, WEB_80);
    let compiler = compile(&[
        gateway("edge", &format!("{TCP}, {}", passthrough("tls", "*.example")), ""),
        service("web", 1),
        route(Kind::TcpRoute, "newer", 2025, ""),
        route(Kind::TcpRoute, "older", 2024, ""),
        route(Kind::TlsRoute, "wide", 2023, "'*.example'"),
        route(Kind::TlsRoute, "narrow", 2024, "'*.shop.example'"),
        route(Kind::TlsRoute, "exact", 2025, "pay.shop.example"),
    ]);
    assert_eq!(attached(&compiler), [2, 3]);
    assert_eq!(winner(&compiler, 9000, "").as_deref(), Some("older"));
    assert_eq!(status(&compiler, Kind::TcpRoute, "newer"), ["Accepted ResolvedRefs"]);
    let names = ["pay.shop.example", "www.shop.example", "blog.example", "example", ""];
    let winners = names.map(|name| winner(&compiler, 443, name).unwrap_or_default());
    assert_eq!(winners, ["exact", "narrow", "wide", "", ""]);
    let warnings: Vec<_> = compiler.lint().into_iter().map(|(key, problem)| format!("{key}: {problem}")).collect();
    assert!(
        matches!(&warnings[..], [only] if only.contains("newer") && only.contains("is never used")),
        "{warnings:?}"
    );
}

#[test]
fn listeners_that_go_by_sni_share_a_port_and_no_others_do() {
    const SERVED: &str = "Accepted ResolvedRefs Programmed !NoConflicts";
    let with = |protocol: &str, name: &str| {
        let tls = "tls: {certificateRefs: [{name: good}]}";
        format!("{{name: {protocol}, port: 443, protocol: {protocol}, hostname: {name}, {tls}}}")
    };
    let compile_beside = |others: &str| {
        let listeners = format!("{}, {others}", passthrough("through", "a.example"));
        compile(&[gateway("edge", &listeners, ""), super::unserved_listeners::secret("good")])
    };
    let compiler = compile_beside(&format!("{}, {}", with("TLS", "b.example"), with("HTTPS", "c.example")));
    assert_eq!(status(&compiler, Kind::Gateway, "edge"), ["Accepted Programmed", SERVED, SERVED, SERVED]);
    let port = compiler.snapshot().gateways.values().next().unwrap().clone();
    assert_eq!(port.protocol, GatewayProtocol::HttpsOrTls);
    let modes = ["a.example", "b.example", "c.example", "d.example"].map(|name| port.stream_mode(name));
    assert_eq!(modes, [Some(StreamMode::Passthrough), Some(StreamMode::Terminate), None, None]);
    for (other, wanted) in [
        (&*with("HTTPS", "a.example"), "!HostnameConflict"),
        ("{name: other, port: 443, protocol: TCP}", "!ProtocolConflict"),
        ("{name: other, port: 443, protocol: HTTP}", "!ProtocolConflict"),
        ("{name: other, port: 444, protocol: TLS}", "Accepted !InvalidCertificateRef"),
        ("{name: other, port: 444, protocol: HTTPS, tls: {mode: Passthrough}}", "!UnsupportedValue"),
        (
            "{name: other, port: 444, protocol: TCP, allowedRoutes: {kinds: [{kind: TLSRoute}]}}",
            "Accepted !InvalidRouteKinds",
        ),
    ] {
        let statuses = status(&compile_beside(other), Kind::Gateway, "edge");
        assert!(statuses[2].starts_with(wanted), "{other}: {statuses:?}");
    }
}
