#!/bin/bash
# Runs SCRIPT in the current folder until it ends, and holds ./running.lock meanwhile. Each GROUP is a cgroup for it.
# usage: boot.sh NAME SCRIPT GROUP...
set -euo pipefail
export PATH=$PWD/bin:$PATH:/usr/sbin:/sbin

exec 9>>running.lock
flock 9
trap 'bash cgroups.sh remove' EXIT
bash cgroups.sh make "$1" "${@:3}"
# No namespace has a name, and all processes descend from one first process: when that ends, nothing is left.
unshare --net --mount --pid --fork --kill-child bash "$2"
