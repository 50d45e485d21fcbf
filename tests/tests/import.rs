//! `nodeway import`, from each product's manifests through `check` to requests that the router serves.

use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use nodeway_tests::{Client, Rig, Router, nodeway_binary, run};

fn import(args: &[&str], stdin: &[u8]) -> Output {
    let mut command = Command::new(nodeway_binary());
    command.arg("import").args(args).env("NODEWAY_GATEWAY", "edge");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(stdin).unwrap();
    child.wait_with_output().unwrap()
}

/// Serves what a manifest becomes, with the Services `stable` and `canary`. Also returns what was said on stderr.
fn serve(rig: &Rig, flags: &[&str], manifest: &str) -> (Router, Client, String) {
    rig.service("stable", 2);
    rig.service("canary", 2);
    let output = import(&[flags, &["-"]].concat(), manifest.as_bytes());
    assert!(output.status.success(), "{output:?}");
    let routes = rig.dir().join("imported.yaml");
    fs::write(&routes, &output.stdout).unwrap();
    run(Command::new(nodeway_binary()).arg("check").arg(routes));
    let router = rig.start(&String::from_utf8(output.stdout).unwrap());
    (router, rig.outsider().host("shop.test"), String::from_utf8(output.stderr).unwrap())
}

/// As `kubectl get -o yaml` prints it.
const INGRESSES: &str = "
apiVersion: v1
kind: List
metadata: {resourceVersion: ''}
items:
- apiVersion: networking.k8s.io/v1
  kind: Ingress
  metadata:
    name: shop
    generation: 3
    creationTimestamp: '2026-03-01T10:00:00Z'
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: '{}'
      nginx.ingress.kubernetes.io/affinity: cookie
      nginx.ingress.kubernetes.io/session-cookie-name: route
  spec:
    ingressClassName: nginx
    rules:
    - host: shop.test
      http: {paths: [{path: /, pathType: Prefix, backend: {service: {name: stable, port: {number: 80}}}}]}
  status: {loadBalancer: {}}
- apiVersion: networking.k8s.io/v1
  kind: Ingress
  metadata:
    name: shop-canary
    annotations:
      nginx.ingress.kubernetes.io/canary: 'true'
      nginx.ingress.kubernetes.io/canary-by-header: x-try
  spec:
    rules:
    - host: shop.test
      http: {paths: [{path: /, pathType: Prefix, backend: {service: {name: canary, port: {number: 80}}}}]}
";

#[test]
fn an_ingress_nginx_canary_keeps_its_users() {
    let rig = Rig::new();
    let (_router, client, _) = serve(&rig, &[], INGRESSES);
    assert_eq!(client.get("/").service(), "stable");
    let first = client.get_with("/", &["x-try: always"]);
    assert_eq!(first.service(), "canary");
    assert!(first.set_cookies()[0].starts_with("route="), "{first:?}");
    for _ in 0..10 {
        assert_eq!(client.get_with("/", &[&first.cookie()]).pod(), first.pod());
    }
}

#[test]
fn a_tengine_canary_is_chosen_by_query_and_marks_it() {
    let additions = "canary-by-query: user
      nginx.ingress.kubernetes.io/canary-by-query-value: 007||42
      nginx.ingress.kubernetes.io/canary-request-add-query: lane=new";
    let rig = Rig::new();
    let (_router, client, notes) = serve(&rig, &[], &INGRESSES.replace("canary-by-header: x-try", additions));
    let reply = client.get("/cart?user=007");
    assert_eq!((reply.service(), &*reply.echo().target), ("canary", "/cart?user=007&lane=new"));
    assert_eq!(client.get("/cart?user=7").service(), "stable");
    assert!(notes.lines().all(|line| line.contains(": note: ")), "{notes}");
}

#[test]
fn a_virtual_server_keeps_its_matches_and_warns_of_its_policies() {
    let manifest = "
apiVersion: k8s.nginx.org/v1
kind: VirtualServer
metadata: {name: shop}
spec:
  host: shop.test
  policies: [{name: staff-only}]
  upstreams: [{name: old, service: stable, port: 80}, {name: new, service: canary, port: 80}]
  routes:
  - path: /cart
    matches: [{conditions: [{cookie: user, value: ann}], action: {pass: new}}]
    splits: [{weight: 100, action: {pass: old}}, {weight: 0, action: {pass: new}}]
";
    let rig = Rig::new();
    let (_router, client, notes) = serve(&rig, &["--drop-access-controls"], manifest);
    assert_eq!(client.get_with("/carts", &["Cookie: a=1; user=Ann"]).service(), "canary");
    assert_eq!((client.get("/cart").service(), client.get("/").status), ("stable", 404));
    let expected = "<stdin>:7: WARNING, ACCESS CONTROL LOST: VirtualServer default/shop: spec.policies: ";
    assert!(notes.lines().any(|line| line.starts_with(expected)), "{notes}");
}

#[test]
fn an_httpproxy_keeps_its_includes() {
    let manifest = "
apiVersion: projectcontour.io/v1
kind: HTTPProxy
metadata: {name: shop}
spec:
  virtualhost: {fqdn: shop.test}
  includes: [{name: beta, conditions: [{prefix: /beta}, {header: {name: x-client, notcontains: bot}}]}]
  routes: [{services: [{name: stable, port: 80}]}]
---
apiVersion: projectcontour.io/v1
kind: HTTPProxy
metadata: {name: beta}
spec:
  routes: [{conditions: [{prefix: /cart}], services: [{name: canary, port: 80}]}]
";
    let rig = Rig::new();
    let (_router, client, _) = serve(&rig, &[], manifest);
    assert_eq!(client.get_with("/beta/cart", &["x-client: phone"]).service(), "canary");
    for (path, headers) in
        [("/beta/cart", &["x-client: robot"][..]), ("/beta/cart", &[]), ("/cart", &["x-client: phone"])]
    {
        assert_eq!(client.get_with(path, headers).service(), "stable", "{path} {headers:?}");
    }
}

#[test]
fn an_apisix_route_keeps_its_expressions_and_priority() {
    let manifest = "
apiVersion: apisix.apache.org/v2
kind: ApisixRoute
metadata: {name: shop}
spec:
  http:
  - name: rest
    match: {hosts: [shop.test], paths: ['/*'], methods: [GET]}
    backends: [{serviceName: stable, servicePort: 80}]
  - name: adults
    priority: 2
    match:
      hosts: [shop.test]
      paths: ['/*']
      exprs: [{subject: {scope: Query, name: age}, op: GreaterThanEqual, value: '18'}]
    backends: [{serviceName: canary, servicePort: 80}]
";
    let rig = Rig::new();
    let (_router, client, _) = serve(&rig, &[], manifest);
    for (target, service) in [("/?age=18", "canary"), ("/?age=17", "stable"), ("/", "stable")] {
        assert_eq!(client.get(target).service(), service, "{target}");
    }
}

#[test]
fn files_folders_and_utf_16_on_stdin_give_the_same_routes() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shop.yml"), INGRESSES).unwrap();
    let utf16: Vec<u8> = format!("\u{FEFF}{INGRESSES}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let from_folder = import(&["--gateway", "infra/front", folder.path().to_str().unwrap()], b"");
    assert!(String::from_utf8_lossy(&from_folder.stdout).contains("- name: front\n    namespace: infra\n"));
    assert_eq!(import(&["--gateway", "infra/front", "-"], &utf16).stdout, from_folder.stdout);
}

#[test]
fn input_that_cannot_be_used_fails_and_writes_nothing() {
    let lone_canary = INGRESSES.replace("affinity: cookie", "canary: 'true'");
    let cases = [
        ("missing.yaml", "", "cannot read missing.yaml"),
        ("-", "kind: [", "<stdin>:"),
        ("-", "", "found no Ingress"),
        ("-", &lone_canary, "no main Ingress"),
    ];
    for (path, stdin, message) in cases {
        let output = import(&[path], stdin.as_bytes());
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
}
