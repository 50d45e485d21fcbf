//! What a product does by default, and the order of rules between namespaces.

use super::*;

#[test]
fn a_backend_gets_the_forwarded_headers_of_its_old_proxy() {
    let forged = ["x-forwarded-for: 192.0.2.1", "x-real-ip: 192.0.2.2", "x-request-id: given", "proxy: evil"];
    let apisix = "{http: [{name: r, match: {paths: ['/*']}, backends: [{serviceName: a, servicePort: 80}]}]}";
    let contour = "{virtualhost: {fqdn: app.test}, routes: [{services: [{name: a, port: 80}]}]}";
    let cases = [
        (main_ingress(&[]), [Some("10.1.2.3"), Some("10.1.2.3"), Some("app.test"), None]),
        (
            object("apisix.apache.org/v2", "ApisixRoute", "app", apisix),
            [Some("192.0.2.1, 10.1.2.3"), Some("10.1.2.3"), Some("app.test"), Some("evil")],
        ),
        (
            object("projectcontour.io/v1", "HTTPProxy", "app", contour),
            [Some("192.0.2.1, 10.1.2.3"), None, None, Some("evil")],
        ),
    ];
    for (manifest, expected) in cases {
        let is_envoy = manifest.contains("HTTPProxy");
        let outcome = imported(&[manifest]);
        let sent = |name| outcome.forwards("app.test/", &forged, name);
        let found = ["x-forwarded-for", "x-real-ip", "x-forwarded-host", "proxy"].map(sent);
        assert_eq!(found.each_ref().map(Option::as_deref), expected);
        assert_eq!(sent("x-request-id").unwrap().len(), if is_envoy { 36 } else { "given".len() });
    }
}

#[test]
fn what_portable_routes_and_unseen_settings_lose_is_said() {
    imported_with(&Options { portable: true, ..options() }, &[main_ingress(&[])])
        .reports(&[])
        .mentions(&["--portable", "X-Real-IP"])
        .mentions(&["1 MiB", "HSTS"]);
}

#[test]
fn a_redirect_has_the_query_that_nginx_gave_it() {
    for (annotation, url, expected) in [
        ("permanent-redirect", "https://new.test/x", "301 https://new.test/x"),
        ("permanent-redirect", "https://new.test/x?from=old", "301 https://new.test/x?from=old"),
        ("permanent-redirect", "https://new.test$request_uri", "301 https://new.test/old/y?q"),
        ("rewrite-target", "https://new.test/$1", "302 https://new.test/y?q"),
    ] {
        let path = if annotation == "rewrite-target" { "/old/(.*)" } else { "/old" };
        let moved = ingress("moved", &[(annotation, url)], &[("Prefix", path, "a")]);
        imported(&[moved]).reports(&[]).routes(&[("app.test/old/y?q", &[], expected)]);
    }
}

#[test]
fn one_namespace_delegates_to_the_others_only_if_the_order_needs_it() {
    let pair = |annotations: &[(&str, &str)], [rest, api]: [&str; 2]| {
        let own = [annotations, &[("auth-url", "http://c.team.svc/")]].concat();
        imported(&[
            ingress("site", annotations, &[("Prefix", rest, "a")]),
            ingress("team/api", &own, &[("Prefix", api, "b")]),
        ])
    };
    let delegated = pair(&[("use-regex", "true")], ["/?(.*)", "/api/?(.*)"]);
    delegated.reports(&[]).mentions(&["team/api", "route of Ingress default/site"]);
    delegated.routes(&[("app.test/api/items", &[], "team/b"), ("app.test/x", &[], "a")]);
    assert!(!pair(&[], ["/", "/api"]).routes(&[("app.test/api", &[], "team/b")]).yaml.contains("group: nodeway.dev"));
}

#[test]
fn delegation_keeps_the_order_over_several_routes_on_each_side() {
    let paths: Vec<_> = (1..=40).map(|depth| "/d".repeat(depth)).collect();
    let of = |name, parity, service| {
        let own: Vec<_> = paths.iter().skip(parity).step_by(2).map(|path| ("Prefix", &**path, service)).collect();
        ingress(name, &[("use-regex", "true")], &own)
    };
    let outcome = imported(&[of("site", 0, "a"), of("team/api", 1, "b")]);
    for index in [0, 1, 7, 8, 23, 24, 38, 39] {
        outcome.reports(&[]).routes(&[(&format!("app.test{}/x", paths[index]), &[], ["a", "team/b"][index % 2])]);
    }
}
