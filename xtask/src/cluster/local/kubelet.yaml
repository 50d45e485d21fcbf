apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
clusterDomain: cluster.local
clusterDNS: [10.96.0.10]
resolvConf: ""

# Only the cluster's own network can reach the kubelet.
authentication:
  anonymous: {enabled: true}
  webhook: {enabled: false}
authorization: {mode: AlwaysAllow}

# The machine is somebody's own: take it as it is, and change nothing on it.
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
protectKernelDefaults: true

# A full disk must not remove images, which could not be pulled again, or evict pods.
imageGCHighThresholdPercent: 100
evictionHard: {imagefs.available: 0%, nodefs.available: 0%, nodefs.inodesFree: 0%}
