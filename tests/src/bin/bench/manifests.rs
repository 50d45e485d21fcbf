//! The resources that Nodeway is given.

use std::net::{Ipv4Addr, SocketAddrV4};

use nodeway_tests::route_on;
use serde_json::{Value, json};

use crate::stage::{BACKENDS, GRPC_PORT, H2C_PORT, HTTP1_PORT, STREAMS_PORT};

/// The ClusterIP of the Service `front`, which the load dials.
pub const FRONT: Ipv4Addr = Ipv4Addr::new(10, 96, 200, 1);
/// That of the Service `filtered`, whose route also sets a response header.
pub const FILTERED: Ipv4Addr = Ipv4Addr::new(10, 96, 200, 4);
pub const TCP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 245, 0, 9), 9500);
pub const HTTPS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 245, 0, 9), 8443);

pub fn service(name: &str, ip: Ipv4Addr, extra: &str) -> String {
    let ports = "[{name: http, port: 80}, {name: h2c, port: 81, appProtocol: kubernetes.io/h2c}]";
    format!(
        "---\napiVersion: v1\nkind: Service\nmetadata: {{name: {name}}}\nspec: {{clusterIP: {ip}, ports: {ports}{extra}}}\n"
    )
}

/// The EndpointSlice of a Service whose pods are the backend servers of `kind`, `stable` or `canary`.
pub fn endpoints(service: &str, kind: &str) -> String {
    let endpoint = |(pod, ip): &(&str, Ipv4Addr)| {
        format!("- {{addresses: [{ip}], nodeName: node-b, targetRef: {{kind: Pod, name: {service}-{pod}}}}}\n")
    };
    let list: String = BACKENDS.iter().filter(|(pod, _)| pod.starts_with(kind)).map(endpoint).collect();
    format!(
        "---\napiVersion: discovery.k8s.io/v1\nkind: EndpointSlice\n\
         metadata: {{name: {service}, labels: {{kubernetes.io/service-name: {service}}}}}\naddressType: IPv4\n\
         ports: [{{name: http, port: {HTTP1_PORT}}}, {{name: h2c, port: {H2C_PORT}}}]\nendpoints:\n{list}"
    )
}

pub fn route(name: &str, service: &str, port: u16, rules: &str) -> String {
    route_on(name, &format!("[{{group: '', kind: Service, name: {service}, port: {port}}}]"), rules)
}

/// The Services `front`, `stable` and `canary`.
pub fn services() -> String {
    let backend = |name: &str, host: u8| service(name, Ipv4Addr::new(10, 96, 200, host), "") + &endpoints(name, name);
    service("front", FRONT, "") + &backend("stable", 2) + &backend("canary", 3)
}

/// A cookie picks the canary, and a sticky cookie its pod.
fn canary_rules(port: u16) -> String {
    let sticky = "sessionPersistence: {sessionName: sticky}";
    format!(
        "- {{matches: [{{cookies: [{{name: beta, value: '1'}}]}}], backendRefs: [{{name: canary, port: {port}}}], {sticky}}}\n\
         - {{backendRefs: [{{name: stable, port: {port}}}], {sticky}}}"
    )
}

/// Those rules on port 80 in HTTP/1.1, and on 81 in h2c.
pub fn canary() -> String {
    services() + &[80, 81].map(|port| route(&format!("front-{port}"), "front", port, &canary_rules(port))).concat()
}

/// The same, also on ports 82 and 83 for the Go backend, on [`FILTERED`], and at a Gateway on [`HTTPS`].
pub fn every_listener(pem: &str) -> String {
    let ports = |[ws, grpc]: [u16; 2]| format!("ports: [{{name: ws, port: {ws}}}, {{name: grpc, port: {grpc}}}, ");
    let in_slices = ports([STREAMS_PORT, GRPC_PORT]);
    let ports = canary()
        .replace("\nports: [", &format!("\n{in_slices}"))
        .replace(" ports: [", &format!(" {}", ports([82, 83])));
    let routes = [82, 83].map(|port| route(&format!("front-{port}"), "front", port, &canary_rules(port))).concat();
    let filter =
        "{type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: x-frame-options, value: DENY}]}}";
    let filtered_rules = canary_rules(80).replace("backendRefs", &format!("filters: [{filter}], backendRefs"));
    let filtered = service("filtered", FILTERED, "") + &route("filtered", "filtered", 80, &filtered_rules);
    let secret = json!({
        "apiVersion": "v1", "kind": "Secret", "metadata": {"name": "tls"}, "stringData": {"tls.crt": pem, "tls.key": pem},
    });
    let listener = json!({"name": "https", "port": HTTPS.port(), "protocol": "HTTPS", "tls": {"certificateRefs": [{"name": "tls"}]}});
    let gateway = json!({
        "apiVersion": "gateway.networking.k8s.io/v1", "kind": "Gateway", "metadata": {"name": "https"},
        "spec": {"gatewayClassName": "nodeway", "addresses": [{"value": HTTPS.ip()}], "listeners": [listener]},
    });
    format!(
        "{ports}{routes}{filtered}{}\n---\n{secret}\n---\n{gateway}\n",
        route_on("https", "[{name: https}]", &canary_rules(80))
    )
}

/// A Gateway on [`TCP`], whose TCPRoute goes to the Service `canary`.
pub fn tcp_gateway() -> String {
    let object = |kind: &str, spec: Value| {
        let object = json!({
            "apiVersion": "gateway.networking.k8s.io/v1", "kind": kind, "metadata": {"name": "tcp"}, "spec": spec,
        });
        format!("---\n{object}\n")
    };
    let listener = json!({"name": "tcp", "port": TCP.port(), "protocol": "TCP"});
    let gateway = json!({"gatewayClassName": "nodeway", "addresses": [{"value": TCP.ip()}], "listeners": [listener]});
    let route = json!({"parentRefs": [{"name": "tcp"}], "rules": [{"backendRefs": [{"name": "canary", "port": 80}]}]});
    object("Gateway", gateway) + &object("TCPRoute", route)
}

/// The Service `front`, with one pod at `backend` and a route that only forwards its h2c port.
pub fn forward_h2c_to(backend: Ipv4Addr) -> String {
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
        "metadata": {"name": "front", "labels": {"kubernetes.io/service-name": "front"}},
        "ports": [{"name": "h2c", "port": H2C_PORT}], "endpoints": [{"addresses": [backend], "nodeName": "node-b"}],
    });
    let route = route("front", "front", 81, "- {backendRefs: [{name: front, port: 81}]}");
    format!("{}{route}\n---\n{slice}\n", service("front", FRONT, ""))
}

/// The ClusterIP of the Service `app-N` of a [`fleet`].
pub fn app_ip(number: usize) -> Ipv4Addr {
    Ipv4Addr::from(u32::from(Ipv4Addr::new(10, 97, 0, 1)) + number as u32)
}

pub fn app_route(number: usize, backend: &str) -> String {
    let name = format!("app-{number}");
    route(
        &name,
        &name,
        80,
        &format!("- {{matches: [{{path: {{value: /}}}}], backendRefs: [{{name: {backend}, port: 80}}]}}"),
    )
}

/// A Service, two endpoints and a route for each number.
pub fn fleet(numbers: std::ops::Range<usize>) -> String {
    let app = |number: usize| {
        let name = format!("app-{number}");
        service(&name, app_ip(number), "") + &endpoints(&name, "stable") + &app_route(number, &name)
    };
    numbers.map(app).collect()
}
