//! BackendTLSPolicy, the TLS settings of XBackends and Gateways, and trusted proxies.

use serde_json::json;

use super::*;

const CA: &str = "caCertificateRefs: [{group: '', kind: ConfigMap, name: ca}]";
const SYSTEM: &str = "wellKnownCACertificates: System";

/// The ConfigMap `name`, and the Secret of the same name.
fn certificates(namespace: &str, name: &str) -> String {
    let made = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
    let pem = made.cert.pem();
    let key = made.signing_key.serialize_pem();
    let metadata = json!({"namespace": namespace, "name": name});
    let bundle = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"ca.crt": pem}});
    let data = json!({"tls.crt": pem, "tls.key": key});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data});
    format!("---\n{bundle}\n---\n{secret}\n")
}

fn policy(name: &str, section: &str, validation: &str) -> String {
    let spec =
        format!("targetRefs: [{{kind: Service, name: web, sectionName: '{section}'}}], validation: {{{validation}}}");
    let head = "apiVersion: gateway.networking.k8s.io/v1, kind: BackendTLSPolicy";
    format!("---\n{{{head}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n")
}

fn edge(rest: &str) -> String {
    let listeners = "{name: a, port: 443, protocol: HTTPS, tls: {certificateRefs: [{name: ca}]}}, \
                     {name: b, port: 80, protocol: HTTP}";
    manifest(Kind::Gateway, "edge", &format!("spec: {{gatewayClassName: nodeway, listeners: [{listeners}], {rest}}}"))
}

/// The name sent as SNI to a port of `web`, `plain`, or `refused`.
fn reached_as(compiler: &Compiler, port: u16) -> String {
    let snapshot = compiler.snapshot();
    match snapshot.endpoint_set(snapshot.services[&address(1, port)].endpoint_set).tls.clone() {
        None => "plain".to_owned(),
        Some(tls) => tls.map_or("refused".to_owned(), |tls| tls.server_name.to_str().into()),
    }
}

/// The reasons of all false conditions about acceptance and references, or `ResolvedRefs` if there are none.
fn failures(compiler: &Compiler, key: &ObjectKey) -> String {
    let mut all = conditions(compiler, key).concat();
    assert!(all.iter().any(|it| it.r#type == ConditionType::ResolvedRefs), "{all:?}");
    all.retain(|it| !it.status && matches!(it.r#type, ConditionType::Accepted | ConditionType::ResolvedRefs));
    if all.is_empty() { "ResolvedRefs".to_owned() } else { reasons(&all) }
}

#[test]
fn a_policy_for_one_port_comes_before_one_for_all_and_the_loser_of_a_tie_is_conflicted() {
    let named = |name: &str, section| policy(name, section, &format!("hostname: {name}.test, {SYSTEM}"));
    let policies = [named("a", ""), named("b", ""), named("c", "sql")].concat();
    let compiler = compile(&[service("web", 1), route("r", WEB, &to("web")), policies]);
    assert_eq!([80, 5432].map(|port| reached_as(&compiler, port)), ["a.test", "c.test"]);
    let statuses =
        ["a", "b", "c"].map(|name| match compiler.status(&ObjectKey::new(Kind::BackendTlsPolicy, "default", name)) {
            Some(Status::Ancestors { ancestors, .. }) => reasons(&ancestors[0].conditions),
            other => panic!("{other:?}"),
        });
    assert_eq!(statuses, ["Accepted ResolvedRefs", "!Conflicted ResolvedRefs", "Accepted ResolvedRefs"]);
}

#[test]
fn a_parent_is_an_ancestor_only_while_it_exists() {
    let key = ObjectKey::new(Kind::BackendTlsPolicy, "default", "p");
    let parents = "{group: '', kind: Service, name: late}, {group: '', kind: Service, name: a, namespace: No_Such}";
    let policy = policy("p", "", &format!("hostname: a.test, {SYSTEM}"));
    let mut compiler = compile(&[service("web", 1), route("r", parents, &to("web")), policy]);
    compiler.changed_statuses();
    assert_eq!(compiler.status(&key), None);
    put(&mut compiler, &service("late", 2));
    let status = json!(compiler.changed_statuses().into_iter().find(|(changed, _)| *changed == key).unwrap().1);
    assert_eq!(status["ancestors"][0]["ancestorRef"]["name"], "late");
    assert_eq!(status["ancestors"][1], json!(null));
}

#[test]
fn an_invalid_policy_fails_closed() {
    for validation in [
        SYSTEM.to_owned(),
        "hostname: a.test".to_owned(),
        "hostname: a.test, wellKnownCACertificates: Other".to_owned(),
        "hostname: a.test, caCertificateRefs: [{kind: Secret, name: ca}]".to_owned(),
        "hostname: a.test, caCertificateRefs: [{name: absent}]".to_owned(),
        format!("hostname: '*.test', {SYSTEM}"),
        format!("hostname: a.test, {SYSTEM}, {CA}"),
        format!("hostname: a.test, {CA}, subjectAltName: []"),
        format!("hostname: a.test, {CA}, subjectAltNames: [{{type: URI}}]"),
    ] {
        let compiler = compile(&[service("web", 1), certificates("default", "ca"), policy("p", "", &validation)]);
        assert_eq!(reached_as(&compiler, 80), "refused", "{validation}");
    }
}

#[test]
fn a_policy_and_its_status_follow_its_config_map_and_its_routes() {
    let key = ObjectKey::new(Kind::BackendTlsPolicy, "default", "p");
    let mut compiler = compile(&[service("web", 1), policy("p", "", &format!("hostname: a.test, {CA}"))]);
    compiler.changed_statuses();
    assert_eq!(compiler.status(&key), None);
    for (change, name, conditions) in [
        (route("r", WEB, &to("web")), "refused", "!NoValidCACertificate !InvalidCACertificateRef"),
        (certificates("default", "ca"), "a.test", "ResolvedRefs"),
    ] {
        put(&mut compiler, &change);
        assert_eq!((&*reached_as(&compiler, 80), &*failures(&compiler, &key)), (name, conditions));
        assert!(compiler.changed_statuses().iter().any(|(changed, status)| *changed == key && status.is_some()));
    }
    compiler.apply([Change::Delete(key)]);
    assert_eq!(reached_as(&compiler, 80), "plain");
}

#[test]
fn an_xbackend_takes_a_certificate_from_another_namespace_only_with_a_grant() {
    let tls = format!(
        "{{mode: ClientAndServer, clientCertificateRef: {{namespace: keys, name: own}}, \
         validation: {{hostname: a.test, {SYSTEM}}}}}"
    );
    let spec = "type: EndpointSelector, endpointSelector: {matchLabels: {app: a}}, port: {number: 443}";
    let backend = manifest(Kind::XBackend, "cart", &format!("spec: {{{spec}, tls: {tls}}}"));
    let to_cart = route("r", WEB, "{backendRefs: [{group: gateway.networking.x-k8s.io, kind: XBackend, name: cart}]}");
    let mut compiler = compile(&[backend, certificates("keys", "own"), service("web", 1), to_cart]);
    let state = |compiler: &Compiler| {
        let is_usable = compiler.snapshot().endpoint_sets.iter().find_map(|set| set.tls.as_ref()).unwrap().is_ok();
        (is_usable, failures(compiler, &key(Kind::XBackend, "cart")))
    };
    assert_eq!(state(&compiler), (false, "!RefNotPermitted".to_owned()));
    put(&mut compiler, &grant("keys", Kind::XBackend, "default", "kind: Secret"));
    assert_eq!(state(&compiler), (true, "ResolvedRefs".to_owned()));
}

#[test]
fn a_listener_without_a_usable_authority_is_not_served() {
    let refused = |reason| format!("!ListenersNotResolved !NoValidCACertificate !{reason}");
    for (reference, granted, ports, conditions) in [
        ("name: ca", "Secret", 2, "ResolvedRefs".to_owned()),
        ("name: absent", "Secret", 1, refused("InvalidCACertificateRef")),
        ("name: ca, kind: Secret", "Secret", 1, refused("InvalidCACertificateKind")),
        ("name: ca, namespace: keys", "Secret", 1, refused("RefNotPermitted")),
        ("name: ca, namespace: keys", "ConfigMap", 2, "ResolvedRefs".to_owned()),
    ] {
        let compiler = compile(&[
            edge(&format!("tls: {{frontend: {{default: {{validation: {{caCertificateRefs: [{{{reference}}}]}}}}}}}}")),
            certificates("default", "ca") + &certificates("keys", "ca"),
            grant("keys", Kind::Gateway, "default", &format!("kind: {granted}")),
        ]);
        let found = (compiler.snapshot().gateways.len(), failures(&compiler, &key(Kind::Gateway, "edge")));
        assert_eq!(found, (ports, conditions), "{reference}");
    }
}

#[test]
fn bad_annotations_for_trusted_proxies_are_errors() {
    for (annotations, wanted) in [
        ("nodeway.dev/trusted-proxies: '10.0.0.0/8, 10.0.0.0/33'", "\"10.0.0.0/33\" is not a CIDR"),
        ("nodeway.dev/proxy-protocol: 'true'", "needs nodeway.dev/trusted-proxies"),
        ("nodeway.dev/trusted-proxies: '::1', nodeway.dev/proxy-protocol: v2", "\"v2\" is not \"true\""),
    ] {
        let errors = parse(&edge(&format!("infrastructure: {{annotations: {{{annotations}}}}}"))).errors;
        assert!(matches!(&errors[..], [error] if error.contains(wanted)), "{errors:?}");
    }
}
