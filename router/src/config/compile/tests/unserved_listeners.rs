//! A listener that cannot be served keeps its hostname.

use super::gateways::{class, gateway, hosted, service_for, winner};
use super::*;

const ALL: &str = "allowedListeners: {namespaces: {from: All}}";
const FILTERED: &str = "{name: pay, port: 80, protocol: HTTP, hostname: pay.example, filters: {requests: [{}]}}";

fn set(name: &str, listeners: &str, rest: &str) -> String {
    let spec = format!("spec: {{parentRef: {{name: edge, namespace: default}}, listeners: [{listeners}], {rest}}}");
    manifest(Kind::ListenerSet, name, &spec)
}

/// The Gateway `edge`, with a wildcard listener and the route `rest` on it.
fn edge(more_listeners: &str, rest: &str) -> String {
    let listeners = format!("{}, {more_listeners}", hosted("rest", "*.example"));
    gateway("edge", &listeners, rest) + &route("rest", "{name: edge, sectionName: rest}", "{}")
}

fn https(name: &str, hostname: &str, secret: &str) -> String {
    let tls = format!("tls: {{certificateRefs: [{{{secret}}}]}}");
    format!("{{name: {name}, port: 80, protocol: HTTPS, hostname: '{hostname}', {tls}}}")
}

pub fn secret(name: &str) -> String {
    let made = rcgen::generate_simple_self_signed(["a.example".to_owned()]).unwrap();
    let data = serde_json::json!({"tls.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()});
    manifest(Kind::Secret, name, &format!("stringData: {data}"))
}

#[test]
fn no_wildcard_listener_gets_its_requests_whatever_the_cause() {
    let pay = hosted("pay", "pay.example");
    let secure = |reference: &str| {
        let listeners = [https("rest", "*.example", "name: good"), https("pay", "pay.example", reference)];
        gateway("edge", &listeners.join(", "), "") + &route("rest", "{name: edge, sectionName: rest}", "{}")
    };
    let secrets = secret("good") + &secret("vault/good") + &manifest(Kind::Secret, "empty", "data: {}");
    let without_authority = "tls: {frontend: {default: {validation: {caCertificateRefs: [{name: absent}]}}}}";
    let trusting = "infrastructure: {annotations: {nodeway.dev/trusted-proxies: 10.0.0.0/8}}";
    for manifests in [
        secure("name: absent"),
        secure("name: empty"),
        secure("name: good, namespace: vault"),
        edge(FILTERED, ""),
        edge("{name: pay, port: 80, protocol: UDP, hostname: pay.example}", ""),
        edge(&format!("{pay}, {}", hosted("twin", "pay.example")), ""),
        edge("", ALL) + &set("shop", FILTERED, ""),
        edge("", ALL) + &set("shop", &pay, "misspelt: true"),
        edge("", ALL) + &set("shop", &https("pay", "pay.example", "name: good"), ""),
        edge("", "") + &gateway("other", &pay, "misspelt: true"),
        edge("", "") + &gateway("other", &pay, trusting),
        secure("name: good").replace("pay.example", "blog.example")
            + &gateway("other", &https("pay", "pay.example", "name: good"), without_authority),
    ] {
        let compiler = compile(&[manifests.clone(), secrets.clone()]);
        let winners = ["www.example", "pay.example"].map(|host| winner(&compiler, host));
        assert_eq!(winners, [Some("rest".to_owned()), None], "{manifests}");
    }
}

#[test]
fn no_later_listener_with_the_same_hostname_gets_its_requests() {
    let pay = hosted("pay", "pay.example");
    let later_set = set("later", &pay, "") + &route("later", "{kind: ListenerSet, name: later}", "{}");
    let later_gateway = gateway("later", &pay, "") + &route("later", "{name: later}", "{}");
    for manifests in [
        edge(FILTERED, ALL) + &later_set,
        edge("", ALL) + &set("first", FILTERED, "") + &later_set,
        edge("", ALL) + &set("first", &pay, "misspelt: true") + &later_set,
        edge(FILTERED, "") + &later_gateway,
        edge("", ALL) + &set("first", FILTERED, "") + &later_gateway,
    ] {
        assert_eq!(winner(&compile(std::slice::from_ref(&manifests)), "pay.example"), None, "{manifests}");
    }
}

#[test]
fn a_set_that_is_not_allowed_keeps_no_hostname() {
    let compiler = compile(&[edge("", ""), set("team/shop", &hosted("pay", "pay.example"), "")]);
    assert_eq!(winner(&compiler, "pay.example").unwrap(), "rest");
}

#[test]
fn in_a_cluster_it_keeps_its_hostname_on_its_own_gateways_socket_only() {
    let wildcard = hosted("rest", "*.example");
    let compiler = compile_in(
        Mode::Cluster,
        &[
            class(CONTROLLER_NAME),
            gateway("a, uid: a", &format!("{wildcard}, {FILTERED}"), "") + &service_for("a", 20_000, ""),
            gateway("b, uid: b", &wildcard, "") + &service_for("b", 20_001, ""),
        ],
    );
    let snapshot = compiler.snapshot();
    let chosen = [20_000, 20_001].map(|port| {
        let listener = snapshot.gateways[&SocketAddr::from(([0; 4], port))].listener_for("pay.example").unwrap();
        (&*listener.name, listener.is_served())
    });
    assert_eq!(chosen, [("default/a/pay", false), ("default/b/rest", true)]);
}
