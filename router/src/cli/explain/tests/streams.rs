//! Connections to TLS and TCP listeners.

use super::*;

fn streams() -> Model {
    let upstream =
        |kind, name, spec: &str| object("gateway.networking.k8s.io/v1", kind, name, &format!("spec: {spec}"));
    let listeners = "[{name: sql, port: 5432, protocol: TCP}, {name: web, port: 80, protocol: HTTP}, \
                     {name: tls, port: 443, protocol: TLS, tls: {mode: Passthrough}}]";
    let rules = "rules: [{backendRefs: [{name: old, port: 80}, {name: new, port: 80, weight: 9}]}]";
    model(
        &[
            upstream("Gateway", "edge", &format!("{{gatewayClassName: nodeway, listeners: {listeners}}}")),
            upstream("TCPRoute", "sql", &format!("{{parentRefs: [{{name: edge}}], {rules}}}")),
            upstream("TLSRoute", "shop", &format!("{{parentRefs: [{{name: edge}}], hostnames: [shop.test], {rules}}}")),
            service("old"),
            service("new"),
        ]
        .concat(),
    )
}

#[test]
fn a_stream_is_explained_by_its_port_and_its_sni() {
    let model = streams();
    for (url, wanted) in [
        ("tcp://localhost:5432", ["wins   TCPRoute default/sql", "Connected by TCP to default/new:80, whose pods"]),
        ("tls://shop.test", ["wins   TLSRoute default/shop", "Connected by TLS passthrough to default/new:80"]),
        ("https://shop.test/cart", ["listener default/edge/tls", "Connected by TLS passthrough"]),
        ("tls://blog.test", ["no rule matches", "The router closes the connection: no route takes"]),
    ] {
        let text = ask(&model, &[], url).unwrap().to_string();
        assert!(wanted.iter().all(|part| text.contains(part)), "{url}:\n{text}");
    }
    let error = ask(&model, &[], "tcp://localhost:80").unwrap_err().to_string();
    assert!(error.contains("default/edge/sql at tcp://*:5432"), "{error}");
}
