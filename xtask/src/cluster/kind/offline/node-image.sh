#!/bin/bash
# Makes a node image: kind's own entry point, units and settings, on Debian's systemd and containerd.
# usage: node-image.sh NAME LABEL SYSTEM PODS_ROOT PROGRAMS KIND_SOURCE
set -euo pipefail
name=$1 label=$2 system=$3 pods_root=$4 programs=$5 kind=$6
here=$(dirname "$(realpath "$0")") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
version=$("$programs/kubeadm" version --output short)
path='ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin'

# Writes the archive of the images that kubeadm's pods and containerd ask for.
save_pod_images() {
    local bin=$work/pods/usr/local/bin pause images image tool
    cp --archive "$pods_root" "$work/pods"
    mkdir -p "$bin"
    cp "$programs"/kube-{apiserver,controller-manager,proxy,scheduler} "$bin"
    for tool in {iptables,ip6tables}{,-restore,-save}; do
        ln -s /usr/sbin/xtables-nft-multi "$bin/$tool"
    done
    # kubeadm writes the flags of a newer etcd than Debian's. The data is thrown away, so it need not reach the disk.
    install /dev/stdin "$bin/etcd" <<'END'
#!/usr/bin/busybox sh
for flag; do
    shift
    case $flag in
    --feature-gates=*) ;;
    --watch-progress-*) set -- "$@" "--experimental-${flag#--}" ;;
    *) set -- "$@" "$flag" ;;
    esac
done
exec /usr/bin/etcd --unsafe-no-fsync "$@"
END
    tar --create --directory "$work/pods" . | docker import --change "$path" - pods
    mapfile -t images < <("$programs/kubeadm" config images list --kubernetes-version "$version" | grep -E '/(kube-|etcd)')
    for image in "${images[@]}"; do docker tag pods "$image"; done

    pause=$(sed -n 's/.*sandbox_image = "\(.*\)"/\1/p' "$kind/images/base/files/etc/containerd/config.toml")
    tar --create --directory "$pods_root/usr/bin" busybox |
        docker import --change 'USER 65535:65535' --change 'ENTRYPOINT ["/busybox", "sleep", "2000000000"]' - "$pause"
    docker save "${images[@]}" "$pause" >"$1"
    docker image rm pods "${images[@]}" "$pause"
}

cp --archive "$system" "$work/node"
cd "$work/node"
rm -rf usr/{bin,sbin,libexec}/docker* usr/share/{doc,locale,man}
cp -r --no-preserve=mode "$kind/images/base/files/." .
mkdir -p etc/{cni/net.d,kubernetes/manifests,systemd/journald.conf.d} opt/cni
chmod +x kind/bin/* usr/local/bin/*
cp "$programs"/{enforcer,kubeadm,kubectl,kubelet} usr/bin
cp "$here/pod-network.sh" "$here/../../namespaces/settings.sh" kind
ln -s /usr/bin/containerd usr/local/bin/containerd
ln -s /usr/lib/cni opt/cni/bin
echo "$version" >kind/version
save_pod_images kind/images.tar

# kind's build makes the file that base_runtime_spec names. Lowering an OOM score takes a capability that root may lack.
sed -i -e /base_runtime_spec/d -e '/restrict_oom_score_adj/s/false/true/' etc/containerd/config.toml
cat >etc/systemd/system/kubelet.service.d/12-images.conf <<END
[Unit]
After=containerd.service
[Service]
TimeoutStartSec=10min
ExecStartPre=/bin/sh -ec "[ -e /kind/images.tar ] || exit 0; ctr -n k8s.io images import /kind/images.tar; rm /kind/images.tar"
END
# Where cgroup v1 has a freezer, runc freezes each container as it starts, and on a busy CPU gives up half of the time.
mkdir etc/systemd/system/containerd.service.d
cat >etc/systemd/system/containerd.service.d/freezer.conf <<END
[Service]
ExecStartPre=-/usr/bin/umount --recursive /sys/fs/cgroup/freezer
END
printf '[Journal]\nReadKMsg=no\nAudit=\n' >etc/systemd/journald.conf.d/machine.conf

# Many of the units that Debian starts set up hardware or the kernel.
rm -r {etc,usr/lib}/systemd/system/*.wants
wanted=etc/systemd/system/multi-user.target.wants
mkdir "$wanted"
ln -s ../{containerd,kubelet,undo-mount-hacks}.service /usr/lib/systemd/system/{dbus,systemd-{journald,sysctl}}.service "$wanted"

# systemd takes cgroup v1 beside v2 only with this argument.
install /dev/stdin kind/start <<END
#!/bin/sh -e
bash /kind/settings.sh
exec /usr/local/bin/entrypoint /sbin/init SYSTEMD_CGROUP_ENABLE_LEGACY_FORCE=1
END
tar --create . | docker import --change "LABEL $label" --change "$path container=docker" \
    --change 'ENTRYPOINT ["/kind/start"]' - "$name"
