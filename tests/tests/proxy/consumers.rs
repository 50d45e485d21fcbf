//! Which routes apply to a pod: those of the Service it dialled, or those of its own namespace for that Service.

use nodeway_tests::{Rig, route_on, route_to};

const WEB: &str = "[{group: '', kind: Service, name: web, namespace: default, port: 80}]";

#[test]
fn a_consumer_route_replaces_the_services_own_for_its_namespace_alone() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("shop/mock", 1);
    let [shopper, local, stranger] = ["shop", "default", "other"].map(|namespace| rig.pod_in(namespace));
    let consumer =
        route_on("shop/web", WEB, "- {matches: [{path: {value: /cart}}], backendRefs: [{name: mock, port: 80}]}");
    rig.start(&(route_to("stable") + &consumer));

    let mut connection = shopper.connect();
    assert_eq!(connection.get("/cart").service(), "mock");
    assert_eq!(connection.get("/else").status, 404, "the Service's own routes must not fill the gaps");
    for client in [&*local, &*stranger, &rig.outsider()] {
        assert_eq!(client.get("/cart").service(), "stable", "{client}");
    }
    rig.apply(&route_to("stable"));
    assert_eq!(connection.get("/cart").service(), "stable");
}

#[test]
fn a_consumer_route_alone_leaves_other_namespaces_unproxied() {
    let rig = Rig::new();
    rig.service("shop/mock", 1);
    rig.web.add_backend();
    let (shopper, local) = (rig.pod_in("shop"), rig.pod());
    rig.start(&route_on("shop/web", WEB, "- backendRefs: [{name: mock, port: 80}]"));
    assert_eq!([shopper.get("/").service(), local.get("/").service()], ["mock", "bypass"]);
}

#[test]
fn a_route_may_send_a_service_to_its_own_pods() {
    let rig = Rig::new();
    rig.web.add_backend();
    let pod = rig.pod();
    rig.start(&route_to("web"));
    for target in [rig.web.port(80), rig.web.mapped(80), rig.web.port6(80)] {
        assert_eq!(pod.to(target).get("/").service(), "web", "{target}");
    }
}
