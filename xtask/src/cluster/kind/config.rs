//! kind's configuration file.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

/// Each one's section in kubeadm's configuration, and its Lease.
const ELECTED: [(&str, &str); 2] = [("controllerManager", "kube-controller-manager"), ("scheduler", "kube-scheduler")];

/// For kind's own node image.
pub fn online() -> Value {
    config(cluster_patch())
}

/// For a node image that has neither kind's network plugin nor the whole of CoreDNS.
pub fn offline(image: &str) -> Value {
    let mut patch = cluster_patch();
    patch["dns"] = json!({"disabled": true});
    let mut config = config(patch);
    // The enforcer of NetworkPolicies expects the local cluster's range.
    config["networking"] = json!({"disableDefaultCNI": true, "serviceSubnet": "10.96.0.0/17"});
    config["nodes"][0]["image"] = image.into();
    config["nodes"][1]["image"] = image.into();
    config
}

/// The tests keep the CPUs busy and stop the API server. A leader would then lose its Lease and exit, and a node would
/// count as lost.
fn cluster_patch() -> Value {
    let mut patch = json!({"kind": "ClusterConfiguration"});
    for (section, _) in ELECTED {
        patch[section]["extraArgs"]["leader-elect"] = "false".into();
    }
    patch["controllerManager"]["extraArgs"]["node-monitor-grace-period"] = "5m".into();
    patch
}

fn config(cluster_patch: Value) -> Value {
    // The kubelet refuses a machine that has cgroup v1 beside v2, unless it is told not to.
    let kubelet_patch = json!({"kind": "KubeletConfiguration", "failCgroupV1": false});
    json!({
        "apiVersion": "kind.x-k8s.io/v1alpha4",
        "kind": "Cluster",
        "nodes": [{"role": "control-plane"}, {"role": "worker"}],
        "kubeadmConfigPatches": [cluster_patch.to_string(), kubelet_patch.to_string()],
    })
}

/// Checks the Leases of `kube-system` in a cluster that has run a pod, since kind ignores a patch that fits nothing.
pub fn check_leases(names: &str) -> Result<()> {
    for (_, lease) in ELECTED {
        ensure!(!names.contains(&format!("/{lease}")), "{lease} holds a Lease, and would exit when it loses it");
    }
    Ok(())
}

#[test]
fn the_scheduler_and_the_controller_manager_have_no_lease_to_lose() {
    for config in [online(), offline("node")] {
        let patch: Value = serde_json::from_str(config["kubeadmConfigPatches"][0].as_str().unwrap()).unwrap();
        assert_eq!(patch["kind"], "ClusterConfiguration");
        assert_eq!(patch["scheduler"]["extraArgs"]["leader-elect"], "false");
        assert_eq!(patch["controllerManager"]["extraArgs"]["leader-elect"], "false");
    }
    let api_server = "lease.coordination.k8s.io/apiserver-c7uylvfx";
    assert!(check_leases(api_server).is_ok());
    assert!(check_leases(&format!("{api_server}\nlease.coordination.k8s.io/kube-scheduler")).is_err());
}
