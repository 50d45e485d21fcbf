//! Source-IP affinity in the connect hook, on ports with no route.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use nodeway_tests::{Client, Load, Signal, Traffic, route_on};

use super::*;

fn pods(rig: &Rig, count: usize) -> Vec<Pod> {
    (0..count).map(|_| rig.pod()).collect()
}

/// The backend that each pod reaches.
fn homes(pods: &[Pod], target: SocketAddr) -> Vec<String> {
    pods.iter().map(|pod| pod.to(target).get("/").pod().to_owned()).collect()
}

/// Applies a change, and waits until the hook has it: a Service that was added with it has reached the maps.
fn settle(rig: &Rig, pod: &Pod, name: &str) {
    let marker = sticky_service(rig, name, 1);
    rig.sync();
    pod.to(marker.port(5432)).wait_for(name);
}

#[test]
fn the_hook_picks_one_pod_for_all_ports_in_every_family_and_hides_it() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 8);
    let pods = pods(&rig, 8);
    let router = rig.start("");
    for targets in [[db.port(5432), db.port(80), db.mapped(81)], [db.port6(5432), db.port6(80), db.port6(81)]] {
        let first = homes(&pods, targets[0]);
        assert!(first.iter().collect::<BTreeSet<_>>().len() > 1, "{first:?}");
        for target in targets {
            assert_eq!(homes(&pods, target), first, "{target}");
            let mut connection = pods[0].to(target).connect();
            assert_eq!((connection.get("/").service(), connection.stream().peer_addr().unwrap()), ("db", target));
        }
    }
    assert_eq!((number(&router, "/redirected/proxied"), number(&router, "/redirected/affinity_chosen")), (0, 16));
}

#[test]
fn the_hook_and_the_proxy_make_the_same_first_choice_and_share_their_entries() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 5);
    let pods = pods(&rig, 10);
    let route =
        route_on("db", "[{group: '', kind: Service, name: db, port: 80}]", "- backendRefs: [{name: db, port: 80}]");
    let first = rig.start(&route);
    let by_hook = [homes(&pods, db.port(5432)), homes(&pods, db.port6(5432))];
    first.terminate();
    run(rig.command(nodeway_tests::nodeway_binary()).arg("cleanup").arg("--bpffs").arg(rig.bpffs()));

    let router = rig.router().start();
    assert_eq!(entries(&router, "affinity"), 0);
    let (by_proxy, unused) = (homes(&pods[..5], db.port(80)), homes(&pods[5..], db.port(5432)));
    assert_eq!([[by_proxy, unused].concat(), homes(&pods, db.port6(80))], by_hook);

    // Among so many more, the hash alone would move most clients: each side must read what the other wrote.
    (0..40).for_each(|_| drop(db.add_backend()));
    settle(&rig, &pods[0], "marker");
    assert_eq!([homes(&pods, db.port(5432)), homes(&pods, db.port6(5432))], by_hook);
    assert_eq!([homes(&pods, db.port(80)), homes(&pods, db.port6(80))], by_hook);
}

#[test]
fn entries_hold_through_a_scale_up_a_crash_and_an_upgrade() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 2);
    let pods = pods(&rig, 8);
    let first = rig.start("");
    let before = homes(&pods, db.port(5432));
    (0..30).for_each(|_| drop(db.add_backend()));
    first.kill();
    let second = rig.start("");
    assert_eq!(homes(&pods, db.port(5432)), before);
    rig.router().start();
    second.terminate();
    assert_eq!(homes(&pods, db.port(5432)), before);
}

#[test]
fn a_client_leaves_a_pod_that_is_not_ready_and_does_not_go_back() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 3);
    let pod = rig.pod();
    let router = rig.start("");
    let client = pod.to(db.port(5432));
    let home = db.backend(client.get("/").pod());

    home.set_conditions(false, true, true);
    settle(&rig, &pod, "terminating");
    let refuge = client.get("/").pod().to_owned();
    assert_ne!(refuge, home.ip.to_string());
    home.set_conditions(true, true, false);
    settle(&rig, &pod, "recovered");
    assert_eq!(client.get("/").pod(), refuge);

    db.backends().iter().for_each(|backend| backend.set_conditions(false, false, false));
    settle(&rig, &pod, "none-ready");
    assert_eq!(client.get("/").service(), "bypass");
    assert_eq!(number(&router, "/bypassed/no_endpoint"), 1);
}

#[test]
fn use_refreshes_an_entry_and_disuse_ends_it() {
    const TIMEOUT: Duration = Duration::from_secs(3);
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 2);
    let config = json!({"clientIP": {"timeoutSeconds": TIMEOUT.as_secs()}});
    db.patch(json!({"spec": {"sessionAffinity": "ClientIP", "sessionAffinityConfig": config}}));
    let pod = rig.pod();
    let router = rig.start("");
    let load = Load::start(&[pod.to(db.port(5432))], &[Traffic::Reconnect], "/");
    std::thread::sleep(TIMEOUT + Duration::from_millis(500));
    load.stop().assert_only(&["db"]);
    assert_eq!(number(&router, "/redirected/affinity_chosen"), 1);
    std::thread::sleep(TIMEOUT);
    pod.to(db.port(5432)).get("/");
    assert_eq!(number(&router, "/redirected/affinity_chosen"), 2);
}

#[test]
fn a_local_traffic_policy_keeps_to_this_nodes_pods() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 6);
    db.patch(json!({"spec": {"sessionAffinity": "ClientIP", "internalTrafficPolicy": "Local"}}));
    let local = db.add_backend();
    local.patch(&json!({"nodeName": "node-a"}));
    let pods = pods(&rig, 6);
    rig.start("");
    assert_eq!(homes(&pods, db.port(5432)), vec![local.ip.to_string(); 6]);
    db.remove(&local);
    settle(&rig, &pods[0], "marker");
    assert_eq!(pods[0].to(db.port(5432)).get("/").service(), "bypass");
}

#[test]
fn the_hook_stands_aside_for_a_stale_lease_and_for_a_pod_that_opted_out() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 2);
    let patch = json!({"metadata": {"labels": {"nodeway.dev/intercept": "false"}}});
    let opted_out = rig.pod_with(nodeway_tests::PodSpec { patch, ..Default::default() });
    let client = rig.pod().to(db.port(5432));
    let router = rig.start("");
    assert_eq!(opted_out.to(db.port(5432)).get("/").service(), "bypass");
    let mut open = client.connect();
    let home = open.get("/").pod().to_owned();

    freeze(&router);
    client.wait_for("bypass");
    assert_eq!(open.get("/").pod(), home);
    router.signal(Signal::SIGCONT);
    client.wait_for("db");
    assert_eq!(client.get("/").pod(), home);
}

#[test]
fn endpoint_changes_never_show_a_wrong_or_empty_list_and_leave_no_garbage() {
    let rig = Rig::new();
    let db = sticky_service(&rig, "db", 3);
    let pods = pods(&rig, 3);
    let router = rig.start("");
    let clients: Vec<Client> = pods.iter().flat_map(|pod| [pod.to(db.port(5432)), pod.to(db.port6(80))]).collect();
    let load = Load::start(&clients, &[Traffic::Reconnect], "/");
    for _ in 0..15 {
        db.remove(&db.backends()[0]);
        db.add_backend();
        rig.sync();
    }
    load.stop().assert_only(&["db"]);
    // Three backends, on three ports, in two families.
    wait_for_entries(&router, "endpoints", 18);
}

#[test]
fn a_pod_can_be_its_own_backend() {
    let rig = Rig::new();
    let pod = rig.pod();
    rig.backend_in("myself", &pod);
    rig.start(&documents(sticky_objects("myself", "10.96.1.1", &[(pod.uid.clone(), pod.ip.to_string())])));
    let target: SocketAddr = "10.96.1.1:5432".parse().unwrap();
    let mut connection = pod.to(target).connect();
    let echo = connection.get("/").echo();
    assert_eq!((echo.service.as_str(), echo.client), ("myself", pod.ip.to_string()));
    assert_eq!(connection.stream().peer_addr().unwrap(), target);
}

#[test]
fn the_longest_list_is_walked_whole_and_a_longer_one_is_left_to_kube_proxy() {
    let rig = Rig::new();
    let pod = rig.pod();
    rig.backend_at("db", "0.0.0.0:8080".parse().unwrap());
    rig.backend_at("bypass", "10.96.1.1:5432".parse().unwrap());
    let config = |count: usize| {
        let endpoints: Vec<_> =
            (0..count).map(|n| (format!("db-{n}"), format!("10.245.{}.{}", n / 250, 1 + n % 250))).collect();
        documents(sticky_objects("db", "10.96.1.1", &endpoints))
    };
    let router = rig.start(&config(1000));
    let client = pod.to(([10, 96, 1, 1], 5432));
    assert_eq!(client.get("/").service(), "db");
    rig.write(&config(1001));
    client.wait_for("bypass");
    router.wait_for_log("default/db has more than 1000 ready endpoints");
}

#[test]
fn a_full_map_evicts_counts_it_and_fails_no_connect() {
    const SERVICES: usize = 1000;
    let rig = Rig::new();
    let pods = pods(&rig, 34);
    let listener = std::net::TcpListener::bind("10.245.0.1:8080").unwrap();
    let cluster_ip = |n: usize| format!("10.96.{}.{}", 1 + n / 250, n % 250);
    let endpoint = [("db".to_owned(), "10.245.0.1".to_owned())];
    let router = rig
        .start(&documents((0..SERVICES).flat_map(|n| sticky_objects(&format!("db-{n}"), &cluster_ip(n), &endpoint))));
    let clients = (pods.len() * SERVICES) as u64;
    assert!(clients > number(&router, "/maps/affinity/capacity"));

    for (nth, pod) in pods.iter().enumerate() {
        for n in 0..SERVICES {
            // Nothing listens on these ClusterIPs, so a connect succeeds only through the hook.
            let stream = pod.to(SocketAddr::new(cluster_ip(n).parse().unwrap(), 5432)).dial().unwrap();
            socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
            listener.accept().unwrap();
        }
        if nth == 0 {
            assert_eq!(number(&router, "/affinityEvictions"), 0);
        }
    }
    let evictions = number(&router, "/affinityEvictions");
    assert!(evictions > 0);
    assert_eq!(entries(&router, "affinity") + evictions, clients);
}
