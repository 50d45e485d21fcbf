//! Which ports refuse connections while no router serves their caller.

use super::*;
use crate::routing::snapshot::WhenDown;

const VALID: &str = "hostname: a.test, wellKnownCACertificates: System";

fn policy(service: &str, section: &str, validation: &str) -> String {
    let (namespace, name) = service.split_once('/').unwrap_or(("default", service));
    let target = format!("{{group: '', kind: Service, name: {name}, sectionName: '{section}'}}");
    let spec = format!("spec: {{targetRefs: [{target}], validation: {{{validation}}}}}");
    manifest(Kind::BackendTlsPolicy, &format!("{namespace}/tls"), &spec)
}

/// One endpoint for the Service's port `http`.
fn slice(service: &str, address: &str, port: u16) -> String {
    let name = service.rsplit('/').next().unwrap();
    let body =
        format!("addressType: IPv4, ports: [{{name: http, port: {port}}}], endpoints: [{{addresses: [{address}]}}]");
    manifest(Kind::EndpointSlice, &format!("{service}, labels: {{kubernetes.io/service-name: {name}}}"), &body)
}

/// The ports of Service number 1 that refuse.
fn refusing(compiler: &Compiler) -> Vec<u16> {
    let policies = &compiler.snapshot().plan.policies;
    let refuses = |port: &u16| policies.get(&address(1, *port)).is_some_and(|it| it.when_down == WhenDown::Refuse);
    [80, 5432].into_iter().filter(refuses).collect()
}

#[test]
fn a_port_refuses_while_a_backend_tls_policy_covers_it_even_an_invalid_one() {
    let mut compiler = compile(&[service("web", 1), route("r", WEB, &to("web"))]);
    for (section, validation, expected) in [
        ("", VALID, &[80, 5432][..]),
        ("http", VALID, &[80]),
        ("sql", VALID, &[5432]),
        ("absent", VALID, &[]),
        ("http", "hostname: a.test, caCertificateRefs: [{name: absent}]", &[80]),
        ("http", "hostnme: a.test", &[80]),
    ] {
        put(&mut compiler, &policy("web", section, validation));
        assert_eq!(refusing(&compiler), expected, "{section} {validation}");
    }
    compiler.apply([Change::Delete(key(Kind::BackendTlsPolicy, "tls"))]);
    assert!(refusing(&compiler).is_empty());
}

#[test]
fn the_annotation_overrides_a_policy_unless_it_is_misspelt() {
    for (value, expected) in [("bypass", &[][..]), ("refuse", &[80, 5432]), ("Refuse", &[80])] {
        let web = service(&format!("web, annotations: {{nodeway.dev/when-down: {value}}}"), 1);
        assert_eq!(refusing(&compile(&[web, policy("web", "http", VALID)])), expected, "{value}");
    }
}

#[test]
fn a_port_refuses_while_it_shares_an_endpoint_with_a_port_of_its_namespace_that_has_a_policy() {
    let mut compiler = compile(&[
        service("web", 1) + &route("r", WEB, &to("stable")),
        service("stable", 2) + &slice("stable", "10.1.0.1", 8443) + &policy("stable", "", VALID),
        service("team/other", 3) + &slice("team/other", "10.1.0.2", 8443) + &policy("team/other", "", VALID),
    ]);
    for (change, expected) in [
        (slice("web", "10.1.0.1", 8443), &[80][..]),
        (slice("web", "10.1.0.1", 8080), &[]),
        (slice("web", "10.1.0.2", 8443), &[]),
        (slice("stable", "10.1.0.2", 8443), &[80]),
    ] {
        put(&mut compiler, &change);
        assert_eq!(refusing(&compiler), expected, "{change}");
    }
}
