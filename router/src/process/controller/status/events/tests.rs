use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use super::*;
use crate::config::compile::{Change, Compiler};
use crate::config::resources::tests::{manifest, parse};
use crate::process::controller::status::merge;

const GATEWAY: &str = "spec: {gatewayClassName: nodeway, listeners: [{name: http, port: 80, protocol: HTTP}]}";
const SERVICE: &str = "spec: {clusterIP: 10.96.0.1, ports: [{name: http, port: 80}]}";

/// The object `r`, whose status is written after each change.
struct Followed {
    compiler: Compiler,
    key: ObjectKey,
    object: Value,
}

impl Followed {
    fn new(kind: Kind) -> Self {
        let object = json!({"metadata": {"generation": 0, "uid": "u"}});
        Self { compiler: Compiler::default(), key: ObjectKey::new(kind, "default", "r"), object }
    }

    fn put(&mut self, text: &str) -> Option<String> {
        self.apply(parse(text).objects.into_iter().map(Change::Put).collect())
    }

    fn delete(&mut self, kind: Kind, name: &str) -> Option<String> {
        self.apply(vec![Change::Delete(ObjectKey::new(kind, "default", name))])
    }

    fn apply(&mut self, changes: Vec<Change>) -> Option<String> {
        self.compiler.apply(changes);
        let wanted = json!(self.compiler.status(&self.key));
        let status = merge::merged(self.key.kind, &self.object["status"], &wanted, "now");
        let event = after(&self.key, &self.object, &status, "controller-1");
        self.object["status"] = status;
        event.map(|event| [event.type_, event.reason, event.note].map(Option::unwrap).join(" "))
    }
}

#[test]
fn a_route_gets_one_event_when_it_stops_working_and_one_when_it_recovers() {
    let service = manifest(Kind::Service, "app", SERVICE);
    for (kind, lost) in [
        (Kind::HttpRoute, "Gateway edge is gone, or is no longer served by Nodeway"),
        (Kind::ExtendedHttpRoute, "Accepted is False for Gateway edge: Gateway default/edge is not found"),
    ] {
        let spec = "spec: {parentRefs: [{name: edge}], rules: [{backendRefs: [{name: app, port: 80}]}]}";
        let mut route = Followed::new(kind);
        assert_eq!(
            route.put(&(manifest(Kind::Gateway, "edge", GATEWAY) + &service + &manifest(kind, "r", spec))),
            None
        );
        let missing = "Warning BackendNotFound ResolvedRefs is False for Gateway edge: \
                       spec.rules[0].backendRefs[0]: Service default/app is not found";
        assert_eq!(route.delete(Kind::Service, "app").unwrap(), missing);
        assert_eq!(route.put(&manifest(Kind::Service, "other", SERVICE)), None);
        assert_eq!(route.put(&service).unwrap(), "Normal Accepted it is fully in effect");
        assert_eq!(route.delete(Kind::Gateway, "edge").unwrap(), format!("Warning NoMatchingParent {lost}"));
    }
}

#[test]
fn a_parent_that_the_user_has_removed_is_no_news() {
    let route = |parents: &str| manifest(Kind::HttpRoute, "r", &format!("spec: {{parentRefs: [{parents}]}}"));
    let mut followed = Followed::new(Kind::HttpRoute);
    assert_eq!(followed.put(&(manifest(Kind::Gateway, "edge", GATEWAY) + &route("{name: edge}"))), None);
    followed.object["metadata"]["generation"] = 1.into();
    assert_eq!(followed.put(&route("{name: theirs}")), None);
}

#[test]
fn a_policy_gets_an_event_when_its_target_goes() {
    let spec = "spec: {targetRefs: [{kind: Service, name: app}], affinity: {by: SourceIP}}";
    let mut policy = Followed::new(Kind::SessionPolicy);
    assert_eq!(
        policy.put(&(manifest(Kind::Service, "app", SERVICE) + &manifest(Kind::SessionPolicy, "r", spec))),
        None
    );
    assert!(policy.delete(Kind::Service, "app").unwrap().starts_with("Warning TargetNotFound"));
}

/// Rules with `SECRET` wherever a manifest may hold a token, a cookie's value, a query or a credential.
const RULES: [&str; 9] = [
    "{matches: [{headers: [{name: authorization, value: SECRET}]}], backendRefs: [{name: gone, port: 80}]}",
    "{matches: [{headers: [{name: authorization, type: RegularExpression, value: '(SECRET'}]}]}",
    "{matches: [{cookies: [{name: user, type: GreaterThan, value: SECRET}]}]}",
    "{matches: [{queryParams: [{name: key, type: SECRET, value: SECRET}]}]}",
    "{matches: [{path: {value: 'login?key=SECRET'}}]}",
    "{filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: ['authorization: SECRET']}}]}",
    "{filters: [{type: RequestRedirect, requestRedirect: {hostname: 'user:SECRET@example.com'}}]}",
    "{filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: cookie, value: SECRET}]}}]}",
    "{backendRefs: [{name: app, port: 80}]}",
];

#[test]
fn no_token_cookie_value_query_or_credential_appears_in_an_event() {
    let config = Config { cases: 128, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let parents = prop::sample::select(&["{name: edge}", "{name: gone}", "{kind: Service, name: app}", ""][..]);
    let quoted_by_statuses = std::cell::Cell::new(0);
    proptest!(config, |(secret in "s[a-z0-9]{20}", parent in parents, rules in prop::sample::subsequence(&RULES[..], 1..4))| {
        let spec = format!("spec: {{parentRefs: [{parent}], rules: [{}]}}", rules.join(", ")).replace("SECRET", &secret);
        let others = manifest(Kind::Gateway, "edge", GATEWAY) + &manifest(Kind::Service, "app", SERVICE);
        let mut route = Followed::new(Kind::ExtendedHttpRoute);
        let first = route.put(&(others + &manifest(Kind::ExtendedHttpRoute, "r", &spec)));
        if route.object.to_string().contains(&secret) {
            quoted_by_statuses.update(|count| count + 1);
            prop_assert!(first.is_some());
        }
        let events = [first, route.delete(Kind::Service, "app"), route.delete(Kind::Gateway, "edge")];
        prop_assert!(events.iter().flatten().all(|event| !event.contains(&secret)), "{:?}", events);
    });
    assert!(quoted_by_statuses.get() > 20, "the rules no longer provoke messages that quote them");
}
