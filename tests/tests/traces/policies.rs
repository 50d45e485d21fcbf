//! An XTelemetryPolicy takes the place of the environment's settings, at its Gateway alone.

use nodeway_tests::{Rig, route_to};

use super::*;

#[test]
fn a_policy_sends_its_gateways_spans_to_its_own_collector_or_nowhere() {
    let rig = Rig::new();
    rig.service("app", 1);
    let [usual, own] = ["usual", "own"].map(|name| Collector::new(&rig, name));
    let [pod, outsider] = rig.both();
    let enabled = "mode: Enabled, serviceName: shop-edge, spanName: ingress, samplingRate: {numerator: 100}, \
        provider: {backendRef: {name: own, port: 80}, headers: [{name: x-tenant, value: shop}]}, attributes: [\
        {name: env, sourceType: Literal, literalValue: prod}, {name: user, sourceType: Header, headerName: X-User}, \
        {name: cache, sourceType: Header, headerName: X-Cache}, {name: none, sourceType: Header, headerName: X-None}, \
        {name: code, sourceType: Attribute, attributeKey: http.response.status_code}]";
    rig.write(&(route_to("app") + &policy(enabled)));
    usual.router(&rig).env("OTEL_EXPORTER_OTLP_HEADERS", "authorization=hush").start();

    let echo = outsider.get_with("/", &["X-User: mira", "X-Respond: X-Cache: hit"]).echo();
    let spans = own.trace(&echo.header("traceparent").unwrap()[3..35]);
    assert_eq!((&*spans[0].name, &*spans[0].parent), ("ingress", ""));
    for span in &spans {
        span.has(&[("service.name", "shop-edge"), ("env", "prod"), ("user", "mira"), ("cache", "hit")]);
        span.has(&[("none", ""), ("code", "200")]);
    }
    let fields = own.first_head().fields;
    assert_eq!((fields.get("x-tenant"), fields.get("authorization")), (Some("shop"), None));
    pod.get_with("/", &[&traceparent(1, "01")]);
    usual.numbered(1)[0].has(&[("service.name", "nodeway"), ("env", "")]);

    for (trace, off) in [(2, "mode: Disabled"), (3, "mode: Enabled, provider: {backendRef: {name: gone, port: 80}}")] {
        rig.apply(&(route_to("app") + &policy(off)));
        let line = traceparent(trace, "01");
        assert!(outsider.get_with("/", &[&line]).echo().headers.lines().contains(&line), "{off}");
    }
    rig.apply(&(route_to("app") + &policy("mode: ImplementationDefault")));
    outsider.get_with("/", &[&traceparent(4, "01")]);
    usual.numbered(4);
    assert_eq!([usual.spans().len(), own.spans().len()], [4, 2]);
}
