//! What is a note and no warning, and the messages for input that is nearly right.

use super::*;

#[test]
fn what_ingress_nginx_ignores_or_what_moves_no_request_is_a_note() {
    for (annotation, text) in [
        ("rate-limit", "no such annotation, so nothing is lost"),
        ("rewrite-targets", "did you mean rewrite-target?"),
        ("whitelist-source-ranges", "did you mean whitelist-source-range?"),
        ("auth-signin", "without auth-url"),
        ("session-cookie-name", "without affinity"),
        ("x-forwarded-prefix", "not rewritten"),
        ("proxy-read-timeout", "whole number"),
        ("proxy-buffering", "streamed"),
    ] {
        let outcome = imported(&[main_ingress(&[(annotation, "on")])]);
        outcome.reports(&[]).mentions(&[annotation, text]).routes(&[("app.test/", &[], "a")]);
    }
    let canary = canary("b", &[("canary-weight", "10"), ("rewrite-target", "/x")]);
    imported(&[main_ingress(&[]), canary]).reports(&[]).mentions(&["rewrite-target", "on a canary"]);
}

#[test]
fn another_controllers_annotation_is_a_loss_unless_the_ingress_is_for_nginx() {
    let with = |annotation: &str, class: &str| {
        let annotated = main_ingress(&[]).replace("annotations: {", &format!("annotations: {{{annotation}: x"));
        imported(&[annotated.replace("spec: {", &format!("spec: {{{class}"))])
    };
    let nginx = "ingressClassName: nginx, ";
    with("konghq.com/strip-path", nginx).reports(&[]).mentions(&["another controller"]);
    with("konghq.com/strip-path", "").reports(&[&["strip-path"]]);
    with("nginx.org/rewrites", nginx).reports(&[&["rewrites"]]);
    with("gethomepage.dev/name", "").reports(&[]).mentions(&["another program"]);
}

#[test]
fn a_kind_or_a_field_that_is_nearly_right_is_named_with_its_line() {
    for (right, wrong, advice) in [
        ("kind: Ingress", "kind: ingress", "did you mean Ingress?"),
        ("kind: Ingress", "kind: Ingresss", "did you mean Ingress?"),
        ("networking.k8s.io/v1", "networking/v1", "did you mean Ingress of networking.k8s.io?"),
    ] {
        let error = try_import(main_ingress(&[]).replace(right, wrong)).err().unwrap().to_string();
        assert!(error.contains("in.yaml:2: ") && error.contains(advice), "{error}");
    }
    imported(&[main_ingress(&[]).replace("spec:", "Spec:")]).reports(&[&["in.yaml:5: ", "Spec: not carried over"]]);
}

#[test]
fn a_placeholder_for_a_host_costs_only_that_host() {
    let unfinished = with_tls(ingress("new", &[], &[("Prefix", "/", "b")])).replace("app.test", "__HOST__");
    with_gateway(&[unfinished, main_ingress(&[])])
        .reports(&[&["gets no listener"], &["none of this host's rules"]])
        .routes(&[("app.test/", &[], "a")]);
}

#[test]
fn a_placeholder_in_braces_is_named_and_costs_only_its_own_entry() {
    let routes = format!("{{hosts: [{{YOUR_HOST}}, a], http: [{{{}}}]}}", to("b"));
    imported(&[istio("VirtualService", "a", &routes)]).reports(&[&["spec.hosts[0]", "not text"]]).routes(&[(
        "a/",
        &[],
        "b",
    )]);
}
