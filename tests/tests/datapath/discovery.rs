//! Finding pods, saying why one is not enrolled, and letting go of them.

use nodeway_tests::{Load, PodSpec, Traffic, route_to};

use super::*;

const UID: &str = "7d1f6c1e-52a0-4b7c-9c55-0e6f3a1b2c4d";

fn patched(patch: Value) -> PodSpec {
    PodSpec { patch, ..PodSpec::default() }
}

/// The Pod `early`, as the API server has it before the kubelet reports anything.
fn early_pod(status: Value) -> String {
    documents([json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "early", "uid": UID},
        "spec": {"nodeName": "node-a", "containers": [{"name": "app", "image": "app"}]}, "status": status,
    })])
}

/// A sandbox for [`early_pod`]. The rig's own manifest for it is some other node's.
fn early_sandbox(rig: &Rig, cgroup: fn(&str) -> String) -> Pod {
    rig.pod_with(PodSpec { cgroup: Some(cgroup), ..patched(json!({"spec": {"nodeName": "node-b"}})) })
}

#[test]
fn pods_are_found_under_either_cgroup_driver() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let layouts: [fn(&str) -> String; 3] = [
        |uid| format!("pod{uid}/0123abcd"),
        |uid| format!("burstable/pod{uid}/0123abcd"),
        |uid| {
            format!(
                "kubepods-besteffort.slice/kubepods-besteffort-pod{}.slice/cri-containerd-01.scope",
                uid.replace('-', "_")
            )
        },
    ];
    let pods = layouts.map(|layout| rig.pod_with(PodSpec { cgroup: Some(layout), ..PodSpec::default() }));
    rig.start(&route_to("stable"));
    for pod in pods {
        assert_eq!(pod.get("/").service(), "stable", "{}", pod.cgroup.display());
    }
}

#[test]
fn a_pod_that_is_not_enrolled_takes_plain_routing_and_the_report_says_why() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let unplugged = rig.pod();
    shell(&unplugged, "ip address flush dev lo");
    let cases = [
        (rig.pod_with(patched(json!({"metadata": {"labels": {"nodeway.dev/intercept": "false"}}}))), "PodOptedOut"),
        (rig.pod_with(patched(json!({"spec": {"hostNetwork": true}}))), "HostNetwork"),
        (rig.pod_with(patched(json!({"metadata": {"uid": null}}))), "NoUid"),
        (rig.pod_with(patched(json!({"metadata": {"uid": UID}}))), "NoCgroup"),
        (
            rig.pod_with(patched(json!({"status": {"podIP": "10.244.9.9", "podIPs": [{"ip": "10.244.9.9"}]}}))),
            "AddressNotFound",
        ),
        (unplugged.clone(), "LoopbackDown"),
    ];
    let router = rig.start(&route_to("stable"));
    for (pod, reason) in &cases {
        assert_eq!((pod.get("/").service(), enrolment_state(&router, &pod.name).as_str()), ("bypass", *reason));
    }
    assert_eq!((number(&router, "/bypassed/excluded"), number(&router, "/bypassed/not_enrolled")), (1, 5));

    shell(&unplugged, "ip address add 127.0.0.1/8 dev lo");
    unplugged.wait_for("stable");
}

#[test]
fn a_process_in_the_nodes_namespace_never_enrols_it() {
    let rig = Rig::new();
    rig.write(&early_pod(json!({})));
    let cgroup = rig.cgroup().join(format!("pod{UID}"));
    std::fs::create_dir(&cgroup).unwrap();
    let router = rig.router().datapath(true).start();
    assert_eq!(enrolment_state(&router, "early"), "NoProcess");
    let script = format!("echo 0 > {}/cgroup.procs; exec sleep 60", cgroup.display());
    let mut process = rig.command("sh").args(["-ec", &script]).spawn().unwrap();
    wait_for_enrolment_state(&router, "early", "NodeNamespace");
    process.kill().unwrap();
    process.wait().unwrap();
}

#[test]
fn a_new_pod_is_enrolled_before_its_address_is_reported_and_stays_so() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.write(&(route_to("stable") + &early_pod(json!({"phase": "Pending"}))));
    let router = rig.router().datapath(true).start();
    let pod = early_sandbox(&rig, |_| format!("burstable/pod{UID}/pause"));
    wait_for_enrolment_state(&router, "early", "Enrolled");

    let load = Load::start(&[(*pod).clone()], &Traffic::ALL, "/");
    rig.apply(&(route_to("stable") + &early_pod(json!({"phase": "Running", "podIP": pod.ip}))));
    load.wait_for_more(300);
    let tally = load.stop();
    tally.assert_only(&["stable"]);
    assert_eq!((tally.closed, number(&router, "/bypassed/not_enrolled")), (0, 0));
}

#[test]
fn a_pod_whose_sandbox_is_made_again_is_enrolled_again() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let first = early_sandbox(&rig, |_| format!("pod{UID}/first"));
    let router = rig.start(&(route_to("stable") + &early_pod(json!({}))));
    assert_eq!(first.get("/").service(), "stable");
    first.stop();
    wait_for_enrolment_state(&router, "early", "NoProcess");
    eventually("the first namespace has gone", || !first.namespace_exists());
    early_sandbox(&rig, |_| format!("pod{UID}/second")).wait_for("stable");
}

#[test]
fn opting_out_and_in_again_fails_no_request() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let config = |intercept: &str| {
        let metadata = json!({"name": "default", "labels": {"nodeway.dev/intercept": intercept}});
        route_to("stable") + &documents([json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})])
    };
    let router = rig.start(&config("true"));
    let load = Load::start(&[(*pod).clone()], &Traffic::ALL, "/");
    rig.write(&config("false"));
    wait_for_enrolment_state(&router, &pod.name, "NamespaceOptedOut");
    eventually("the lasting connections have been drained", || load.tally().closed >= 2);
    assert_eq!(pod.get("/").service(), "bypass");
    rig.write(&config("true"));
    load.wait_for("stable");
    load.stop().assert_only(&["stable", "bypass"]);
}

#[test]
fn the_privileges_and_the_view_of_a_daemonset_pod_are_enough() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    rig.write(&route_to("stable"));
    let confine = format!(
        "ip link set lo up; mount --bind {0} {0}; mount -o remount,bind,ro {0}
         exec setpriv --bounding-set=-all,+sys_admin,+sys_ptrace --inh-caps=-all \"$@\"",
        rig.cgroup().display()
    );
    let _router = rig.router().under(&["unshare", "--net", "--mount", "--cgroup", "sh", "-ec", &confine, "sh"]).spawn();
    pod.wait_for("stable");

    // The only process in this pod's cgroup is another user's.
    let late = rig.pod_with(patched(json!({"spec": {"nodeName": "node-b"}})));
    let cgroup = rig.cgroup().join(format!("pod{UID}"));
    std::fs::create_dir(&cgroup).unwrap();
    let mut app = late
        .command("setpriv")
        .args(["--reuid=65534", "--regid=65534", "--clear-groups", "sleep", "60"])
        .spawn()
        .unwrap();
    eventually("it runs", || std::fs::read_to_string(format!("/proc/{}/comm", app.id())).unwrap() == "sleep\n");
    std::fs::write(cgroup.join("cgroup.procs"), app.id().to_string()).unwrap();
    rig.write(&(route_to("stable") + &early_pod(json!({}))));
    late.wait_for("stable");
    app.kill().unwrap();
    app.wait().unwrap();
}

#[test]
fn a_thousand_pods_come_and_go_and_leave_nothing() {
    const AT_ONCE: usize = 50;
    const GROWTH_KIB: u64 = 2048;
    let rig = Rig::new();
    rig.service("stable", 2);
    let resident = rig.pod();
    let router = rig.start(&route_to("stable"));
    let pod_entries = entries(&router, "pods");
    let round = || {
        let pods: Vec<_> = (0..AT_ONCE).map(|_| rig.pod()).collect();
        rig.write(&route_to("stable"));
        pods.iter().for_each(|pod| pod.wait_for("stable"));
        pods.iter().for_each(Pod::stop);
        // A dead pod is let go of whether or not the config still has it.
        eventually("their namespaces have gone", || !pods.iter().any(Pod::namespace_exists));
    };
    let descriptors = router.descriptors();
    let load = Load::start(&[(*resident).clone()], &[Traffic::KeepAlive], "/");
    (0..4).for_each(|_| round());
    let memory = router.memory_kib();
    (4..1000 / AT_ONCE).for_each(|_| round());
    load.stop().assert_only(&["stable"]);

    rig.write(&route_to("stable"));
    eventually("only the resident is known", || report(&router)["pods"].as_array().is_some_and(|pods| pods.len() == 1));
    eventually("the descriptors are back", || router.descriptors() <= descriptors);
    assert_eq!((entries(&router, "pods"), entries(&router, "flows")), (pod_entries, 0));
    assert!(router.memory_kib() <= memory + GROWTH_KIB, "{memory} KiB grew to {}", router.memory_kib());
}
