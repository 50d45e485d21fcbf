//! VirtualService, DestinationRule and Istio's Gateway.

use super::*;

/// For calls to the Service `a`.
fn in_mesh(routes: &str) -> String {
    istio("VirtualService", "a", &format!("{{hosts: [a], http: [{routes}]}}"))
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
fn mirrors_retries_timeouts_and_headers_carry_over() {
    let rest = "mirror: {host: c}, mirrorPercentage: {value: 0.5}, timeout: 1.5s, headers: {request: {set: {x-a: b}}}, \
        retries: {attempts: 3, perTryTimeout: 0.25s, retryOn: 'gateway-error,reset,429'}";
    let outcome = imported(&[in_mesh(&format!("{{{rest}, {}}}", to("b")))]);
    let sent = outcome.reports(&[]).report("a/", &[])["outcome"].take();
    let found = json!([sent["mirrors"], sent["requestTimeoutMs"], sent["backendTimeoutMs"], sent["retry"]["codes"]]);
    assert_eq!(found, json!([[{"backend": "default/c:80", "share": 0.005}], null, null, [429, 502, 503, 504]]));
    outcome.writes(&["response: 1s500ms", "responseHead: 250ms"]).mentions(&["mirror", "-shadow"]);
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

#[test]
fn a_request_that_was_read_is_sent_again_only_where_envoy_did() {
    for (retries, wanted) in [
        ("attempts: 2, retryOn: connect-failure", "resend: Never"),
        ("attempts: 2, retryOn: 'refused-stream,503'", "resend: Never"),
        ("attempts: 2", "resend: Never"),
        ("attempts: 2, retryOn: 5xx", "resend: Always"),
        ("attempts: 2, retryOn: reset", "resend: Always"),
        ("perTryTimeout: 1s", "attempts: 0"),
    ] {
        imported(&[in_mesh(&format!("{{retries: {{{retries}}}, {}}}", to("b")))]).reports(&[]).writes(&[wanted]);
    }
}

#[test]
fn a_route_may_answer_itself() {
    let routes = [
        "{match: [{uri: {exact: /a}}], directResponse: {status: 503, body: {bytes: ZG93bg==}}}".to_owned(),
        format!(
            "{{match: [{{uri: {{exact: /b}}}}], fault: {{abort: {{httpStatus: 418, percentage: {{value: 100}}}}}}, {}}}",
            to("b")
        ),
        "{redirect: {uri: '/in?from=old', authority: 'c:8080'}}".to_owned(),
    ];
    imported(&[in_mesh(&routes.join(", "))]).reports(&[]).writes(&["body: down"]).routes(&[
        ("a/a", &[], "503"),
        ("a/b", &[], "418"),
        ("a/c?q", &[], "301 http://c:8080/in?from=old"),
    ]);
}

#[test]
fn origins_match_as_their_tests_say() {
    let origins = r"[{exact: 'https://*.a.test'}, {prefix: 'http://localhost'}, {regex: 'https://v[0-9]\.test'}]";
    let outcome = imported(&[in_mesh(&format!("{{corsPolicy: {{allowOrigins: {origins}}}, {}}}", to("b")))]);
    let allowed = ["https://x.a.test", "http://localhost:3000", "https://v1.test", "https://v1.test.evil"]
        .map(|origin| outcome.reports(&[]).allows_origin("a/", origin));
    assert_eq!(allowed, [false, true, true, false]);
}

#[test]
fn pools_are_a_note_and_a_ports_own_policy_wins() {
    let policy = "{connectionPool: {tcp: {maxConnections: 1}}, loadBalancer: {consistentHash: {useSourceIp: true}},
        portLevelSettings: [{port: {number: 80}, loadBalancer: {consistentHash: {httpHeaderName: x-user}}}]}";
    imported(&[istio("DestinationRule", "a", &format!("{{host: a, trafficPolicy: {policy}}}"))])
        .reports(&[&["trafficPolicy.loadBalancer", "not carried over"]])
        .mentions(&["connectionPool"])
        .writes(&["by: Header"]);
}

#[test]
fn a_fault_keeps_its_shares_and_takes_no_request_without_one() {
    let with = |fault: &str| imported(&[in_mesh(&format!("{{fault: {{{fault}}}, mirror: {{host: c}}, {}}}", to("b")))]);
    let some =
        with("delay: {fixedDelay: 2.5s, percentage: {value: 0.1}}, abort: {grpcStatus: UNAVAILABLE, percent: 20}");
    let notes = some.reports(&[]).routes(&[("a/", &[], "b")]).report("a/", &[])["notes"].to_string();
    assert!(notes.contains("0.1% of the requests by 2.5s"), "{notes}");
    assert!(notes.contains("20% of the requests with gRPC status 14"), "{notes}");
    assert!(some.yaml.find("type: Fault").unwrap() < some.yaml.find("type: RequestMirror").unwrap());

    let all = with("delay: {fixedDelay: 1s, percent: 100}, abort: {httpStatus: 403, percentage: {value: 100}}");
    all.reports(&[]).writes(&["duration: 1s", "DirectResponse"]).routes(&[("a/", &[], "403")]);
    let none = with("delay: {fixedDelay: 1s}, abort: {httpStatus: 500, percentage: {value: 0}}");
    assert!(!none.reports(&[]).mentions(&["no `percentage`"]).yaml.contains("Fault"));
    with("delay: {fixedDelay: 1h, percent: 5}").reports(&[&["Fault is not carried over", "10m"]]);
    with("delay: {fixedDelay: 1s, percentage: {value: 150}}").reports(&[&["percentage", "not carried over"]]);
}

#[test]
fn grpc_statuses_are_retried_as_named_or_as_by_default() {
    for (retry_on, wanted) in
        [("'internal,resource-exhausted'", json!([8, 13])), ("''", json!([1, 14])), ("5xx", json!(null))]
    {
        let outcome = imported(&[in_mesh(&format!("{{retries: {{attempts: 2, retryOn: {retry_on}}}, {}}}", to("b")))]);
        assert_eq!(outcome.reports(&[]).report("a/", &[])["outcome"]["retry"]["grpcCodes"], wanted);
    }
}

#[test]
fn a_misplaced_field_is_a_note_unless_it_may_be_a_condition_or_from_another_release() {
    let with =
        |rest: &str| imported(&[in_mesh(&format!("{{{rest}, route: [{{destination: {{host: b}}, timeout: 1s}}]}}"))]);
    with("weight: 5").reports(&[]).mentions(&["http[0].weight", "no such field"]).mentions(&["route[0].timeout"]);
    with("timeouts: 1s").reports(&[]).mentions(&["did you mean timeout?"]);
    with("ports: [{number: 80}]").reports(&[]).mentions(&["http[0].ports", "no such field"]);
    with("match: [{uri: {prefix: /a}, rewrite: {uri: /}}]")
        .reports(&[])
        .mentions(&["match[0].rewrite", "no such field"])
        .routes(&[("a/a", &[], "b")]);
    for rest in ["mach: [{uri: {exact: /a}}]", "appendHeaders: {a: b}", "hedging: {after: 1s}"] {
        with(rest).reports(&[&["not carried over"]]);
    }
}

#[test]
fn only_istios_own_annotations_are_a_loss() {
    let with = |key: &str| {
        let service = in_mesh(&format!("{{{}}}", to("b")));
        imported(&[service.replace("metadata: {", &format!("metadata: {{annotations: {{{key}: x}}, "))])
    };
    with("networking.knative.dev/ingress.class").reports(&[]).mentions(&["for another program"]);
    with("networking.istio.io/exportTo").reports(&[&["not carried over"]]);
}

#[test]
fn a_service_entry_is_a_loss_only_if_it_says_where_requests_go() {
    let with = |rest: &str| {
        let entry = istio("ServiceEntry", "pay", &format!("{{hosts: [pay.test], resolution: DNS, {rest}}}"));
        imported(&[entry, in_mesh(&format!("{{{}}}", to("b")))])
    };
    with("ports: [{number: 443}]").reports(&[]).mentions(&["ServiceEntry", "needs nothing"]);
    for rest in ["ports: [{number: 80, targetPort: 443}]", "endpoints: [{address: b.test}]", "location: MESH_INTERNAL"]
    {
        with(rest).reports(&[&["ServiceEntry", "not imported"]]);
    }
}

#[test]
fn the_meshs_own_mutual_tls_is_a_note_and_a_demand_for_it_is_a_warning() {
    let route = in_mesh(&format!("{{{}}}", to("b")));
    let rule = istio("DestinationRule", "b", "{host: b, trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}}");
    imported(&[route.clone(), rule.clone()])
        .reports(&[])
        .mentions(&["trafficPolicy.tls", "does not encrypt"])
        .routes(&[("a/", &[], "b")]);
    let demand = object("security.istio.io/v1", "PeerAuthentication", "all", "{mtls: {mode: STRICT}}");
    imported(&[route, rule, demand]).reports(&[&["PeerAuthentication", "not imported"]]);
}

#[test]
fn a_policy_that_never_applied_is_a_note() {
    let with = |spec: &str| {
        let rule = istio("DestinationRule", "b", &format!("{{host: b, {spec}}}"));
        imported(&[in_mesh(&format!("{{{}}}", to("b"))), rule])
    };
    with("subsets: [{name: old, trafficPolicy: {tls: {mode: SIMPLE}}}]")
        .reports(&[])
        .mentions(&["subsets[0].trafficPolicy", "no route in the input uses this subset"]);
    with("trafficPolicy: {circuitBreaker: {consecutiveErrors: 3}}").reports(&[]).mentions(&["no such field"]);
    with("trafficPolicy: {portLevelSettings: [{port: {number: 81}, tls: {mode: ISTIO_MUTUAL}}]}")
        .reports(&[])
        .mentions(&["does not encrypt"]);
}
