//! `nodeway.dev/when-down: refuse`, and each way to end it.

use std::io::ErrorKind;

use nodeway_tests::{Client, Process, Signal, nodeway_binary, route_on, route_to, run};

use super::*;

fn is_refused(client: &Client) -> bool {
    client.dial().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

fn refusing() -> (Rig, Pod) {
    let rig = Rig::new();
    rig.service("stable", 1);
    annotate(&rig, "when-down", "refuse");
    let pod = rig.pod();
    rig.write(&route_to("stable"));
    (rig, pod)
}

#[test]
fn after_a_crash_only_routed_ports_of_pods_that_did_not_opt_out_are_refused() {
    let (rig, pod) = refusing();
    let (shop, outside, other) = (rig.pod_in("shop"), opted_out(&rig), rig.service("other", 1));
    other.patch(json!({"metadata": {"annotations": {"nodeway.dev/when-down": "refuse"}}}));
    let consumer = "[{group: '', kind: Service, name: other, namespace: default, port: 80}]";
    rig.start(&(route_to("stable") + &route_on("shop/other", consumer, "- {}"))).kill();
    let unknown = rig.pod();
    // Before and after the lease ends.
    for pause in [0, 4] {
        std::thread::sleep(std::time::Duration::from_secs(pause));
        let families = [rig.web.port(80), rig.web.port6(80), rig.web.mapped(80)].map(|address| pod.to(address));
        for client in families.iter().chain([&shop.to(other.port(80)), &unknown]) {
            assert!(is_refused(client), "{client}");
        }
        for client in [&pod.port(5432), &pod.to(other.port(80)), &outside] {
            assert_eq!(client.get("/").service(), "bypass", "{client}");
        }
    }
    let router = rig.router().spawn();
    eventually("the pod is routed", || pod.try_send("/").map(|it| assert_eq!(it.service(), "stable")).is_ok());
    router.wait_ready();
    assert!(router.metric("nodeway_hook_refused_total", &[]) >= 10.0);
    assert_eq!(outside.get("/").service(), "bypass");
}

#[test]
fn no_connection_bypasses_a_router_that_hangs_or_has_stopped() {
    let (rig, pod) = refusing();
    let router = rig.router().start();
    for signal in [Router::signal_agent, Router::signal_proxy] {
        signal(&router, Signal::SIGSTOP);
        eventually("connections are refused", || is_refused(&pod));
        signal(&router, Signal::SIGCONT);
        pod.wait_for("stable");
    }
    router.terminate();
    assert!(is_refused(&pod));
    assert_eq!(rig.web.bypass.connections(), 0);
}

#[test]
fn a_port_with_a_backend_tls_policy_is_refused_for_as_long_as_it_has_one() {
    let rig = Rig::new();
    let pod = rig.pod();
    let routes = route_on("web", "[{group: '', kind: Service, name: web}]", "- backendRefs: [{name: web, port: 80}]");
    let policy = "---\n{apiVersion: gateway.networking.k8s.io/v1, kind: BackendTLSPolicy, metadata: {name: web}, spec: {\
        targetRefs: [{group: '', kind: Service, name: web, sectionName: http}], \
        validation: {hostname: web.test, wellKnownCACertificates: System}}}\n";
    let router = rig.start(&routes);
    rig.apply(&(routes.clone() + policy));
    router.terminate();
    assert!(is_refused(&pod));
    assert_eq!(rig.web.bypass.connections(), 0);
    assert!(!is_refused(&pod.port(81)), "the policy names only one port");

    let router = rig.router().start();
    rig.apply(&routes);
    router.terminate();
    assert_eq!(pod.get("/").service(), "bypass");
}

#[test]
fn a_socket_that_can_never_be_routed_is_refused() {
    let (rig, pod) = refusing();
    rig.router().start();
    let socket = pod.socket().unwrap();
    socket.bind_device(Some(b"eth0")).unwrap();
    assert_eq!(socket.connect(&pod.target().into()).unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn removing_the_annotation_ends_it_with_the_next_router_that_loads_the_configuration() {
    let (rig, pod) = refusing();
    rig.router().start().kill();
    rig.web.patch(json!({}));
    rig.start(&route_to("stable")).kill();
    assert_eq!(pod.get("/").service(), "bypass");
}

#[test]
fn each_kind_of_cleanup_ends_it() {
    let (rig, pod) = refusing();
    let cleanup = || {
        let mut command = rig.command(nodeway_binary());
        command.arg("cleanup").arg("--bpffs").arg(rig.bpffs());
        command
    };
    rig.router().start().kill();
    run(&mut cleanup());
    assert_eq!(pod.get("/").service(), "bypass");

    // As the chart's second container does it, beside a router that runs and then beside none.
    let start = || {
        let mut waiting = Process(cleanup().arg("--on-sigterm").stdout(std::process::Stdio::piped()).spawn().unwrap());
        let mut output = std::io::BufRead::lines(std::io::BufReader::new(waiting.0.stdout.take().unwrap()));
        assert!(output.next().unwrap().unwrap().starts_with("waiting"));
        (waiting, output)
    };
    let stop = |(mut waiting, _output): (Process, _)| {
        assert!(rig.bpffs().join("nodeway").exists());
        run(rig.command("kill").arg(waiting.0.id().to_string()));
        assert!(waiting.0.wait().unwrap().success());
    };
    let router = rig.router().start();
    stop(start());
    assert_eq!(pod.get("/").service(), "stable");

    // An old router's pod ends while its successor is restarting.
    let successors = start();
    router.kill();
    stop(start());
    assert!(is_refused(&pod));
    stop(successors);
    eventually("the pod is not refused", || !is_refused(&pod));
}

#[test]
fn a_draining_router_refuses_nothing_that_a_successor_with_other_maps_serves() {
    let (rig, pod) = refusing();
    let old = rig.router().start();
    let mut tunnel = pod.connect();
    let upgrade = nodeway_tests::Request::get("/").headers(&["Connection: upgrade", "Upgrade: websocket"]);
    assert_eq!(tunnel.send(upgrade).status, 101);
    // As on a node that has no BPF file system, where each router mounts its own.
    let own = rig.dir().join("own-bpffs");
    let mount = format!("mkdir {0}; mount -t bpf bpf {0}; exec \"$@\"", own.display());
    let new = rig.router().flag("--bpffs", &own).under(&["unshare", "--mount", "sh", "-ec", &mount, "sh"]).start();
    old.signal_agent(Signal::SIGTERM);
    old.wait_for_log("another router has taken over");
    eventually("the new router gets the connections", || {
        assert_eq!(pod.get("/").service(), "stable");
        new.metric("nodeway_hook_redirected_total", &[]) > 0.0
    });
    assert_eq!(old.exit_status(), None);
}
