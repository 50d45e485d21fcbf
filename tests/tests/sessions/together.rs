//! Requests with no token that are in flight together on one HTTP/2 connection.

use std::collections::BTreeSet;

use nodeway_tests::{control, route_on};

use super::*;

/// The pods that requests reach while an earlier one, which has its response head, is still open.
fn pods_beside_an_open_request(client: &Client) -> usize {
    let connection = client.h2();
    let (head, _upload) = connection.open(Request::new("POST", "/").header(control::REFLECT, 1)).unwrap();
    let _open = connection.wait(head).unwrap();
    (0..30).map(|_| connection.get("/").pod().to_owned()).collect::<BTreeSet<_>>().len()
}

#[test]
fn they_start_one_session_at_a_gateway_but_not_from_a_pod_or_a_trusted_proxy() {
    let rig = Rig::new();
    let (_app, [pod, outsider]) = (rig.service("app", 4), rig.both());
    let behind_proxy = "---\n{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {name: front}, spec: {\
        gatewayClassName: nodeway, listeners: [{name: http, port: 8001, protocol: HTTP}], \
        infrastructure: {annotations: {nodeway.dev/trusted-proxies: 127.0.0.9/32}}}}\n";
    let routed = route_on("front", "[{name: front}]", "- backendRefs: [{name: app, port: 81}]");
    let to_h2c = route("- backendRefs: [{name: app, port: 81}]");
    rig.start(&(to_h2c + &policy("app", ON_APP, "persistence: {}") + behind_proxy + &routed));
    assert_eq!(pods_beside_an_open_request(&outsider), 1);
    assert_eq!(pods_beside_an_open_request(&outsider.port(8001)), 1);
    assert!(pods_beside_an_open_request(&outsider.port(8001).from([127, 0, 0, 9])) > 1);
    assert!(pods_beside_an_open_request(&pod) > 1);

    let connection = outsider.h2();
    let pods: BTreeSet<_> = (0..30).map(|_| connection.get("/").pod().to_owned()).collect();
    assert!(pods.len() > 1, "requests that follow one another are balanced");
}
