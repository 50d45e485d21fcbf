//! XTelemetryPolicy: what it may say, which one applies, and its status.

use super::*;
use crate::routing::snapshot::{Collector, Sampler};

const ENABLED: &str = "mode: Enabled, provider: {backendRef: {name: otel, port: 80}}";

fn gateway() -> String {
    let spec = "spec: {gatewayClassName: nodeway, listeners: [{name: http, port: 80, protocol: HTTP}]}";
    manifest(Kind::Gateway, "edge", spec)
}

fn policy(name: &str, tracing: &str) -> String {
    let targets = "[{group: gateway.networking.k8s.io, kind: Gateway, name: edge}, {kind: Gateway, name: theirs}]";
    manifest(Kind::XTelemetryPolicy, name, &format!("spec: {{targetRefs: {targets}, tracing: {{{tracing}}}}}"))
}

/// The Gateway's collector, `off`, or `default`.
fn collector(compiler: &Compiler) -> String {
    let snapshot = compiler.snapshot();
    match snapshot.tracing.get("default/edge").map(|tracing| tracing.as_ref().map(|it| it.collector)) {
        Some(Some(Collector::Pods { set, .. })) => snapshot.endpoint_set(set).to_string(),
        Some(_) => "off".to_owned(),
        None => "default".to_owned(),
    }
}

#[test]
fn a_policy_follows_its_collector_and_reports_each_change() {
    let mut compiler = Compiler::for_used_ports(Options::default());
    put(&mut compiler, &gateway());
    let elsewhere = ENABLED.replace("otel,", "otel, namespace: ops,");
    for (change, wanted, status_wanted) in [
        (policy("p", ENABLED), "off", "Accepted !BackendNotFound"),
        (service("otel", 1), "default/otel:80", "Accepted ResolvedRefs"),
        (service("ops/otel", 2) + &policy("p", &elsewhere), "off", "Accepted !RefNotPermitted"),
        (grant("ops", Kind::XTelemetryPolicy, "default", "kind: Service"), "ops/otel:80", "Accepted ResolvedRefs"),
        (policy("p", &ENABLED.replace("otel,", "otel, kind: Pod,")), "off", "Accepted !InvalidKind"),
        (policy("p", "mode: Disabled"), "off", "Accepted ResolvedRefs"),
        (policy("p", "mode: Enabled"), "default", "!Invalid ResolvedRefs"),
        (policy("p", "mode: ImplementationDefault"), "default", "Accepted ResolvedRefs"),
    ] {
        compiler.changed_statuses();
        put(&mut compiler, &change);
        assert_eq!(collector(&compiler), wanted, "{change}");
        assert_eq!(status(&compiler, Kind::XTelemetryPolicy, "p"), [status_wanted], "{change}");
        assert!(compiler.changed_statuses().iter().any(|(key, _)| key.kind == Kind::XTelemetryPolicy), "{change}");
    }
}

#[test]
fn the_older_policy_wins_and_the_other_is_conflicted() {
    let older = policy("z, creationTimestamp: 2026-01-01T00:00:00Z", ENABLED);
    let newer = policy("a, creationTimestamp: 2026-02-01T00:00:00Z", "mode: Disabled");
    let mut compiler = compile(&[gateway(), service("otel", 1), older, newer]);
    assert_eq!(collector(&compiler), "default/otel:80");
    assert_eq!(status(&compiler, Kind::XTelemetryPolicy, "a"), ["!Conflicted ResolvedRefs"]);
    compiler.apply([Change::Delete(key(Kind::XTelemetryPolicy, "z"))]);
    assert_eq!(collector(&compiler), "off");
    assert_eq!(status(&compiler, Kind::XTelemetryPolicy, "a"), ["Accepted ResolvedRefs"]);
}

#[test]
fn by_default_the_caller_decides_and_no_trace_is_started() {
    for (fields, rate, rate_of_sampled) in [
        ("", 0.0, Some(1.0)),
        ("samplingRate: {numerator: 5}, parentBasedSampling: {}", 0.05, Some(1.0)),
        ("parentBasedSampling: {mode: Enabled, samplingRate: {numerator: 1, denominator: 4}}", 0.0, Some(0.25)),
        ("samplingRate: {numerator: 100}, parentBasedSampling: {mode: Disabled}", 1.0, None),
    ] {
        let snapshot = compile(&[service("otel", 1), policy("p", &format!("{ENABLED}, {fields}"))]).snapshot();
        let sampler = snapshot.tracing["default/edge"].as_ref().unwrap().settings.sampler;
        assert_eq!(sampler, Sampler { rate, rate_of_sampled }, "{fields}");
    }
}

#[test]
fn a_policy_that_cannot_be_followed_is_an_error() {
    for (tracing, wanted) in [
        ("serviceName: edge".to_owned(), "serviceName: needs `mode: Enabled`"),
        (format!("{ENABLED}, samplingRate: {{numerator: 101}}"), "101 in 100 is not a fraction"),
        (format!("{ENABLED}, samplingRate: {{numerator: 0, denominator: 0}}"), "0 in 0 is not a fraction"),
        (format!("{ENABLED}, parentBasedSampling: {{samplingRate: {{numerator: 1}}}}"), "needs `mode: Enabled`"),
        (format!("{ENABLED}, attributes: [{{name: a, sourceType: Header, literalValue: b}}]"), "takes `headerName`"),
        (ENABLED.replace(", port: 80", ""), "port: is required"),
        (
            format!("{ENABLED}, attributes: [{}]", "{name: a, sourceType: Literal, literalValue: b},".repeat(65)),
            "up to 64",
        ),
    ] {
        let errors = parse(&policy("p", &tracing)).errors;
        assert!(errors.len() == 1 && errors[0].contains(wanted), "{tracing}: {errors:?}");
    }
}

#[test]
fn a_header_is_kept_out_of_spans_while_any_rule_has_its_sessions_in_it() {
    let names = ["x-session", "x-user", "nodeway-00000000000000ab"];
    let attributes = names.map(|name| format!("{{name: {name}, sourceType: Header, headerName: {name}}}")).join(", ");
    let mut compiler = compile(&[service("otel", 1), policy("p", &format!("{ENABLED}, attributes: [{attributes}]"))]);
    for (rule, wanted) in [("{sessionPersistence: {type: Header, sessionName: X-Session}}", 2), ("{}", 1)] {
        let snapshot = put(&mut compiler, &route("r", WEB, rule));
        assert_eq!(snapshot.tracing["default/edge"].as_ref().unwrap().hidden.len(), wanted, "{rule}");
    }
}
