//! What `check`, `explain` and `run` tell someone who has only begun to write routes.

use std::io::Write;
use std::process::{Command, Stdio};

use nodeway_tests::{Rig, nodeway_binary, route_on};
use serde_json::{Value, json};

const TO_FRONT: &str = "- backendRefs: [{name: front, port: 80}]";

/// Whether it succeeded, and its stdout followed by its stderr.
fn with_stdin(args: &str, input: &str) -> (bool, String) {
    let mut command = Command::new(nodeway_binary());
    command.args(args.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_reads_stdin_and_is_strict_or_prints_json_on_request() {
    let route = route_on("shop", "[{name: door}]", TO_FRONT);
    assert_eq!(["check -", "check --strict -"].map(|args| with_stdin(args, &route).0), [true, false]);
    let report: Value = serde_json::from_str(&with_stdin("check --json -", &route).1).unwrap();
    let first = &report["diagnostics"][0];
    assert_eq!(
        json!([report["errors"], report["warnings"], first["line"], first["severity"]]),
        json!([0, 2, 6, "warning"])
    );
}

#[test]
fn check_says_what_is_skipped_what_a_cluster_would_refuse_and_what_was_meant() {
    let object = |version: &str, kind: &str, spec: &str| {
        format!("---\n{{apiVersion: {version}, kind: {kind}, metadata: {{name: a}}, spec: {{{spec}}}}}\n")
    };
    let ours = "gateway.networking.k8s.io/v1";
    let listener = "gatewayClassName: nodeway, listeners: [{name: Web Port, port: 81, protocol: HTTP}]";
    let tls =
        "targetRefs: [{kind: Service, name: front}], validation: {hostname: a.test, wellKnownCACertificates: System}";
    for (input, wanted) in [
        (object("networking.k8s.io/v1", "HTTPRoute", ""), "this HTTPRoute is skipped; did you mean gateway."),
        (object(ours, "UDPRoute", ""), "UDPRoute is not served"),
        (route_on("Shop_Route", "[{name: door}]", TO_FRONT), "metadata.name: \"Shop_Route\": a cluster would refuse"),
        (object(ours, "HTTPRoute", "hostnames: [Shop.Test]"), "hostnames[0]: \"Shop.Test\": a cluster would refuse"),
        (object(ours, "Gateway", listener), "listeners[0].name: \"Web Port\": a cluster would refuse"),
        (route_on("shop", "[{name: front, port: 80}]", TO_FRONT), "add `group: \"\"` and `kind: Service`"),
        (object(ours, "BackendTLSPolicy", tls), "Service default/front is reached over TLS, as a.test"),
    ] {
        let (passed, output) = with_stdin("check -", &input);
        assert!(passed && output.contains(wanted), "{wanted} in {output}");
    }
}

#[test]
fn explain_assumes_the_parents_and_backends_of_a_route_alone() {
    for (parent, url, assumed) in [
        ("{name: door}", "http://shop.test/", "Gateway default/door, Service default/front"),
        ("{name: door, namespace: infra, sectionName: web}", "https://shop.test/", "Gateway infra/door"),
        ("{group: '', kind: Service, name: web}", "http://web/", "Service default/web"),
    ] {
        let (passed, output) =
            with_stdin(&format!("explain --config - {url}"), &route_on("shop", &format!("[{parent}]"), TO_FRONT));
        let note = output.lines().find(|line| line.contains("were assumed")).unwrap_or_default();
        assert!(
            passed && output.contains("wins") && output.contains("default/front:80") && note.contains(assumed),
            "{output}"
        );
    }
}

#[test]
fn run_warns_when_no_route_can_get_traffic() {
    let rig = Rig::new();
    let path = rig.dir().join("alone.yaml");
    let service = "---\n{apiVersion: v1, kind: Service, metadata: {name: front}, spec: {ports: [{port: 80}]}}";
    rig.put(&path, route_on("shop", "[{group: '', kind: Service, name: front}]", TO_FRONT) + service);
    let alone = rig.router().flag("--config", &path).spawn();
    alone.wait_for_log("no route will get traffic");
    alone.terminate();
    rig.service("front", 1);
    assert!(!rig.start(&route_on("shop", "[{name: edge}]", TO_FRONT)).log().contains("no route will"));
}
