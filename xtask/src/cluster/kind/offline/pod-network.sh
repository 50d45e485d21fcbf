#!/bin/bash
# Runs on a node, in place of kindnet: it gives the node's pods their range, and routes to those of the other nodes.
# It fails until each node has a range. usage: pod-network.sh KUBECONFIG
set -euo pipefail
columns='{.metadata.name} {.status.addresses[?(@.type=="InternalIP")].address} {.spec.podCIDR}{"\n"}'
nodes=$(kubectl --kubeconfig "$1" get nodes --output "jsonpath={range .items[*]}$columns{end}")
[ "$(wc --words <<<"$nodes")" = 6 ] || { echo "the nodes are: $nodes" && exit 1; }

while read -r name address pods; do
    if [ "$name" = "$HOSTNAME" ]; then
        # Written in place: containerd does not notice a file that is moved there.
        cat >/etc/cni/net.d/pods.conflist <<END
{
  "cniVersion": "1.0.0",
  "name": "pods",
  "plugins": [{
    "type": "ptp",
    "ipam": {"type": "host-local", "ranges": [[{"subnet": "$pods"}]], "routes": [{"dst": "0.0.0.0/0"}]}
  }]
}
END
    else
        ip route replace "$pods" via "$address"
    fi
done <<<"$nodes"
