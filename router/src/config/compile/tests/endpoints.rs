//! Endpoint sets, and what the datapath is told.

use std::time::Duration;

use super::*;
use crate::routing::snapshot::{EndpointSet, Exclusion, PodId, Protocol};

pub fn slice(name: &str, service: &str, endpoints: &str) -> String {
    let name = format!("{name}, labels: {{kubernetes.io/service-name: {service}}}");
    let ports = "[{name: sql, port: 15432}, {name: http, port: 8080}]";
    manifest(Kind::EndpointSlice, &name, &format!("addressType: IPv4, ports: {ports}, endpoints: [{endpoints}]"))
}

pub fn backend(name: &str, rest: &str) -> String {
    let spec = format!(
        "type: EndpointSelector, endpointSelector: {{matchLabels: {{app: cart}}}}, port: {{number: 8080}}, {rest}"
    );
    manifest(Kind::XBackend, name, &format!("spec: {{{spec}}}"))
}

pub const TO_BACKEND: &str = "{group: gateway.networking.x-k8s.io, kind: XBackend, name: cart}";

fn endpoint_set(compiler: &Compiler, port: u16) -> Arc<EndpointSet> {
    let snapshot = compiler.snapshot();
    snapshot.endpoint_set(snapshot.services[&address(1, port)].endpoint_set).clone()
}

/// Addresses in order, with `?` after those that take no new sessions.
fn listed(set: &EndpointSet) -> Vec<String> {
    assert!(set.endpoints.is_sorted_by_key(|endpoint| endpoint.pod));
    let mut all: Vec<_> =
        set.endpoints.iter().map(|each| format!("{}{}", each.address, if each.ready { "" } else { "?" })).collect();
    all.sort();
    all
}

fn backend_endpoint_set(compiler: &Compiler) -> Arc<EndpointSet> {
    let Target::Pods(id) = rule_for(compiler, "default", "/").unwrap().backends[0].target else { panic!("unresolved") };
    compiler.snapshot().endpoint_set(id).clone()
}

#[test]
fn a_terminating_pod_that_still_serves_stays_but_is_not_ready() {
    let conditions = [
        "",
        "ready: false",
        "ready: false, serving: true, terminating: true",
        "ready: false, serving: false, terminating: true",
    ];
    let endpoints =
        conditions.iter().zip(1..).map(|(each, n)| format!("{{addresses: [10.0.0.{n}], conditions: {{{each}}}}}"));
    let compiler = compile(&[service("web", 1), slice("s", "web", &endpoints.collect::<Vec<_>>().join(", "))]);
    assert_eq!(listed(&endpoint_set(&compiler, 80)), ["10.0.0.1:8080", "10.0.0.3:8080?"]);
    assert_eq!(listed(&endpoint_set(&compiler, 5432)), ["10.0.0.1:15432", "10.0.0.3:15432?"]);
}

#[test]
fn slices_add_up_and_a_pod_in_two_counts_once() {
    let one = "{addresses: [10.0.0.1], nodeName: here, targetRef: {name: a, uid: u}}";
    let slices = [
        slice("a", "web", one),
        slice("b", "web", &format!("{one}, {{addresses: ['fd00::1']}}")),
        slice("c", "other", "{addresses: [10.0.0.9]}"),
    ];
    let set = endpoint_set(&compile(&[service("web", 1), slices.concat()]), 80);
    assert_eq!(listed(&set), ["10.0.0.1:8080", "[fd00::1]:8080"]);
    assert!(set.endpoints.iter().all(|each| each.on_this_node == each.address.is_ipv4()));
}

#[test]
fn a_pod_is_known_by_uid_then_name_then_address() {
    for (target, wanted) in [
        ("{name: a, uid: u}", PodId::named("u")),
        ("{name: a}", PodId::named("default/a")),
        ("null", PodId::at([10, 0, 0, 1].into())),
    ] {
        let compiler = compile(&[
            service("web", 1),
            slice("s", "web", &format!("{{addresses: [10.0.0.1], targetRef: {target}}}")),
        ]);
        assert_eq!(endpoint_set(&compiler, 80).endpoints[0].pod, wanted);
    }
}

#[test]
fn app_protocol_then_the_name_says_what_a_port_speaks() {
    for (port, wanted) in [
        ("appProtocol: kubernetes.io/h2c", Protocol::Http2),
        ("appProtocol: kubernetes.io/ws", Protocol::Http1),
        ("appProtocol: http, name: grpc", Protocol::Http1),
        ("name: grpc", Protocol::Http2),
        ("name: grpc-web", Protocol::Unstated),
        ("name: http", Protocol::Unstated),
        ("name: http-alt", Protocol::Unstated),
        ("name: http8080", Protocol::Unstated),
        ("name: web", Protocol::Unstated),
        ("name: grpc-http", Protocol::Unstated),
        ("protocol: TCP", Protocol::Unstated),
        ("name: http1", Protocol::Http1),
        ("name: ws", Protocol::Http1),
        ("name: websocket-feed", Protocol::Http1),
        ("name: http2-api", Protocol::Http2),
        ("name: h2c", Protocol::Http2),
        ("appProtocol: HTTP/1.1", Protocol::Http1),
        ("appProtocol: HTTP/2", Protocol::Http2),
        ("appProtocol: grpc, name: http1", Protocol::Http2),
        ("appProtocol: grpc-web", Protocol::Unstated),
        ("appProtocol: tcp, name: grpc", Protocol::Unstated),
    ] {
        let web =
            manifest(Kind::Service, "web", &format!("spec: {{clusterIP: 10.96.0.1, ports: [{{port: 80, {port}}}]}}"));
        assert_eq!(endpoint_set(&compile(&[web]), 80).protocol, wanted, "{port}");
    }
}

#[test]
fn client_ip_affinity_pins_every_port_of_the_service() {
    let with = |rest: &str| service("web", 1).replace("ports:", &format!("sessionAffinity: ClientIP, {rest} ports:"));
    let mut compiler = compile(&[with(""), service("other", 2)]);
    assert_eq!(
        (endpoint_set(&compiler, 5432).client_ip, compiler.snapshot().plan.pinned.len()),
        (Some(Duration::from_secs(10_800)), 2)
    );
    put(&mut compiler, &with("sessionAffinityConfig: {clientIP: {timeoutSeconds: 5}}, internalTrafficPolicy: Local,"));
    assert_eq!(
        (endpoint_set(&compiler, 80).client_ip, endpoint_set(&compiler, 80).local_only),
        (Some(Duration::from_secs(5)), true)
    );
    assert!(put(&mut compiler, &service("web", 1)).plan.pinned.is_empty());
}

#[test]
fn in_files_an_xbackend_goes_to_the_ready_pods_that_its_labels_select() {
    let pod = |name: &str, status: &str| manifest(Kind::Pod, name, &format!("status: {{{status}}}"));
    let pods = [
        pod("a, labels: {app: cart, more: x}", "podIP: 10.0.0.1"),
        pod("b, labels: {app: cart}", "podIP: 10.0.0.2, conditions: [{type: Ready, status: 'False'}]"),
        pod("c, labels: {app: cart}, deletionTimestamp: 2026-01-01T00:00:00Z", "phase: Running, podIP: 10.0.0.3"),
        pod("d, labels: {app: cart}", "phase: Succeeded, podIP: 10.0.0.4"),
        pod("e, labels: {app: else}", "podIP: 10.0.0.5"),
        pod("other/f, labels: {app: cart}", "podIP: 10.0.0.6"),
    ];
    let route = route("r", WEB, &format!("{{backendRefs: [{TO_BACKEND}]}}"));
    let mut compiler = compile(&[service("web", 1), route, backend("cart", ""), pods.concat()]);
    assert_eq!(listed(&backend_endpoint_set(&compiler)), ["10.0.0.1:8080", "10.0.0.3:8080?"]);
    assert_eq!(status(&compiler, Kind::XBackend, "cart"), ["Accepted"]);
    put(&mut compiler, &pod("a", "podIP: 10.0.0.1"));
    assert_eq!(listed(&backend_endpoint_set(&compiler)), ["10.0.0.3:8080?"]);

    put(&mut compiler, &backend("cart", "tls: {mode: ServerOnly}"));
    assert_eq!(targets_for(&compiler, "default", "/"), ["500"]);
    assert_eq!(status(&compiler, Kind::XBackend, "cart"), ["!UnsupportedValue ResolvedRefs"]);
}

#[test]
fn in_a_cluster_an_xbackend_goes_to_the_endpoints_of_the_service_that_it_owns() {
    let owned = |uid: &str| {
        let owner =
            format!("{{apiVersion: gateway.networking.x-k8s.io/v1alpha1, kind: XBackend, name: cart, uid: {uid}}}");
        manifest(
            Kind::Service,
            &format!("cart-x1, labels: {{{MANAGED}}}, ownerReferences: [{owner}]"),
            "spec: {clusterIP: None, ports: [{port: 8080}]}",
        )
    };
    let route = route("r", WEB, &format!("{{backendRefs: [{TO_BACKEND}]}}"));
    let mut compiler =
        compile_in(Mode::Cluster, &[service("web", 1), route, backend("cart, uid: new", ""), owned("old")]);
    put(&mut compiler, &slice("s", "cart-x1", "{addresses: [10.0.0.1]}"));
    assert_eq!((listed(&backend_endpoint_set(&compiler)).len(), &compiler.wanted_services()[0].existing), (0, &None));

    put(&mut compiler, &owned("new"));
    assert_eq!(compiler.wanted_services()[0].existing, Some(key(Kind::Service, "cart-x1")));
    assert_eq!(listed(&backend_endpoint_set(&compiler)), ["10.0.0.1:8080"]);
    put(&mut compiler, &slice("s", "cart-x1", "{addresses: [10.0.0.2]}"));
    assert_eq!(listed(&backend_endpoint_set(&compiler)), ["10.0.0.2:8080"]);
}

#[test]
fn the_plan_lists_this_nodes_unfinished_pods_and_why_any_is_left_alone() {
    let pod = |name: &str, spec: &str| manifest(Kind::Pod, name, &format!("spec: {{nodeName: here, {spec}}}"));
    let opt_out = "labels: {nodeway.dev/intercept: 'false'}";
    let compiler = compile(&[
        pod("a, uid: u", ""),
        pod(&format!("b, {opt_out}"), ""),
        pod("c", "hostNetwork: true"),
        pod("d", "runtimeClassName: kata-qemu"),
        pod("e", "initContainers: [{name: istio-proxy}]"),
        pod("quiet/g", ""),
        manifest(Kind::Namespace, &format!("quiet, {opt_out}"), ""),
        pod("elsewhere", "").replace("nodeName: here", "nodeName: there"),
        pod("done", "").replace("spec:", "status: {phase: Failed}, spec:"),
    ]);
    let pods = &compiler.snapshot().plan.pods;
    let pods: Vec<_> = pods.iter().map(|pod| (&*pod.name, pod.uid.as_deref(), pod.excluded)).collect();
    let wanted = [
        ("a", Some("u"), None),
        ("b", None, Some(Exclusion::PodOptedOut)),
        ("c", None, Some(Exclusion::HostNetwork)),
        ("d", None, Some(Exclusion::SandboxedRuntime)),
        ("e", None, Some(Exclusion::MeshSidecar)),
        ("g", None, Some(Exclusion::NamespaceOptedOut)),
    ];
    assert_eq!(pods, wanted);
}

#[test]
fn a_local_pod_declares_the_ports_of_its_containers_probes_and_services() {
    let pod = |ephemeral: &str| {
        let spec = format!(
            "spec: {{initContainers: [{{ports: [{{containerPort: 2}}], startupProbe: {{grpc: {{port: 3}}}}}}],
             ephemeralContainers: [{ephemeral}],
             containers: [{{ports: [{{containerPort: 1, name: a}}], readinessProbe: {{httpGet: {{port: a}}}},
               livenessProbe: {{tcpSocket: {{port: 4}}}}, lifecycle: {{preStop: {{httpGet: {{port: 5}}}}}}}}]}}"
        );
        manifest(Kind::Pod, "app", &spec)
    };
    let declared = |compiler: &Compiler| {
        let ports = compiler.snapshot().plan.pods[0].ports.clone();
        (1..20).filter(|port| ports.contains(*port)).collect::<Vec<_>>()
    };
    let mut compiler = compile(&[pod(""), manifest(Kind::Service, "other/web", "spec: {ports: [{port: 10}]}")]);
    assert_eq!(declared(&compiler), [1, 2, 3, 4, 5]);
    put(&mut compiler, &pod("{ports: [{containerPort: 6}]}"));
    assert_eq!(declared(&compiler), [1, 2, 3, 4, 5, 6]);
    put(&mut compiler, &manifest(Kind::Service, "web", "spec: {ports: [{port: 7}, {port: 11, targetPort: 8}]}"));
    assert_eq!(declared(&compiler), [1, 2, 3, 4, 5, 6, 7, 8]);
}

#[test]
fn a_terminating_pod_is_gone_once_another_pod_has_its_address() {
    let pod = |uid: &str, conditions: &str| {
        format!("{{addresses: [10.0.0.1], targetRef: {{name: p, uid: {uid}}}, conditions: {{{conditions}}}}}")
    };
    let old = pod("old", "ready: false, serving: true, terminating: true");
    let has_old = |compiler: &Compiler| !endpoint_set(compiler, 80).addresses_of(PodId::named("old")).is_empty();
    for (case, other, stays) in [
        ("ready", slice("t", "web", &pod("new", "")), false),
        ("not ready yet", slice("t", "web", &pod("new", "ready: false")), false),
        ("of another Service", slice("t", "canary", &pod("new", "")), false),
        ("the same pod, in a slice that lags", slice("t", "canary", &pod("old", "")), true),
        ("no named pod", slice("t", "canary", "{addresses: [10.0.0.1]}"), true),
        ("with other ports", slice("t", "agent", &pod("new", "")).replace("8080", "9100"), true),
        ("in another namespace", slice("other/t", "web", &pod("new", "")), true),
    ] {
        let mut compiler = compile(&[service("web", 1), slice("s", "web", &old)]);
        assert!(has_old(&compiler));
        put(&mut compiler, &other);
        assert_eq!(has_old(&compiler), stays, "{case}");
        compiler.apply([Change::Delete(key(Kind::EndpointSlice, "t"))]);
        assert!(has_old(&compiler), "{case}");
    }
}

#[test]
fn ports_of_one_machine_are_different_pods_and_keep_their_sessions_as_others_come_and_go() {
    for endpoint in ["{addresses: [10.0.0.1]}", "{addresses: [10.0.0.1], targetRef: {name: vm}}"] {
        let on = |port: &str| slice(&format!("s{port}"), "web", endpoint).replace("8080", port);
        let mut compiler = compile(&[service("web", 1), on("9001")]);
        let port_of =
            |compiler: &Compiler, pod| endpoint_set(compiler, 80).addresses_of(pod).first().map(|it| it.address.port());
        let alone = endpoint_set(&compiler, 80).endpoints[0].pod;

        put(&mut compiler, &on("9002"));
        let id = |port| endpoint_set(&compiler, 80).endpoints.iter().find(|it| it.address.port() == port).unwrap().pod;
        let ids = [alone, id(9001), id(9002)];
        assert_eq!(ids.map(|pod| port_of(&compiler, pod)), [Some(9001), Some(9001), Some(9002)]);

        compiler.apply([Change::Delete(key(Kind::EndpointSlice, "s9001"))]);
        assert_eq!([ids[1], ids[2]].map(|pod| port_of(&compiler, pod)), [None, Some(9002)]);
    }
}
