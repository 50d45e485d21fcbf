#!/bin/bash
# The first process of a node, in namespaces of its own. usage: node.sh NUMBER
set -euo pipefail
number=$1 name=n$1 other=$((3 - $1))
mkdir -p "$name"/{lib,log}
declare dual_stack proxy_mode
# shellcheck source=/dev/null
. ./network.sh

# /proc is still the control plane's, so process 1 there has the network to plug into.
read -r pid _ </proc/self/stat
echo "$pid" >"$name/pid"
exec 8</proc/1/ns/net
mount -t proc proc /proc
ip link add eth0 type veth peer name "$name" netns /proc/self/fd/8
nsenter --net=/proc/self/fd/8 ip link set "$name" master nodes up
exec 8<&-
ip -batch - <<END
link set lo up
address add 10.77.0.1$number/24 dev eth0
link set eth0 up
route add 10.244.$other.0/24 via 10.77.0.1$other
route add default via 10.77.0.1
END
# A SYN can reach a new LoadBalancer address before kube-proxy has its rule. If it were forwarded, conntrack would keep its
# repeats from that rule too, and the connection would hang.
ip rule add iif eth0 to 10.78.0.0/16 blackhole
sysctl -qw net.ipv4.ip_forward=1 "kernel.hostname=$name"
addresses=10.77.0.1$number pods=10.244.0.0/16
ranges="[{\"subnet\": \"10.244.$number.0/24\"}]" routes='{"dst": "0.0.0.0/0"}'
if $dual_stack; then
    sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
    ip -batch - <<END
address add fd00:77::1$number/64 dev eth0 nodad
route add fd00:244:$other::/64 via fd00:77::1$other
route add default via fd00:77::1
END
    addresses=fd00:77::1$number,$addresses pods=fd00:244::/32,$pods
    ranges+=", [{\"subnet\": \"fd00:244:$number::/64\"}]" routes+=', {"dst": "::/0"}'
fi

# Node 2 goes without, as nodes that do not run systemd may.
if [ "$number" = 1 ]; then mount -t bpf bpf /sys/fs/bpf; fi
mount -t tmpfs tmpfs /run
mount --bind "$name/log" /var/log
mount --bind "$name/lib" /var/lib
bash settings.sh
mount --make-rshared /

mkdir /run/cni
cat >/run/cni/pods.conflist <<END
{
  "cniVersion": "1.0.0",
  "name": "pods",
  "plugins": [{
    "type": "ptp",
    "ipam": {"type": "host-local", "ranges": [$ranges], "routes": [$routes]}
  }]
}
END

containerd --config containerd.toml &>"logs/$name-containerd" &
until ctr version &>/dev/null; do sleep 0.2; done
ctr --namespace k8s.io images import shell.tar
kubelet --kubeconfig kubeconfig --config kubelet.yaml --node-ip "$addresses" &>"logs/$name-kubelet" &
# The zeros leave the machine's conntrack limit and the OOM score alone.
kube-proxy --kubeconfig kubeconfig --proxy-mode "$proxy_mode" --cluster-cidr "$pods" \
    --conntrack-max-per-core 0 --oom-score-adj 0 &>"logs/$name-kube-proxy" &
wait
