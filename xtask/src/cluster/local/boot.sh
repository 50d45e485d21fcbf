#!/bin/bash
# Runs a cluster in the current folder until it ends, and holds ./running.lock meanwhile.
# usage: boot.sh NAME PROGRAMS_FOLDER
set -euo pipefail
export PATH=$2:$PATH:/usr/sbin:/sbin

exec 9>>running.lock
flock 9
trap 'bash cgroups.sh remove' EXIT
bash cgroups.sh make "nodeway-cluster-$1" n1 n2
# No namespace has a name, and all processes descend from one first process: when that ends, nothing is left.
unshare --net --mount --pid --fork --kill-child bash control-plane.sh
