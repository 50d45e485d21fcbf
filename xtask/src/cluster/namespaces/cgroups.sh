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

# The node's own programs get one cgroup, as in systemd's system.slice. Otherwise each of their threads would get as much
# CPU as half of all pods. A v2 cgroup must also be empty before it can hand controllers down.
move_to_system() {
    local pids pid
    make_group "$1/system"
    # Four times the usual share, so that pods start quickly beside busy ones.
    [ ! -e "$1/system/cpu.shares" ] || echo 4096 >"$1/system/cpu.shares"
    mapfile -t pids <"$1/cgroup.procs"
    for pid in "${pids[@]}"; do echo "$pid" >"$1/system/cgroup.procs"; done
}

# Within a node's cgroup namespace, a new mount shows the node's cgroup as the root.
mount_groups() {
    local controllers folder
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
        for folder in "$root"/*; do move_to_system "$folder"; done
    else
        mount -t cgroup2 cgroup2 "$root"
        move_to_system "$root"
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
