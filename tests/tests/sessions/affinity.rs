//! Affinity in the proxy.

use std::collections::HashSet;

use super::*;

#[test]
fn a_key_on_a_route_picks_the_same_backend_and_pod_by_any_carrier_and_after_a_restart() {
    let rig = Rig::new();
    rig.service("stable", 2);
    rig.service("canary", 2);
    let client = rig.outsider();
    let homes = ["Header", "Cookie", "QueryParam"].map(|by| {
        let router =
            rig.start(&(split(1, 1) + &policy("hash", ON_ROUTE, &format!("affinity: {{by: {by}, name: user}}"))));
        let home = |user| match by {
            "Header" => client.get_with("/", &[&format!("User: {user}")]),
            "Cookie" => client.get_with("/", &[&format!("Cookie: user={user}")]),
            _ => client.get(&format!("/?user={user}")),
        };
        let homes: Vec<_> = (0..100).map(|user| home(user).pod().to_owned()).collect();
        router.kill();
        homes
    });
    assert_eq!(homes[0].iter().collect::<HashSet<_>>().len(), 4);
    assert_eq!((&homes[1], &homes[2]), (&homes[0], &homes[0]));
}

#[test]
fn source_ip_on_a_route_holds_through_scale_up_and_weights_above_0_with_or_without_the_datapath() {
    for datapath in [false, true] {
        let rig = Rig::new();
        let services = [rig.service("stable", 2), rig.service("canary", 2)];
        let mut clients: Vec<_> = (1..=40).map(|host| rig.outsider().from([127, 0, 1, host])).collect();
        clients.extend(datapath.then(|| Client::clone(&rig.pod())));
        let pinned = policy("pinned", ON_ROUTE, "affinity: {by: SourceIP}");
        let router = rig.start(&(split(1, 1) + &pinned));
        let homes = || clients.iter().map(|client| client.get("/").pod().to_owned()).collect::<Vec<_>>();
        let before = homes();
        assert!(before.iter().collect::<HashSet<_>>().len() > 2, "{before:?}");

        for service in services.iter().cycle().take(8) {
            service.add_backend();
        }
        rig.apply(&(split(999_999, 1) + &pinned));
        assert_eq!(homes(), before);
        assert_eq!(rig.outsider().get("/").service(), "stable", "a new client follows the weights");
        if datapath {
            router.kill();
            rig.router().start();
            assert_eq!(homes(), before, "the pinned map outlasts a crash");
        }
        rig.apply(&(split(1, 0) + &pinned));
        assert!(clients.iter().all(|client| client.get("/").service() == "stable"), "a weight of 0 moves them");
        let after = homes();
        rig.apply(&(split(1, 1) + &pinned));
        assert_eq!(homes(), after);
    }
}

#[test]
fn with_max_load_a_key_leaves_its_pod_only_while_that_is_the_busy_one() {
    let rig = Rig::new();
    let app = rig.service("app", 4);
    rig.start(&(nodeway_tests::route_to("app") + &policy("app", ON_APP, "affinity: {by: Path, maxLoad: 1.25}")));
    let client = rig.outsider();
    let mut connection = client.connect();
    let own = connection.get("/").pod().to_owned();
    let upgraded = connection.send(Request::get("/").headers(&["Connection: upgrade", "Upgrade: echo"]));
    assert_eq!((upgraded.status, app.backend(&own).requests()), (101, 2));
    assert_ne!(client.get("/").pod(), own);
    drop(connection);
    nodeway_tests::eventually("the key returns", || client.get("/").pod() == own);
}
