//! The conditions that the columns of `kubectl get` show for our own kinds.

use serde_json::json;

use super::*;

fn summary(compiler: &Compiler, kind: Kind) -> String {
    match compiler.status(&key(kind, "r")) {
        Some(Status::Route { conditions, .. } | Status::Ancestors { conditions, .. }) => reasons(&conditions),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_route_is_healthy_only_if_every_parent_accepts_it_and_every_rule_is_valid() {
    let theirs = "spec: {gatewayClassName: other, listeners: [{name: http, port: 80, protocol: HTTP}]}";
    let invalid_rule = format!("{}, {{matches: [{{path: {{type: RegularExpression, value: '('}}}}]}}", to("web"));
    for (parents, rules, wanted) in [
        (WEB.to_owned(), to("web"), "Accepted ResolvedRefs"),
        (WEB.to_owned(), to("gone"), "Accepted !BackendNotFound"),
        (WEB.to_owned(), invalid_rule, "!PartiallyInvalid ResolvedRefs"),
        (format!("{WEB}, {{group: '', kind: Service, name: gone}}"), to("web"), "!NoMatchingParent ResolvedRefs"),
        (format!("{WEB}, {{name: gone}}"), to("web"), "!NoMatchingParent ResolvedRefs"),
        (format!("{WEB}, {{name: theirs}}"), to("web"), "!NoMatchingParent ResolvedRefs"),
        ("{kind: ListenerSet, name: gone}".to_owned(), to("web"), "!NoMatchingParent ResolvedRefs"),
        ("{kind: Service, name: web}".to_owned(), to("web"), "!InvalidKind ResolvedRefs"),
        ("{group: example.com, kind: Mesh, name: m}".to_owned(), to("web"), "!InvalidKind ResolvedRefs"),
    ] {
        let compiler =
            compile(&[service("web", 1), manifest(Kind::Gateway, "theirs", theirs), route("r", &parents, &rules)]);
        assert_eq!(summary(&compiler, Kind::ExtendedHttpRoute), wanted, "{parents}: {rules}");
    }
    assert!(summary(&compile(&[route("r", "", "{}")]), Kind::ExtendedHttpRoute).starts_with('!'));
}

#[test]
fn a_service_parent_without_its_group_is_repeated_in_the_status_with_the_remedy() {
    let compiler = compile(&[service("web", 1), route("r", "{kind: Service, name: web, port: 80}", &to("web"))]);
    let status = serde_json::to_value(compiler.status(&key(Kind::ExtendedHttpRoute, "r"))).unwrap();
    let parent = json!({"group": "gateway.networking.k8s.io", "kind": "Service", "name": "web", "port": 80});
    assert_eq!(status["parents"][0]["parentRef"], parent);
    assert_eq!(status["conditions"][0]["message"], "kind Service needs `group: \"\"`");
}

#[test]
fn a_policy_is_accepted_only_if_it_is_at_every_target() {
    for (second, wanted) in
        [("{kind: Service, name: web}", "Accepted"), ("{kind: Service, name: gone}", "!TargetNotFound")]
    {
        let spec =
            format!("spec: {{targetRefs: [{{kind: Service, name: app}}, {second}], affinity: {{by: SourceIP}}}}");
        let compiler = compile(&[service("app", 2), service("web", 1), manifest(Kind::SessionPolicy, "r", &spec)]);
        assert_eq!(summary(&compiler, Kind::SessionPolicy), wanted);
    }
}
