#!/bin/bash
# Keeps the programs of this mount namespace from changing the machine's kernel settings. /run must be a tmpfs.
set -euo pipefail

# Only the settings under net belong to a namespace, so only they stay writable.
mount --bind /proc/sys /proc/sys
mount --bind /proc/sys/net /proc/sys/net
mount -o remount,bind,ro /proc/sys

# kubelet and Docker insist on these values. They get plain files that say what they want.
mkdir -p /run/settings
while read -r setting value; do
    echo "$value" >"/run/settings/${setting##*/}"
    mount --bind "/run/settings/${setting##*/}" "/proc/sys/$setting"
done <<END
kernel/keys/root_maxbytes 25000000
kernel/keys/root_maxkeys 1000000
kernel/panic 10
kernel/panic_on_oops 1
vm/overcommit_memory 1
vm/panic_on_oom 0
END
