#!/usr/bin/env bash
# Boots node NUMBER. What it keeps under /etc, /opt, /var/lib and /var/log outlasts a reboot.
# LAN is the control plane's network namespace, and CGROUPS lists the node's cgroups, one a line.
set -euo pipefail
# shellcheck source=scripts/cluster/boot.sh
. "$(dirname "$0")/boot.sh"

# The cgroup namespace is made last, so that its root is the node's cgroup.
if [ $# -eq 0 ]; then
  while read -r cgroup; do echo $$ >"$cgroup/cgroup.procs"; done <<<"$CGROUPS"
  exec unshare --cgroup "$0" "$(stat --file-system --format=%T /sys/fs/cgroup)"
fi

connect() {
  # After a power-off the kernel removes the old link in the background.
  nsenter --net="$LAN" ip link delete "$NAME" 2>/dev/null || true
  ip link add uplink up address "02:00:00:00:00:0$NUMBER" type veth peer name "$NAME" netns "$LAN"
  nsenter --net="$LAN" ip link set "$NAME" master lan up
  ip link set lo up
  ip address add "10.0.0.$NUMBER/24" dev uplink
  ip route add default via 10.0.0.254
  for other in $(seq "$MAX_NODES"); do
    [ "$other" = "$NUMBER" ] || ip route add "10.244.$other.0/24" via "10.0.0.$other"
  done
  echo 1 >/proc/sys/net/ipv4/ip_forward
}

mount_disk() {
  mkdir -p /run/self/{etc,etc.work,cni/net.d,opt/cni/bin,lib}
  mount -t overlay -o lowerdir=/etc,upperdir=/run/self/etc,workdir=/run/self/etc.work etc /etc
  mount --mkdir --bind /run/self/cni /etc/cni
  mount --bind /run/self/opt /opt
  mount --bind /run/self/lib /var/lib
  mount -t tmpfs tmp /tmp
  # runc finds its libraries by their full path, which may lie under one of these.
  mount --mkdir --bind /run/tools "$TOOLS"
  runc --version >/dev/null
  echo "$NAME" | md5sum | cut -c -32 >/etc/machine-id
}

# The kubelet requires these sysctl values, and would otherwise set them on the host.
pretend_sysctl() {
  echo "$2" >"/run/${1//\//.}"
  mount --bind "/run/${1//\//.}" "/proc/sys/$1"
}

mount_cgroups_v2() {
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  # A cgroup that delegates controllers to its children may hold no process itself.
  mkdir /sys/fs/cgroup/system
  echo $$ >/sys/fs/cgroup/system/cgroup.procs
  sed -E 's/(^| )/&+/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
}

mount_cgroups_v1() {
  mount -t tmpfs cgroup /sys/fs/cgroup
  while IFS=: read -r _ controllers _; do
    case $controllers in
    '') ;;
    name=*) mount --mkdir -t cgroup -o "none,$controllers" cgroup "/sys/fs/cgroup/${controllers#name=}" ;;
    *) mount --mkdir -t cgroup -o "$controllers" cgroup "/sys/fs/cgroup/$controllers" ;;
    esac
    [[ $controllers == *,* ]] || continue
    for each in ${controllers//,/ }; do ln -s "$controllers" "/sys/fs/cgroup/$each"; done
  done </proc/self/cgroup
}

connect
mount_root
mount_disk
hostname "$NAME"
pretend_sysctl vm/overcommit_memory 1
pretend_sysctl vm/panic_on_oom 0
pretend_sysctl kernel/panic 10
pretend_sysctl kernel/panic_on_oops 1
pretend_sysctl kernel/keys/root_maxkeys 1000000
pretend_sysctl kernel/keys/root_maxbytes 25000000
pretend_sysctl kernel/random/boot_id "$(cat /proc/sys/kernel/random/uuid)"
if [ "$1" = cgroup2fs ]; then mount_cgroups_v2; else mount_cgroups_v1; fi
[ -e /run/self/no-bpffs ] || mount -t bpf bpf /sys/fs/bpf
mount --make-rshared /

supervise containerd --config=/run/config/containerd.toml
until [ -S /run/containerd/containerd.sock ]; do sleep 0.1; done
touch /run/self/booted
until [ -e /run/self/has-images ]; do sleep 0.1; done
supervise kube-proxy --config=/run/config/kube-proxy.yaml
supervise kubelet --config=/run/config/kubelet.yaml --kubeconfig="/run/cluster/pki/$NAME.kubeconfig" \
  --node-ip="10.0.0.$NUMBER" --register-with-taints="$(cat /run/self/taints)"
wait
