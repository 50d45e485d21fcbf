//! The resources that Nodeway is given.

use std::net::Ipv4Addr;

use nodeway_tests::route_on;

use crate::stage::{BACKENDS, H2C_PORT, HTTP1_PORT};

/// The ClusterIP of the Service `front`, which the load dials.
pub const FRONT: Ipv4Addr = Ipv4Addr::new(10, 96, 200, 1);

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

/// A cookie picks the canary, and a sticky cookie its pod: on port 80 in HTTP/1.1, and on 81 in h2c.
pub fn canary() -> String {
    let on = |port: u16| {
        let sticky = "sessionPersistence: {sessionName: sticky}";
        let rules = format!(
            "- {{matches: [{{cookies: [{{name: beta, value: '1'}}]}}], backendRefs: [{{name: canary, port: {port}}}], {sticky}}}\n\
             - {{backendRefs: [{{name: stable, port: {port}}}], {sticky}}}"
        );
        route(&format!("front-{port}"), "front", port, &rules)
    };
    services() + &on(80) + &on(81)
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
