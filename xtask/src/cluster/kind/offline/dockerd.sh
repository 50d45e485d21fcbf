#!/bin/bash
# Becomes dockerd, with ./system as its root. Of the machine's files it sees only ./data and ./socket.
set -euo pipefail

# What is written to the root is lost at the end.
mkdir changes root socket
mount -t tmpfs -o mode=755 tmpfs changes
mkdir changes/{upper,work}
mount -t overlay -o lowerdir=system,upperdir=changes/upper,workdir=changes/work overlay root
mkdir -p root/{machine,socket,var/lib/docker}
mount --bind data root/var/lib/docker
mount --bind socket root/socket
mount -t tmpfs tmpfs root/run
mount -t proc proc root/proc
cp settings.sh root/
echo "nameserver 127.0.0.1" >root/etc/resolv.conf

# In this cgroup namespace, new mounts show only the engine's own cgroups.
mount -t sysfs sysfs /sys
bash cgroups.sh mount
mount --rbind /sys root/sys
mount -o remount,bind,ro root/sys

# kind's nodes are privileged, and get a copy of each device that is here. kubelet needs a kmsg, and gets an empty one.
mount -t tmpfs -o mode=755 tmpfs root/dev
while read -r device major minor; do
    mknod --mode 666 "root/dev/$device" c "$major" "$minor"
done <<END
null 1 3
kmsg 1 3
zero 1 5
full 1 7
random 1 8
urandom 1 9
tty 5 0
ptmx 5 2
END
mkdir root/dev/{pts,shm}
mount -t devpts devpts root/dev/pts

cd root
pivot_root . machine
export PATH=/usr/sbin:/usr/bin
umount --lazy /machine
bash /settings.sh
mount --make-rshared /

# No namespace covers the clock, the kernel's modules and log, auditing or the hardware.
withheld=-audit_control,-mac_admin,-sys_boot,-sys_module,-sys_rawio,-sys_time,-syslog
# Nothing answers DNS at the bridge's address. Without that flag, containers would be given public servers.
exec setpriv --bounding-set "$withheld" env --ignore-environment "PATH=$PATH" \
    dockerd --host unix:///socket/docker --group root --bip 10.79.0.1/24 --dns 10.79.0.1
