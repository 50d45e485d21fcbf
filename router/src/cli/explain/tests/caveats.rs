//! A report says what it cannot know, and which routes do not apply.

use super::*;

fn notes(yaml: &str, url: &str) -> String {
    ask(&model(yaml), &[], url).unwrap().notes.join("\n")
}

#[test]
fn what_a_router_remembers_is_named_and_a_certain_answer_has_no_note() {
    let yaml = service("web") + &route("web", WEB, "{backendRefs: [{name: web, port: 80}]}");
    assert_eq!(notes(&yaml, "web"), "");
    for (settings, reason) in [
        ("persistence: {mode: Learn, name: sid}", "it remembers the sessions that it has learned"),
        ("affinity: {by: SourceIP}", "it remembers the pod of each source address"),
    ] {
        let spec = format!("spec: {{targetRefs: [{{kind: Service, name: web}}], {settings}}}");
        let notes = notes(&(yaml.clone() + &object("nodeway.dev/v1alpha1", "SessionPolicy", "web", &spec)), "web");
        assert!(notes.contains(&format!("a live router may answer otherwise: {reason}")), "{notes}");
    }
}

#[test]
fn the_routes_on_a_backends_own_service_are_said_not_to_apply() {
    let listeners = "spec: {gatewayClassName: nodeway, listeners: [{name: http, port: 80, protocol: HTTP}]}";
    let to_web = "{backendRefs: [{name: web, port: 80}]}";
    let yaml = [
        object("gateway.networking.k8s.io/v1", "Gateway", "edge", listeners),
        service("web") + &service("front"),
        route("site", "{name: edge}, {group: '', kind: Service, name: front}", to_web),
    ]
    .concat();
    assert_eq!(notes(&yaml, "http://shop.example.com/"), "");
    let yaml = yaml + &route("web", WEB, to_web);
    let wanted = "default/web:80 has routes of its own, but a Gateway's requests do not follow them";
    assert!(notes(&yaml, "http://shop.example.com/").starts_with(wanted));
    assert!(notes(&yaml, "http://front/").starts_with("default/web:80 has routes of its own"));
    assert_eq!(notes(&yaml, "http://web/"), "");
}
