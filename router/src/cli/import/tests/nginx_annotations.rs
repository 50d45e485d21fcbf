//! What ingress-nginx's annotations and TLS settings become.

use super::*;

#[test]
fn a_body_size_becomes_a_limit() {
    imported(&[main_ingress(&[("proxy-body-size", "8M")])]).reports(&[]).routes(&[
        ("POST app.test/", &["Content-Length: 8388608"], "a"),
        ("POST app.test/", &["Content-Length: 8388609"], "413"),
    ]);
    imported(&[main_ingress(&[("proxy-body-size", "8 MB")])]).reports(&[&["proxy-body-size", "not a size"]]);
}

#[test]
fn services_behind_one_affinity_cookie_get_a_cookie_each() {
    let paths = [("Prefix", "/", "a"), ("Prefix", "/orders", "b"), ("Prefix", "/cart", "b")];
    let outcome = imported(&[ingress("shop", &[("affinity", "cookie"), ("session-cookie-path", "/")], &paths)]);
    let names = ["/", "/orders", "/cart"]
        .map(|it| outcome.report(&format!("app.test{it}"), &[])["session"]["persistence"]["name"].take());
    assert!(names[0].is_string() && names[0] != names[1] && names[1] == names[2], "{names:?}");
}

#[test]
fn a_final_star_takes_every_path_and_is_never_silent() {
    let star =
        ingress("main", &[], &[("ImplementationSpecific", "/*", "a"), ("ImplementationSpecific", "/api/*", "b")]);
    let cases: &[Case] = &[("app.test/cart", &[], "a"), ("app.test/api/x", &[], "b"), ("app.test/apix", &[], "a")];
    imported(&[star.replace("spec: {", "spec: {ingressClassName: alb, ")]).reports(&[&["class \"alb\""]]).routes(cases);
    imported(&[star]).reports(&[&["paths[0]", "literally"], &["paths[1]", "literally"]]).routes(cases);
}

#[test]
fn what_has_no_namespace_gets_none() {
    let text = with_tls(main_ingress(&[("affinity", "cookie")])).replace(", namespace: default", "");
    let Imported { yaml, .. } =
        import(&[("in.yaml".into(), text)], &Options { with_gateway: true, ..options() }).unwrap();
    assert!(yaml.contains("kind: Gateway") && yaml.contains("SessionPolicy") && !yaml.contains("namespace"), "{yaml}");
}

#[test]
fn a_path_with_a_final_slash_is_redirected_to_unless_another_has_it_without() {
    let paths = [("Prefix", "/docs/", "b"), ("Prefix", "/api/", "c"), ("Prefix", "/api", "d"), ("Prefix", "/", "a")];
    imported(&[ingress("main", &[], &paths)]).reports(&[]).routes(&[
        ("app.test/docs?q", &[], "301 http://app.test/docs/?q"),
        ("app.test/docs/x", &[], "b"),
        ("app.test/api", &[], "d"),
        ("app.test/api/", &[], "c"),
    ]);
}

#[test]
fn an_external_name_is_warned_of() {
    let far = object("v1", "Service", "far", "{type: ExternalName, externalName: far.test, ports: [{port: 80}]}");
    imported(&[ingress("main", &[], &[("Prefix", "/", "far")]), far]).reports(&[&["ExternalName", "will answer 500"]]);
}

#[test]
fn the_gateway_gets_the_certificates_and_http_is_redirected_where_it_was() {
    let issued = with_tls(main_ingress(&[])).replace("annotations: {", "annotations: {cert-manager.io/issuer: acme, ");
    let open = ingress("open", &[("ssl-redirect", "false")], &[("Prefix", "/hook", "b")]);
    let manifests = [issued, open, secret("default")];
    with_gateway(&manifests).reports(&[]).writes(&["cert-manager.io/issuer: acme"]).routes(&[
        ("app.test/x?q", &[], "308 https://app.test/x?q"),
        ("app.test/hook", &[], "b"),
        ("https://app.test/x", &[], "a"),
        ("https://app.test/hook", &[], "b"),
    ]);
    let without = imported(&manifests);
    assert!(!without.reports(&[&["--with-gateway"], &["issuer"]]).yaml.contains("kind: Gateway"));
}

#[test]
fn one_gateway_serves_several_namespaces_through_grants() {
    let team = with_tls(ingress("team/shop", &[], &[("Prefix", "/", "b")]));
    let other = main_ingress(&[]).replace("app.test", "other.test");
    with_gateway(&[team, other, secret("team")])
        .reports(&[])
        .routes(&[("https://app.test/", &[], "team/b"), ("other.test/", &[], "a")]);
}

#[test]
fn a_forced_redirect_without_a_certificate_goes_by_the_load_balancers_header() {
    let forced = [main_ingress(&[("force-ssl-redirect", "true")])];
    with_gateway(&forced)
        .reports(&[&["force-ssl-redirect", "no listener serves app.test"]])
        .routes(&[("app.test/", &[], "308 https://app.test/"), ("app.test/", &["x-forwarded-proto: https"], "a")]);
    imported(&forced).reports(&[&["force-ssl-redirect", "--with-gateway"]]);
}

#[test]
fn cors_answers_preflights_and_gives_credentials_to_named_origins_only() {
    let preflight = ["origin: https://a.test", "access-control-request-method: PUT"];
    for (origins, credentials) in [("https://a.test, https://b.test", Some("true")), ("*", None)] {
        let outcome = imported(&[main_ingress(&[("enable-cors", "true"), ("cors-allow-origin", origins)])]);
        let answer = outcome.reports(&[]).is_plain().report("OPTIONS app.test/", &preflight)["outcome"].take();
        assert_eq!(
            (&answer["status"], header(&answer["headers"], "access-control-allow-credentials")),
            (&json!(204), credentials)
        );
    }
}

#[test]
fn a_rewrite_keeps_its_captures() {
    let paths = [("ImplementationSpecific", "/orders/?(.*)", "b"), ("ImplementationSpecific", "/?(.*)", "a")];
    let outcome = imported(&[ingress("main", &[("rewrite-target", "/$1")], &paths)]);
    outcome.reports(&[]).routes(&[
        ("app.test/Orders/7?q", &[], "b /7?q"),
        ("app.test/orders", &[], "b /"),
        ("app.test/x", &[], "a"),
        ("app.test/orders/a%40b//c%20d", &[], "b /a@b/c%20d"),
        ("app.test/x%2Fy", &[], "a /x/y"),
    ]);
}

#[test]
fn what_the_router_does_anyway_is_silent_and_a_warning_has_its_annotations_line() {
    let needless =
        [("ssl-redirect", "false"), ("proxy-body-size", "0"), ("backend-protocol", "GRPC"), ("enable-cors", "false")];
    imported(&[main_ingress(&needless)]).reports(&[]);
    let block = "---\napiVersion: networking.k8s.io/v1\nkind: Ingress\nmetadata:\n  name: main\n  annotations:\n    \
        nginx.ingress.kubernetes.io/mirror-host: '1'\n    nginx.ingress.kubernetes.io/mirror-host.x: '1'\n\
        spec: {defaultBackend: {service: {name: a, port: {number: 80}}}}\n";
    imported(&[block.to_owned()]).reports(&[&["in.yaml:7: ", "/mirror-host]"], &["in.yaml:8: ", "mirror-host.x"]]);
}

#[test]
fn a_tls_backend_gets_a_policy_or_no_request() {
    for annotations in [&[("backend-protocol", "HTTPS")][..], &[("backend-protocol", "FCGI")]] {
        imported_with(&Options { drop_access_controls: true, ..options() }, &[main_ingress(annotations)]).routes(&[(
            "app.test/",
            &[],
            "500",
        )]);
    }
    let known = [("backend-protocol", "HTTPS"), ("proxy-ssl-name", "a.test"), ("proxy-ssl-secret", "default/ca")];
    imported(&[main_ingress(&known)])
        .reports(&[&["proxy-ssl-secret", "ConfigMap ca"]])
        .writes(&["kind: BackendTLSPolicy", "hostname: a.test"])
        .routes(&[("app.test/", &[], "502")]);
}

#[test]
fn aliases_and_headers_carry_over() {
    let snippet = "more_set_headers \"X-Frame-Options: DENY\";";
    let annotations = [
        ("server-alias", "shop.test"),
        ("from-to-www-redirect", "true"),
        ("upstream-vhost", "a.svc:8080"),
        ("configuration-snippet", snippet),
    ];
    let outcome = imported(&[main_ingress(&annotations)]);
    let sent = outcome.reports(&[]).is_plain().report("shop.test/", &[])["outcome"].take();
    assert_eq!(header(&sent["request"]["headers"], "host"), Some("a.svc:8080"));
    assert_eq!(header(&sent["responseHeaders"], "x-frame-options"), Some("DENY"));
    outcome.routes(&[("www.app.test/x", &[], "308 http://app.test/x")]);
}

#[test]
fn timeouts_limit_pauses_and_never_the_whole_exchange() {
    let both = [("proxy-read-timeout", "120"), ("proxy-send-timeout", "600")];
    let outcome = imported(&[main_ingress(&both)]);
    assert!(!outcome.reports(&[]).writes(&["idle: 10m", "responseHead: 2m"]).yaml.contains("request:"));
    imported(&[main_ingress(&[("proxy-read-timeout", "2")])]).writes(&["idle: 2s"]).mentions(&["client's pauses"]);
    assert!(!imported(&[main_ingress(&[("proxy-send-timeout", "2")])]).yaml.contains("timeouts"));
}

#[test]
fn a_wildcard_origin_stands_for_one_label() {
    let origins = "https://*.a.test, capacitor://localhost";
    let outcome = imported(&[main_ingress(&[("enable-cors", "true"), ("cors-allow-origin", origins)])]);
    let allowed = ["https://x.a.test", "https://x.y.a.test", "https://x.aatest", "capacitor://localhost"]
        .map(|origin| outcome.reports(&[]).allows_origin("app.test/", origin));
    assert_eq!(allowed, [true, false, false, true]);
}

#[test]
fn a_server_snippet_of_headers_applies_to_the_whole_host() {
    let site = main_ingress(&[("server-snippet", r#"more_set_headers "X-Frame-Options: DENY";"#)]);
    let outcome = imported(&[site, ingress("api", &[], &[("Prefix", "/api", "b")])]);
    for url in ["app.test/", "app.test/api"] {
        let report = outcome.reports(&[]).report(url, &[]);
        assert_eq!(header(&report["outcome"]["responseHeaders"], "x-frame-options"), Some("DENY"));
    }
}

#[test]
fn every_name_that_had_https_keeps_it_or_is_warned_of() {
    let any_host = with_tls(main_ingress(&[]).replace("host: app.test, ", ""));
    with_gateway(&[any_host, secret("default")])
        .reports(&[])
        .routes(&[("https://app.test/", &[], "a"), ("app.test/", &[], "a")]);

    let unnamed = [with_tls(main_ingress(&[])).replace(", secretName: app-tls", ""), secret("team")];
    with_gateway(&unnamed).reports(&[&["names no Secret"], &["no listener serves app.test"]]);
    let default_certificate = Some(("team".to_owned(), "app-tls".to_owned()));
    imported_with(&Options { with_gateway: true, default_certificate, ..options() }, &unnamed)
        .reports(&[])
        .routes(&[("https://app.test/", &[], "a"), ("app.test/", &[], "308 https://app.test/")]);
}

#[test]
fn passthrough_becomes_a_tls_route_beside_https_hosts() {
    let annotations = [("ssl-passthrough", "true"), ("force-ssl-redirect", "true"), ("backend-protocol", "HTTPS")];
    let vault = ingress("vault", &annotations, &[("Prefix", "/", "b")]).replace("app.test", "vault.test");
    let outcome = with_gateway(&[vault, with_tls(main_ingress(&[])), secret("default")]);
    outcome.reports(&[]).routes(&[("vault.test/x", &[], "308 https://vault.test/x"), ("https://app.test/", &[], "a")]);
    assert!(outcome.connects("tls://vault.test:443", "default/b:80"));
}
