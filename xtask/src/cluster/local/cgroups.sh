#!/bin/bash
# The nodes' cgroups, on a host with cgroup v2 alone or beside v1. What is made is listed in ./cgroups.
# usage: cgroups.sh make NAME NODE... | join NODE PID | mount | remove
set -euo pipefail
root=/sys/fs/cgroup

is_hybrid() { grep -qv '^0::' /proc/self/cgroup; }

# The folder of the hierarchy that has these controllers.
hierarchy() {
    local name=${1#name=}
    echo "$root/${name:-unified}"
}

# Lets the children of a v2 cgroup use what kubelet needs.
delegate() {
    echo "+cpu +cpuset +memory +pids" >"$1/cgroup.subtree_control"
}

make_group() {
    mkdir -p "$1"
    # A new v1 cpuset has no CPU and no memory, and so takes no process.
    if is_hybrid && [ -e "$1/cpuset.cpus" ]; then
        cat "$1/../cpuset.cpus" >"$1/cpuset.cpus"
        cat "$1/../cpuset.mems" >"$1/cpuset.mems"
    fi
}

make_groups() {
    local name=$1 controllers own top node
    shift
    if is_hybrid; then
        # Below the caller's own cgroups, so that its limits hold for the cluster too.
        while IFS=: read -r _ controllers own; do
            echo "$(hierarchy "$controllers")${own%/}/$name"
        done </proc/self/cgroup >cgroups
    else
        # Only the root may both hold processes and hand controllers down, so the caller's own will not do.
        delegate "$root"
        echo "$root/$name" >cgroups
    fi
    while read -r top; do
        make_group "$top"
        is_hybrid || delegate "$top"
        for node; do make_group "$top/$node"; done
    done <cgroups
}

join_groups() {
    local top
    while read -r top; do echo "$2" >"$top/$1/cgroup.procs"; done <cgroups
}

# Within a node's cgroup namespace, a new mount shows the node's cgroup as the root.
mount_groups() {
    local controllers folder pids pid
    if is_hybrid; then
        mount -t tmpfs tmpfs "$root"
        while IFS=: read -r _ controllers _; do
            folder=$(hierarchy "$controllers")
            mkdir "$folder"
            case $controllers in
            "") mount -t cgroup2 cgroup2 "$folder" ;;
            name=*) mount -t cgroup -o "none,$controllers" cgroup "$folder" ;;
            *) mount -t cgroup -o "$controllers" cgroup "$folder" ;;
            esac
        done </proc/self/cgroup
    else
        mount -t cgroup2 cgroup2 "$root"
        # This root is not the real one, so it must be empty before it can hand controllers down.
        mkdir "$root/system"
        mapfile -t pids <"$root/cgroup.procs"
        for pid in "${pids[@]}"; do echo "$pid" >"$root/system/cgroup.procs"; done
        delegate "$root"
    fi
}

remove_groups() {
    local top tries
    [ -e cgroups ] || return 0
    while read -r top; do
        # A cgroup is busy until the kernel has finished with its last process.
        for ((tries = 0; tries < 150; tries++)); do
            if [ ! -d "$top" ] || find "$top" -depth -type d -delete 2>/dev/null; then continue 2; fi
            sleep 0.2
        done
        echo "cannot remove the cgroup $top" >&2
        return 1
    done <cgroups
}

case $1 in
make) make_groups "${@:2}" ;;
join) join_groups "${@:2}" ;;
mount) mount_groups ;;
remove) remove_groups ;;
*) exit 2 ;;
esac
