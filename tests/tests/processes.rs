//! The router's two processes: what the proxy may do, and what its death or the agent's does to traffic.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{PermissionsExt, chown};

use nodeway_tests::process::{has_ended, status_field, threads};
use nodeway_tests::{
    Family, Load, Rig, Router, ServiceSpec, Signal, Traffic, eventually, nodeway_binary, route, route_to, run,
};
use serde_json::json;

const NO_CAPABILITIES: &str = "0000000000000000";

#[track_caller]
fn assert_confined(router: &Router) {
    let threads: Vec<u32> =
        threads(router.proxy_pid()).filter_map(|it| it.file_name()?.to_str()?.parse().ok()).collect();
    assert!(threads.len() > 3);
    for thread in threads {
        let fields = ["CapEff", "CapPrm", "CapInh", "CapAmb", "NoNewPrivs", "Seccomp"];
        let Some(values) = fields.map(|name| status_field(thread, name)).into_iter().collect::<Option<Vec<_>>>() else {
            continue;
        };
        assert_eq!(values, [NO_CAPABILITIES, NO_CAPABILITIES, NO_CAPABILITIES, NO_CAPABILITIES, "1", "2"]);
    }
}

fn proxy_user(router: &Router) -> String {
    status_field(router.proxy_pid(), "Uid").unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The kinds of file that a process holds, such as `socket` or `anon_inode:bpf-map`.
fn open_kinds(pid: u32) -> Vec<String> {
    let targets = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().flat_map(|it| fs::read_link(it.path()));
    targets.map(|target| target.to_string_lossy().split(":[").next().unwrap().to_owned()).collect()
}

#[test]
fn the_proxy_has_no_privilege_and_serves_files_that_only_another_user_may_read() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 1);
    let clients = rig.both();
    chown(rig.config_dir(), Some(1234), Some(1234)).unwrap();
    fs::set_permissions(rig.config_dir(), fs::Permissions::from_mode(0o700)).unwrap();
    let router = rig.start(&route_to("stable"));
    assert!(clients.iter().all(|client| client.get("/").service() == "stable"));
    rig.write(&route_to("canary"));
    clients.iter().for_each(|client| client.wait_for("canary"));

    assert_confined(&router);
    assert_eq!(proxy_user(&router), "60999 60999 60999 60999");
    assert_eq!(status_field(router.proxy_pid(), "CapBnd").unwrap(), NO_CAPABILITIES);
    let kinds = open_kinds(router.proxy_pid());
    assert!(
        !kinds.iter().any(|kind| kind == "net" || kind.contains("bpf-prog") || kind.contains("cgroup")),
        "{kinds:?}"
    );
}

#[test]
fn with_only_the_two_capabilities_that_the_datapath_needs_the_proxy_stays_root_and_is_confined() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    rig.write(&route_to("stable"));
    let wrapper = ["setpriv", "--bounding-set=-all,+sys_admin,+sys_ptrace", "--inh-caps=-all"];
    let router = rig.router().under(&wrapper).start();
    assert_eq!(pod.get("/").service(), "stable");
    assert_confined(&router);
    assert_eq!(proxy_user(&router), "0 0 0 0");
}

#[test]
fn an_ordinary_user_serves_gateways_with_a_confined_proxy() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.write(&route_to("stable"));
    let copy = rig.dir().join("nodeway");
    run(rig.command("install").arg(nodeway_binary()).arg(&copy));
    run(rig.command("chown").arg("1234").args([rig.dir(), &rig.state_dir(), &rig.config_dir().join("cluster.yaml")]));
    let router =
        rig.router().binary(copy).under(&["setpriv", "--reuid=1234", "--regid=1234", "--clear-groups"]).start();
    assert_eq!(rig.outsider().get("/").service(), "stable");
    assert_confined(&router);
    assert_eq!(proxy_user(&router), "1234 1234 1234 1234");
    assert!(router.terminate().success());
}

#[test]
fn a_proxy_without_maps_routes_and_shares_affinity_with_the_hook() {
    let rig = Rig::new();
    let patch = json!({"spec": {"sessionAffinity": "ClientIP"}});
    let db = rig.service_with("db", 1, ServiceSpec { family: Family::Dual, patch });
    let pod = rig.pod();
    rig.write(&route_to("db"));
    let router = rig.router().switch("--no-proxy-maps").start();
    assert!(!open_kinds(router.proxy_pid()).iter().any(|kind| kind.contains("bpf")));
    let first = pod.get("/").pod().to_owned();
    assert_eq!(router.metric("nodeway_map_entries", &["affinity"]), 1.0);

    (0..15).for_each(|_| drop(db.add_backend()));
    rig.sync();
    assert_eq!([pod.get("/").pod(), pod.to(db.port(5432)).get("/").pod()], [&first, &first]);
    assert_eq!(pod.to(rig.web.port6(80)).get("/").service(), "db");
}

#[test]
fn twenty_kills_of_the_proxy_under_load_bypass_no_request_and_refuse_no_connection() {
    let rig = Rig::new();
    rig.service("stable", 2);
    let pod = rig.pod();
    let clients = [pod.to(rig.web.port(80)), pod.to(rig.web.port6(80)), rig.outsider()];
    let router = rig.start(&route_to("stable"));
    let load = Load::start(&clients, &Traffic::ALL, "/");
    for _ in 0..20 {
        router.kill_proxy();
        // These connect before a successor accepts.
        assert!(clients.iter().all(|client| client.get("/").service() == "stable"));
        load.wait_for_more(30);
    }
    let tally = load.stop();
    assert_eq!(tally.services.keys().collect::<Vec<_>>(), ["stable"]);
    // Only a request on a connection that the proxy had accepted is lost: one for each kill and thread of load.
    assert!(tally.failures.keys().all(|why| !why.contains("refused")), "{tally:#?}");
    assert!(tally.failures.values().sum::<u64>() <= 20 * 9, "{tally:#?}");
    assert_eq!(router.metric("nodeway_hook_bypassed_total", &[]), 0.0);
    assert_eq!(router.metric("nodeway_proxy_restarts_total", &[]), 20.0);
}

#[test]
fn a_successor_has_the_keys_and_the_last_valid_objects_of_a_broken_file() {
    let rig = Rig::new();
    rig.service("stable", 8);
    let clients = rig.both();
    rig.write("");
    let file = rig.config_dir().join("route.yaml");
    rig.put(&file, route("- {backendRefs: [{name: stable, port: 80}], sessionPersistence: {sessionName: pin}}"));
    // With no state folder, the keys are in memory alone.
    let router = rig.router().without("--state-dir").start();
    let first = clients[0].get("/");
    rig.put(&file, "rules: [");
    router.wait_for_log("keeping the file's last valid objects");

    for _ in 0..2 {
        router.kill_proxy();
        let again = clients[0].get_with("/", &[&first.cookie()]);
        assert_eq!((again.pod(), again.set_cookies().len()), (first.pod(), 0));
        assert_eq!(router.metric("nodeway_config_broken_files", &[]), 1.0);
    }
}

#[test]
fn a_port_and_a_route_that_went_while_no_proxy_ran_are_closed_by_the_successor() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    router.signal_proxy(Signal::SIGSTOP);
    rig.put(&rig.config_dir().join("cluster.yaml"), &*pod.manifest);
    router.kill_proxy();
    eventually("the Gateway's port is closed", || rig.outsider().dial().is_err());
    pod.wait_for("bypass");
}

#[test]
fn a_queued_connection_whose_route_went_while_no_proxy_ran_reaches_the_service() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.web.add_backend();
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    router.signal_proxy(Signal::SIGSTOP);
    let mut queued = pod.connect();
    rig.write("");
    // The agent reads a file that was renamed into place at once, but says nothing of it.
    std::thread::sleep(std::time::Duration::from_millis(500));
    router.kill_proxy();
    pod.wait_for("bypass");
    assert_eq!(queued.get("/").service(), "web");
}

#[test]
fn a_hung_proxy_is_bypassed_and_its_queued_connections_are_served_by_its_successor() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    router.signal_proxy(Signal::SIGSTOP);
    let mut queued = pod.dial().unwrap();
    queued.write_all(b"GET / HTTP/1.0\r\nHost: web\r\n\r\n").unwrap();
    // A lease that is not renewed is stale after this long, however slow the machine.
    std::thread::sleep(std::time::Duration::from_millis(4000));
    assert_eq!(pod.get("/").service(), "bypass");
    router.kill_proxy();
    let mut response = String::new();
    queued.read_to_string(&mut response).unwrap();
    assert!(response.contains("stable"), "{response}");
    pod.wait_for("stable");
}

#[test]
fn a_hung_agent_fails_the_probes_and_is_bypassed() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    router.signal_agent(Signal::SIGSTOP);
    eventually("/livez fails", || router.admin().get("/livez").text().contains("the agent process is not responding"));
    assert_eq!(pod.get("/").service(), "bypass");
    router.signal_agent(Signal::SIGCONT);
    pod.wait_for("stable");
    router.wait_ready();
}

#[test]
fn a_proxy_that_keeps_dying_ends_the_router() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    for _ in 0..50 {
        assert_eq!(pod.get("/").service(), "stable");
        router.kill_proxy();
    }
    assert_eq!(router.wait_exit().code(), Some(1));
    assert!(router.log().contains("the proxy process died 50 times in a minute"));
    // Each one served a request, however soon it died, so the lease never ended.
    assert!(!router.log().contains("no proxy process serves"));
    assert_eq!(pod.get("/").service(), "bypass");
}

#[test]
fn even_a_stopped_proxy_dies_with_its_agent() {
    let rig = Rig::new();
    rig.pod();
    let router = rig.start("");
    let proxy = router.proxy_pid();
    router.signal_proxy(Signal::SIGSTOP);
    router.signal_agent(Signal::SIGKILL);
    eventually("the proxy has ended", || has_ended(proxy));
}

#[test]
fn a_signal_to_both_processes_drains_like_one_to_the_agent() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let load = Load::start(&[pod.to(rig.web.port(80))], &Traffic::ALL, "/");
    router.signal_proxy(Signal::SIGTERM);
    load.wait_for_more(50);
    assert!(router.terminate().success());
    load.wait_for("bypass");
    load.stop().assert_only(&["stable", "bypass"]);
}
