#!/bin/bash
# The cluster's first process: the network, the control plane, and the nodes. The network has no route out.
#
#   10.77.0.1     the control plane, and whatever is run "outside" the nodes
#   10.77.0.1N    node N, with pods in 10.244.N.0/24
#   10.96.0.0/17  ClusterIPs
#   10.78.0.0/16  LoadBalancer addresses, which enter at node 1
#
# With dual stack, fd00:77::1, fd00:77::1N, fd00:244:N::/64 and fd00:96::/112 are the same in IPv6, and come first.
set -euo pipefail
declare dual_stack
# shellcheck source=/dev/null
. ./network.sh
# The lock stays with our parent, which ends when we do.
exec 9>&-
export KUBECONFIG=$PWD/kubeconfig KUBECACHEDIR=$PWD/kubectl-cache

# Until /proc is mounted anew, it tells our number as the host knows it.
read -r pid _ </proc/self/stat
echo "$pid" >pid
mount -t proc proc /proc

sysctl -qw net.ipv4.ip_forward=0
ip -batch - <<END
link set lo up
link add nodes type bridge
address add 10.77.0.1/24 dev nodes
link set nodes up
route add 10.244.1.0/24 via 10.77.0.11
route add 10.244.2.0/24 via 10.77.0.12
route add 10.78.0.0/16 via 10.77.0.11
END
address=10.77.0.1 services=10.96.0.0/17
if $dual_stack; then
    address=fd00:77::1 services=fd00:96::/112,$services
    ip -batch - <<END
address add fd00:77::1/64 dev nodes nodad
route add fd00:244:1::/64 via fd00:77::11
route add fd00:244:2::/64 via fd00:77::12
END
fi

api_server() {
    while true; do
        kube-apiserver --advertise-address "$address" --etcd-servers http://127.0.0.1:2379 \
            --service-cluster-ip-range "$services" --kubelet-preferred-address-types InternalIP \
            --tls-cert-file api.crt --tls-private-key-file api.key --token-auth-file tokens.csv \
            --authorization-mode RBAC --enable-admission-plugins OwnerReferencesPermissionEnforcement \
            --admission-control-config-file admission.yaml --audit-policy-file audit.yaml --audit-log-path logs/audit \
            --allow-privileged --service-account-issuer https://kubernetes.default.svc \
            --service-account-key-file accounts.key --service-account-signing-key-file accounts.key &
        echo $! >api-server.pid
        wait $! || sleep 1
    done
}

node() {
    bash cgroups.sh join "n$1" "$BASHPID"
    # The PID namespace comes last: setting up the cgroups moves a process that cannot be seen from within it.
    exec unshare --net --mount --uts --ipc --cgroup \
        bash -c "mount -t sysfs sysfs /sys && bash cgroups.sh mount && exec unshare --pid --fork bash node.sh $1"
}

etcd --data-dir etcd --unsafe-no-fsync --listen-client-urls http://127.0.0.1:2379 \
    --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380 &>logs/etcd &
api_server &>logs/kube-apiserver &
until kubectl get --raw /readyz &>/dev/null; do sleep 1; done

alone=(--kubeconfig kubeconfig --leader-elect=false --secure-port 0)
kube-controller-manager "${alone[@]}" --root-ca-file ca.crt --service-account-private-key-file accounts.key \
    --node-monitor-grace-period 5m &>logs/kube-controller-manager &
kube-scheduler "${alone[@]}" &>logs/kube-scheduler &
bash load-balancer.sh &>logs/load-balancer &
for number in 1 2; do node "$number" &>"logs/n$number" & done

# A task that starts a cluster for its own use holds this lock, and so takes the cluster along if it is killed.
if [ -e owner.lock ]; then flock owner.lock true; else wait; fi
