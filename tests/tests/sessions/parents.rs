//! A policy on the Service that callers dial.

use std::collections::BTreeSet;

use nodeway_tests::route_on;

use super::*;

const ON_WEB: &str = "{kind: Service, name: web}";

#[test]
fn it_ranks_after_a_backends_completes_a_rules_field_and_skips_a_gateways_requests() {
    let rig = Rig::new();
    let (_services, [pod, outsider]) = ([rig.service("app", 4), rig.service("own", 2)], rig.both());
    let rules = "- backendRefs: [{name: app, port: 80}]\n\
        - {matches: [{path: {value: /own}}], backendRefs: [{name: own, port: 80}]}\n\
        - {matches: [{path: {value: /field}}], backendRefs: [{name: app, port: 80}], \
           sessionPersistence: {sessionName: field}}\n\
        - {matches: [{path: {value: /child}}], \
           backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}]}";
    let routes = route(rules)
        + &route_on("child", &format!("[{ON_ROUTE}]"), "- backendRefs: [{name: app, port: 80}]")
        + &policy("own", "{kind: Service, name: own}", "persistence: {name: own}");
    rig.start(&routes);
    rig.apply(&(routes.clone() + &policy("web", ON_WEB, "persistence: {name: web, cookie: {sameSite: Strict}}")));
    assert_sticks(&pod, &pod.get("/"));
    for (path, name, same_site) in
        [("/", "web", "Strict"), ("/child", "web", "Strict"), ("/own", "own", "Lax"), ("/field", "field", "Strict")]
    {
        let reply = pod.get(path);
        let (found, _, attributes) = the_cookie(&reply);
        assert_eq!((found, attributes), (name, &*format!("Path=/; HttpOnly; SameSite={same_site}")));
    }
    assert_eq!(outsider.get("/").set_cookies(), [""; 0]);
    assert!(the_cookie(&outsider.get("/field")).2.ends_with("Lax"));

    rig.apply(&routes);
    assert_eq!(pod.get("/").set_cookies(), [""; 0]);
}

#[test]
fn its_affinity_picks_the_backend_and_the_services_own_picks_a_pod_in_each() {
    let rig = Rig::new();
    let (_services, pod) = ([rig.service("stable", 4), rig.service("canary", 4)], rig.pod());
    let pods = || (0..40).map(|_| pod.get("/").pod().to_owned()).collect::<BTreeSet<_>>().len();
    rig.start(&(split(1, 1) + &policy("web", ON_WEB, "affinity: {by: Path}")));
    assert_eq!(pods(), 1);
    rig.web.patch(serde_json::json!({"spec": {"sessionAffinity": "ClientIP"}}));
    rig.apply(&split(1, 1));
    assert_eq!(pods(), 2);
}
