#!/bin/bash
# The engine's first process. Its network has only the bridges that Docker makes.
set -euo pipefail
# The lock stays with our parent, which ends when we do.
exec 9>&-

# Until /proc is mounted anew, it tells our number as the host knows it.
read -r pid _ </proc/self/stat
echo "$pid" >pid
mount -t proc proc /proc
ip link set lo up

(
    bash cgroups.sh join engine "$BASHPID"
    exec unshare --mount --uts --ipc --cgroup bash dockerd.sh
) &>logs/dockerd &

# A task that starts the engine for its own use holds this lock, and so takes the engine along if it is killed.
if [ -e owner.lock ]; then flock owner.lock true & fi
wait -n
