//! VirtualService, DestinationRule and Istio's Gateway.

use serde_json::json;

use super::*;

fn istio(kind: &str, name: &str, spec: &str) -> String {
    object("networking.istio.io/v1", kind, name, spec)
}

/// For calls to the Service `a`.
fn in_mesh(routes: &str) -> String {
    istio("VirtualService", "a", &format!("{{hosts: [a], http: [{routes}]}}"))
}

fn to(service: &str) -> String {
    format!("route: [{{destination: {{host: {service}}}}}]")
}

#[test]
fn the_first_matching_route_wins() {
    let routes = [
        ("match: [{headers: {x-tester: {exact: ada}}}, {queryParams: {beta: {}}}]", "b"),
        ("match: [{uri: {prefix: /api}, method: {regex: 'PUT|POST'}}]", "c"),
        (
            "match: [{uri: {exact: /API/v1}, ignoreUriCase: true, withoutHeaders: {x-old: {prefix: y}}}]",
            "d.team.svc.cluster.local",
        ),
        ("name: rest", "a"),
    ];
    let routes = routes.map(|(rest, service)| format!("{{{rest}, {}}}", to(service)));
    imported(&[in_mesh(&routes.join(", "))]).reports(&[]).writes(&["kind: Service"]).routes(&[
        ("POST a/api/v1", &["x-tester: ada"], "b"),
        ("a/?beta", &[], "b"),
        ("POST a/apiary", &[], "c"),
        ("POST a/api/v1", &[], "c"),
        ("a/api/v1", &[], "team/d"),
        ("a/api/v1", &["x-old: yes"], "a"),
    ]);
}

#[test]
fn a_subset_becomes_a_service_for_the_pods_of_both_selectors() {
    let split = "{hosts: [web], http: [{route: [{destination: {host: web, subset: now}, weight: 90}, \
                 {destination: {host: web, subset: next}, weight: 10}]}]}";
    let subsets = "{host: web, subsets: [{name: now, labels: {version: v1}}, {name: next, labels: {version: v2}}]}";
    let mut manifests = vec![istio("VirtualService", "web", split), istio("DestinationRule", "web", subsets)];
    let guessed = imported(&manifests);
    assert!(guessed.writes(&["app: web"]).notes.iter().any(|note| note.contains("`app: web` is assumed")));
    manifests.push(object("v1", "Service", "web", "{selector: {run: shop}, ports: [{port: 80, targetPort: 8080}]}"));
    imported(&manifests)
        .reports(&[])
        .is_plain()
        .writes(&["run: shop\n    version: v2", "targetPort: 8080"])
        .routes(&[("web/", &[], "web-now=90 web-next=10")]);
}

#[test]
fn rewrites_and_redirects_mean_what_they_did_in_envoy() {
    let routes = [
        "match: [{uri: {prefix: /old/}}, {uri: {exact: /one}}], rewrite: {uri: /new/}",
        "match: [{uri: {prefix: /strip}}], rewrite: {uri: ' '}",
        r"match: [{uri: {regex: '/s/.*'}}], rewrite: {uriRegexRewrite: {match: '^/s/(.)/(.)', rewrite: '/\2/\1'}}",
    ];
    let routes = routes.map(|rest| format!("{{{rest}, {}}}, ", to("b"))).concat();
    imported(&[in_mesh(&(routes + "{redirect: {uri: /home, authority: c}}"))]).reports(&[]).routes(&[
        ("a/old/x?q", &[], "b /new/x?q"),
        ("a/one", &[], "b /new/"),
        ("a/strip/x", &[], "b /x"),
        ("a/s/1/2", &[], "b /2/1"),
        ("a/x", &[], "301 http://c/home"),
    ]);
}

#[test]
fn mirrors_retries_timeouts_and_headers_carry_over_and_faults_are_named() {
    let rest = "mirror: {host: c}, mirrorPercentage: {value: 0.5}, timeout: 1.5s, headers: {request: {set: {x-a: b}}}, \
        retries: {attempts: 3, perTryTimeout: 0.25s, retryOn: 'gateway-error,reset,429'}, fault: {abort: {httpStatus: 500}}";
    let outcome = imported(&[in_mesh(&format!("{{{rest}, {}}}", to("b")))]);
    let sent = outcome.reports(&[&["fault", "not carried over"]]).report("a/", &[])["outcome"].take();
    let found = json!([sent["mirrors"], sent["requestTimeoutMs"], sent["backendTimeoutMs"], sent["retry"]["codes"]]);
    assert_eq!(found, json!([[{"backend": "default/c:80", "share": 0.005}], 1500, 250, [429, 502, 503, 504]]));
    assert_eq!(header(&sent["request"]["headers"], "x-a"), Some("b"));
}

#[test]
fn consistent_hashing_applies_with_or_without_a_virtual_service() {
    for (hash, wanted) in [
        ("httpHeaderName: x-user", "by: Header"),
        ("useSourceIp: true", "by: SourceIP"),
        ("httpCookie: {name: user}", "by: Cookie"),
        ("httpCookie: {name: user, ttl: 0s}", "persistence:"),
    ] {
        let rule = istio(
            "DestinationRule",
            "a",
            &format!("{{host: a, trafficPolicy: {{loadBalancer: {{consistentHash: {{{hash}}}}}}}}}"),
        );
        for manifests in [&[rule.clone()][..], &[rule, in_mesh(&format!("{{{}}}", to("a")))]] {
            assert!(!imported(manifests).reports(&[]).writes(&[wanted]).report("a/", &[])["session"].is_null());
        }
    }
}

#[test]
fn a_gateway_limits_the_hosts_and_its_virtual_services_are_joined() {
    let gateway = |tls| {
        let server = format!("{{port: {{number: 80, name: http, protocol: HTTP}}, hosts: ['*/app.test'], {tls}}}");
        istio("Gateway", "door", &format!("{{selector: {{istio: ingressgateway}}, servers: [{server}]}}"))
    };
    let at_edge = |name, rest| {
        istio("VirtualService", name, &format!("{{hosts: ['*'], gateways: [door], http: [{{{rest}{}}}]}}", to(name)))
    };
    let services = at_edge("a", "") + &at_edge("b", "match: [{uri: {prefix: /b}}], ");
    imported(&[gateway(""), services.clone()]).reports(&[]).routes(&[
        ("app.test/b", &[], "b"),
        ("app.test/", &[], "a"),
        ("other.test/", &[], "404"),
    ]);
    imported(&[gateway("tls: {mode: MUTUAL}"), services])
        .routes(&[("app.test/b", &[], "500"), ("app.test/", &[], "500")]);
}

#[test]
fn an_authorization_policy_closes_istios_routes() {
    let policy = object("security.istio.io/v1", "AuthorizationPolicy", "deny", "{}");
    imported(&[in_mesh(&format!("{{{}}}", to("b"))), policy, main_ingress(&[])])
        .reports(&[&["ACCESS CONTROL", "AuthorizationPolicy"]])
        .routes(&[("a/", &[], "500"), ("app.test/", &[], "a")]);
}
