//! Session settings in each of their shapes.

use std::time::Duration;

use super::*;
use crate::routing::session_config::{AffinityKey, Carrier, CookieAttributes, Mode, Persistence, SameSite};

fn policy(spec: &str) -> String {
    manifest(Kind::SessionPolicy, "p", &format!("spec: {{targetRefs: [{{kind: Service, name: web}}], {spec}}}"))
}

fn from_policy(persistence: &str) -> Persistence {
    let Object::Policy(policy) = valid(&policy(&format!("persistence: {persistence}"))) else { panic!("not a policy") };
    values_only(policy.spec.persistence.as_ref().unwrap().for_rule(0, Default::default()))
}

fn from_rules(route: &str) -> Vec<Persistence> {
    valid_route(route)
        .spec
        .rules
        .iter()
        .map(|rule| rule.options.persistence.as_ref().unwrap().for_rule(rule.identity, Default::default()))
        .collect()
}

fn from_field(field: &str) -> Persistence {
    values_only(from_rules(&route_with(&format!("{{sessionPersistence: {field}}}"))).remove(0))
}

fn values_only(persistence: Persistence) -> Persistence {
    Persistence { stated: Default::default(), ..persistence }
}

fn names(route: &str) -> Vec<String> {
    let name = |persistence: Persistence| match &persistence.carrier {
        Carrier::Cookie { name, .. } => name.to_string(),
        Carrier::Header(name) => name.to_string(),
    };
    from_rules(route).into_iter().map(name).collect()
}

#[test]
fn both_upstream_shapes_and_the_policy_say_the_same() {
    let timeouts = "absoluteTimeout: 8h, idleTimeout: 30m";
    let wanted = from_policy(&format!("{{name: s, {timeouts}, cookie: {{lifetimeType: Permanent}}}}"));
    assert_eq!(
        (wanted.absolute_timeout, wanted.idle_timeout),
        (Some(Duration::from_hours(8)), Some(Duration::from_mins(30)))
    );
    assert_eq!(
        from_field(&format!("{{sessionName: s, type: Cookie, {timeouts}, cookieConfig: {{lifetimeType: Permanent}}}}")),
        wanted
    );
    assert_eq!(from_field(&format!("{{{timeouts}, cookie: {{name: s, path: /, lifetimeType: Permanent}}}}")), wanted);

    let wanted = from_policy("{type: Header, name: X-Pin}");
    assert_eq!(wanted.carrier, Carrier::Header("x-pin".parse().unwrap()));
    assert_eq!(from_field("{type: Header, sessionName: x-pin}"), wanted);
    assert_eq!(from_field("{type: Header, header: {name: x-pin}}"), wanted);
}

#[test]
fn a_cookie_is_httponly_and_lax_on_the_root_path_by_default() {
    let persistence = from_field("{sessionName: s}");
    let attributes = CookieAttributes {
        path: "/".into(),
        domain: None,
        secure: None,
        http_only: true,
        same_site: Some(SameSite::Lax),
        further: [].into(),
        partitioned: false,
        permanent: false,
    };
    assert_eq!(
        (persistence.mode, &persistence.carrier),
        (Mode::Insert, &Carrier::Cookie { name: "s".into(), attributes })
    );
}

#[test]
fn a_name_that_promises_secure_makes_the_cookie_secure() {
    for name in ["__Host-s", "__Secure-s", "__secure-s"] {
        let persistence = from_field(&format!("{{sessionName: {name}}}"));
        assert!(
            matches!(&persistence.carrier, Carrier::Cookie { attributes, .. } if attributes.secure == Some(true)),
            "{name}"
        );
    }
}

#[test]
fn a_cookie_that_browsers_would_reject_is_an_error_that_says_so() {
    for (persistence, wanted) in [
        (
            "{name: __Host-s, cookie: {domain: a.example}}",
            "cookie.domain: browsers reject a __Host- cookie with a domain",
        ),
        ("{name: __Host-s, cookie: {path: /shop}}", "cookie.path: browsers reject"),
        ("{name: __Secure-s, cookie: {secure: false}}", "cookie.secure: browsers reject"),
        ("{name: __Http-s, cookie: {httpOnly: false}}", "cookie.httpOnly: browsers reject"),
        ("{cookie: {sameSite: None, secure: false}}", "browsers reject SameSite=None without Secure"),
        ("{cookie: {partitioned: true}}", "browsers reject a Partitioned cookie without Secure"),
        ("{cookie: {partitioned: true, secure: false}}", "browsers reject a Partitioned cookie without Secure"),
        ("{cookie: {path: '/; Domain=evil.example'}}", "cookie.path: browsers reject"),
        ("{cookie: {domain: 'a.example; Secure'}}", "not a hostname"),
        ("{name: 'a b'}", "not a cookie name"),
    ] {
        assert_invalid(&policy(&format!("persistence: {persistence}")), wanted);
    }
    from_policy("{cookie: {partitioned: true, sameSite: None, domain: .a.example}}");
}

#[test]
fn settings_that_cannot_work_are_errors() {
    for (spec, wanted) in [
        ("persistence: {cookie: {lifetimeType: Permanent}}", "absoluteTimeout: is required for a Permanent cookie"),
        ("persistence: {mode: Prefix}", "name: is required in mode Prefix"),
        ("persistence: {idleTimeout: 0s}", "at once"),
        ("persistence: {type: Header, name: cookie}", "reserved by HTTP"),
        ("persistence: {type: Header, cookie: {path: /}}", "only for `type: Cookie`"),
        ("persistence: {urlParam: 'a=b'}", "name alone"),
        ("persistance: {}", "did you mean `persistence`?"),
        ("affinity: {by: Header}", "name: is required"),
        ("affinity: {by: SourceIP, name: a}", "name: does not apply to SourceIP"),
        ("affinity: {by: ClientIP, name: a}", "unknown value"),
        ("", "does nothing"),
    ] {
        assert_invalid(&policy(spec), wanted);
    }
    assert_invalid(&policy("persistence: {}").replace("kind: Service", "kind: Pod"), "not supported here");
    assert_invalid(
        &route_with("{sessionPersistence: {sessionName: a, cookie: {name: b}}}"),
        "differs from `sessionName`",
    );
    assert_invalid(&route_with("{sessionPersistence: {type: Cookie, header: {name: b}}}"), "only for `type: Header`");
}

#[test]
fn source_ip_affinity_lasts_three_hours_by_default() {
    let Object::Policy(policy) = valid(&policy("affinity: {by: SourceIP}")) else { panic!("not a policy") };
    assert_eq!(
        policy.spec.affinity.as_ref().unwrap().by,
        AffinityKey::SourceIp { timeout: Duration::from_secs(10_800) }
    );
}

#[test]
fn the_default_name_differs_per_rule_and_survives_reordering() {
    let rule = |rest: &str| format!("{{sessionPersistence: {{}}, {rest}}}");
    let rules = [
        rule("name: a"),
        rule("matches: [{path: {value: /a}}, {method: GET}]"),
        rule("matches: [{path: {value: /b}}]"),
        rule(""),
    ];
    let before = names(&route_with(&rules.join(", ")));
    assert_eq!(before.iter().collect::<ahash::HashSet<_>>().len(), 4);

    // Reordered, with the defaults that the API server writes out, other backends, and a named rule's matches edited.
    let rules = [
        rule("matches: [{path: {type: PathPrefix, value: /}}]"),
        rule("matches: [{path: {type: PathPrefix, value: /b}}], backendRefs: [{name: new, port: 80}]"),
        rule("matches: [{method: GET, path: {value: /}}, {path: {value: /a}}]"),
        rule("name: a, matches: [{method: POST}]"),
    ];
    let route = route_with(&rules.join(", "));
    let after: Vec<_> = names(&route).into_iter().rev().collect();
    assert_eq!(after, before);
    let plain = route.replace("nodeway.dev/v1alpha1", "gateway.networking.k8s.io/v1").replace("Extended", "");
    assert_eq!(names(&plain), names(&route));
    assert!(names(&route.replace("name: r", "name: other")).iter().all(|name| !before.contains(name)));
}

/// Browsers hold these names, so a release that changed them would end sessions.
#[test]
fn default_names_never_change() {
    let matches =
        "[{path: {type: Exact, value: /a}, method: PUT, sourceCIDRs: [10.0.0.0/8], headers: [{name: H, value: 1}],
        cookies: [{name: c, type: List, values: [1, 2], invert: true}], queryParams: [{name: q, type: Present}]}]";
    let rules =
        format!("{{name: a, sessionPersistence: {{}}}}, {{matches: {matches}, sessionPersistence: {{type: Header}}}}");
    assert_eq!(names(&route_with(&rules)), ["nodeway-70d75c9c04785a98", "nodeway-1bcad056e2a0cc35"]);
}

#[test]
fn an_xbackend_must_select_pods_and_speak_plain_http() {
    let backend = |rest: &str| manifest(Kind::XBackend, "b", &format!("spec: {{{rest}}}"));
    let selects = "type: EndpointSelector, endpointSelector: {matchLabels: {app: a}}";
    valid(&backend(&format!("{selects}, port: {{number: 80}}, protocol: H2C, tls: {{mode: None}}")));
    assert_invalid(
        &backend("type: ExternalHostname, externalHostname: {hostname: a.example}, port: {port: 80, name: a}"),
        "only EndpointSelector",
    );
    assert_invalid(
        &backend(&format!(
            "{selects}, port: {{number: 80}}, tls: {{mode: ServerOnly, validation: {{hostname: a.test}}}}"
        )),
        "needs `caCertificateRefs`",
    );
    assert_invalid(&backend(&format!("{selects}, port: {{number: 80}}, protocol: WSS")), "needs `tls`");
    assert_invalid(&backend(selects), "port.number");
    assert_invalid(&backend("type: EndpointSelector, port: {number: 80}"), "matchLabels: is required");
}
