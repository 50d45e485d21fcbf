//! Upgrades, crashes, hangs and rival hooks, under load.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use aya::programs::links::{FdLink, PinnedLink};
use nodeway_tests::{Client, FrozenThread, Load, Signal, Traffic, nodeway_binary, route_to};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::*;

/// A pod that dials `web` in each family.
fn callers(rig: &Rig) -> Vec<Client> {
    let pod = rig.pod();
    vec![pod.to(rig.web.port(80)), pod.to(rig.web.port6(80))]
}

/// The link on `connect4`, and the hash of its program's instructions.
fn connect_hook(rig: &Rig) -> (u32, u64) {
    nodeway_tests::wait_for("the attached program can be read", || {
        let link =
            FdLink::from(PinnedLink::from_pin(rig.bpffs().join("nodeway/links/connect4")).unwrap()).info().unwrap();
        let program = aya::programs::loaded_programs().flatten().find(|program| program.id() == link.program_id())?;
        Some((link.id(), program.tag()))
    })
}

/// The router with other instructions in its connect hooks: they announce a namespace a little less often.
fn another_release(rig: &Rig) -> PathBuf {
    let mut binary = fs::read(nodeway_binary()).unwrap();
    let object = nodeway_ebpf::object();
    let start = memchr::memmem::find(&binary, object).expect("the router holds the committed object");
    let instructions = binary[start..][..object.len()].chunks_exact_mut(8);
    let interval = 100_000_000_u32.to_le_bytes();
    assert!(instructions.filter(|instruction| instruction[4..] == interval).map(|found| found[4] += 1).count() > 0);
    let (draft, path) = (rig.dir().join("draft"), rig.dir().join("nodeway-next"));
    fs::write(&draft, binary).unwrap();
    // By a child: a file that this process has open for writing, as another test forks, cannot be run.
    run(rig.command("install").args([&draft, &path]));
    path
}

#[test]
fn an_upgrade_fails_and_bypasses_no_request_even_when_the_programs_differ() {
    let rig = Rig::new();
    rig.service("stable", 2);
    let db = sticky_service(&rig, "db", 4);
    let (callers, next) = (callers(&rig), another_release(&rig));
    let mut old = rig.start(&route_to("stable"));
    let (link, original) = connect_hook(&rig);
    let routed = Load::start(&callers, &Traffic::ALL, "/");
    let pinned = Load::start(&[callers[0].to(db.port(5432))], &[Traffic::Reconnect], "/");

    // More upgrades than there are slots.
    for (binary, differs) in [(nodeway_binary(), false), (next.clone(), true), (next, true), (nodeway_binary(), false)]
    {
        let new = rig.router().binary(binary).start();
        routed.wait_for_more(50);
        assert!(old.terminate().success());
        routed.wait_for_more(50);
        eventually("the new programs are attached", || (connect_hook(&rig).1 != original) == differs);
        assert_eq!(connect_hook(&rig).0, link);
        old = new;
    }
    routed.stop().assert_only(&["stable"]);
    let pinned = pinned.stop();
    pinned.assert_only(&["db"]);
    assert_eq!(pinned.pods.len(), 1);
    assert!(report(&old)["bypassed"].as_object().unwrap().values().all(|count| count == 0), "{:#}", report(&old));
}

#[test]
fn when_the_new_router_ends_the_old_one_has_the_pods_the_maps_and_the_hooks_again() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let db = sticky_service(&rig, "db", 1);
    let (callers, next) = (callers(&rig), another_release(&rig));
    let old = rig.start(&route_to("stable"));
    let (original, pod_entries) = (connect_hook(&rig), entries(&old, "pods"));

    // The new router's config has lost `db`.
    let other = rig.dir().join("other.yaml");
    let config = fs::read_to_string(rig.config_dir().join("cluster.yaml")).unwrap();
    fs::write(&other, config.replace("ClientIP", "None")).unwrap();
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let new = rig.router().binary(&next).flag("--config", &other).start();
        callers[0].to(db.port(5432)).wait_for("bypass");
        if signal == Signal::SIGKILL {
            new.kill()
        } else {
            assert!(new.terminate().success())
        }
        assert!(callers.iter().all(|caller| caller.get("/").service() == "stable"), "{signal}");
        callers[0].to(db.port(5432)).wait_for("db");
        eventually("the old programs are attached", || connect_hook(&rig) == original);
        wait_for_entries(&old, "pods", pod_entries);
    }
}

#[test]
fn after_a_kill_new_connections_take_plain_routing_at_once_until_a_restart() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let router = rig.start(&route_to("stable"));
    let during = Load::start(&callers, &Traffic::ALL, "/");
    during.wait_for_more(100);
    router.kill();
    let after = Load::start(&callers, &Traffic::ALL, "/");
    after.wait_for_more(100);
    assert_eq!(after.tally().answered_by("stable"), 0);
    let router = rig.router().start();
    assert!(callers.iter().all(|caller| caller.get("/").service() == "stable"));
    after.stop().assert_only(&["bypass", "stable"]);
    // The requests that the router had with it are lost, and none since.
    let lost = during.tally().failures;
    during.wait_for_more(100);
    assert_eq!(during.stop().failures, lost);
    assert!(number(&router, "/bypassed/no_listener") + number(&router, "/bypassed/no_router") >= 6);
}

/// Copies of a process's listening sockets, which stay open after it has died.
fn listeners_of(pid: u32) -> Vec<socket2::Socket> {
    let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let numbers = fs::read_dir(format!("/proc/{pid}/fd")).unwrap();
    let numbers = numbers.map(|entry| entry.unwrap().file_name().to_str().unwrap().parse().unwrap());
    let copies = numbers.filter_map(|number| pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok());
    copies.map(socket2::Socket::from).filter(|socket| socket.is_listener().unwrap_or(false)).collect()
}

#[test]
fn after_a_kill_no_connection_goes_to_a_proxy_that_is_slow_to_die() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let router = rig.start(&route_to("stable"));
    assert_eq!(callers[0].get("/").service(), "stable");
    let listeners = listeners_of(router.proxy_pid());
    assert!(listeners.iter().any(|it| it.local_addr().unwrap().as_socket().is_some_and(|it| it.port() >= 61_000)));

    router.kill();
    for caller in &callers {
        assert_eq!(caller.get("/").service(), "bypass");
    }
}

#[test]
fn connections_that_a_killed_router_never_accepted_are_forgotten() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let old = rig.start(&route_to("stable"));
    let new = rig.router().start();
    freeze(&new);
    let _queued: Vec<_> = callers.iter().map(|caller| caller.dial().unwrap()).collect();
    assert_eq!(entries(&old, "flows"), 2);
    new.kill();
    wait_for_entries(&old, "flows", 0);
}

#[test]
fn an_app_that_takes_a_dead_routers_port_gets_none_of_its_connections() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let sockets = fs::read_to_string(format!("/proc/{}/net/tcp", pod.pid)).unwrap();
    let port = sockets.split("0100007F:").nth(1).and_then(|rest| u16::from_str_radix(&rest[..4], 16).ok()).unwrap();
    router.kill();

    let app = pod.socket().unwrap();
    app.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    app.listen(1).unwrap();
    app.set_nonblocking(true).unwrap();
    let mut connection = pod.connect();
    assert!(TcpListener::from(app).accept().is_err());
    assert_eq!(connection.get("/").service(), "bypass");
}

#[test]
fn a_hung_router_is_bypassed_and_takes_over_again_by_itself() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let router = rig.start(&route_to("stable"));
    let load = Load::start(&callers, &Traffic::ALL, "/");
    freeze(&router);
    // A lease that is not renewed is stale after this long, however slow the machine.
    std::thread::sleep(Duration::from_millis(3500));
    assert!(callers.iter().all(|caller| caller.get("/").service() == "bypass"));
    router.signal(Signal::SIGCONT);
    callers.iter().for_each(|caller| caller.wait_for("stable"));
    load.wait_for("stable");
    load.stop().assert_only(&["stable", "bypass"]);
    assert!(number(&router, "/bypassed/no_router") >= 2);
    router.wait_for_log("the lease had ended");
}

#[test]
fn pods_keep_their_routes_while_the_datapath_thread_waits_until_it_counts_as_stuck() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let caller = rig.pod();
    let router = rig.start(&route_to("stable"));
    let thread = FrozenThread::new(&rig, router.pid, "datapath");

    std::thread::sleep(Duration::from_secs(20));
    let early = (caller.get("/"), router.admin().get("/livez").status);
    std::thread::sleep(Duration::from_secs(44));
    let late = (caller.get("/"), router.admin().get("/livez").status);
    thread.thaw();
    assert_eq!([&early, &late].map(|(reply, live)| (reply.service(), *live)), [("stable", 200), ("bypass", 503)]);
    caller.wait_for("stable");
}

#[test]
fn the_older_router_serves_and_follows_the_config_while_the_newer_hangs() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let old = rig.start(&route_to("stable"));
    let new = rig.router().start();
    freeze(&new);
    eventually("one lease is left", || number(&old, "/routers") == 1);
    assert!(callers.iter().all(|caller| caller.get("/").service() == "stable"));
    let db = sticky_service(&rig, "db", 1);
    rig.write(&route_to("stable"));
    callers[0].to(db.port(5432)).wait_for("db");

    new.signal(Signal::SIGCONT);
    eventually("both leases are fresh", || number(&old, "/routers") == 2);
    old.terminate();
    assert!(callers.iter().all(|caller| caller.get("/").service() == "stable"));
    callers[0].to(db.port(5432)).wait_for("db");
}

#[test]
fn a_router_that_is_stopped_in_good_order_fails_no_request() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let callers = callers(&rig);
    let router = rig.start(&route_to("stable"));
    let load = Load::start(&callers, &Traffic::ALL, "/");
    load.wait_for_more(100);
    assert!(router.terminate().success());
    load.wait_for("bypass");
    load.stop().assert_only(&["stable", "bypass"]);
}

/// The rival is a second Nodeway with maps of its own, whose hook rewrites `web` to a pod, as Cilium's would.
#[test]
fn routes_apply_under_a_connect_time_balancer_on_a_parent_cgroup() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.web.add_backend();
    let callers = callers(&rig);
    rig.web.patch(json!({"spec": {"sessionAffinity": "ClientIP"}}));
    rig.write("");
    let rivals_config = rig.dir().join("rival.yaml");
    let config = fs::read_to_string(rig.config_dir().join("cluster.yaml")).unwrap();
    let documents: Vec<_> = config.split("---\n").filter(|document| !document.contains("\"Gateway\"")).collect();
    fs::write(&rivals_config, documents.join("---\n")).unwrap();
    rig.web.patch(Value::Null);
    let rival = || {
        let launch = rig.router().flag("--config", &rivals_config).flag("--bpffs", rig.bpffs().join("rival"));
        launch.flag("--cgroup", rig.cgroup().parent().unwrap()).start()
    };

    // Whichever attached first.
    let router = rig.start(&route_to("stable"));
    let first_rival = rival();
    let check = || {
        let load = Load::start(&callers, &Traffic::ALL, "/");
        load.wait_for_more(100);
        load.stop().assert_only(&["stable"]);
        for caller in &callers {
            assert_eq!(caller.dial().unwrap().peer_addr().unwrap(), caller.target());
            assert_eq!(caller.port(5432).get("/").service(), "web");
        }
    };
    check();
    router.terminate();
    assert_eq!(callers[0].get("/").service(), "web");
    run(rig.command(nodeway_binary()).arg("cleanup").arg("--bpffs").arg(rig.bpffs()));
    rig.router().start();
    check();
    assert_eq!(number(&first_rival, "/redirected/proxied"), 0);
}
