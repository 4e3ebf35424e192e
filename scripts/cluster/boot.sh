# shellcheck shell=bash
# Shared by the control plane and the nodes. Each runs as PID 1 of its own namespaces, with NAME,
# STATE (the cluster's folder) and TOOLS set by machine.js. Each creates the file "booted" in its
# own folder, and then waits, which also reaps orphans.

# Gives the machine a /run of its own, with the folders that it needs from outside, and makes the
# root file system read-only. Later mounts may then hide the originals.
mount_root() {
  local run=$STATE/$NAME/run
  mkdir -p "$run" "$STATE/$NAME/log"
  mount -t tmpfs -o mode=755 run "$run"
  mount --mkdir --bind "$STATE" "$run/cluster"
  mount --mkdir --bind "$STATE/$NAME" "$run/self"
  mount --mkdir --bind "$TOOLS" "$run/tools"
  mount --mkdir --bind "$(dirname "$0")" "$run/config"
  mount --no-mtab --move "$run" /run
  mount --bind /run/self/log /var/log
  mount -o remount,bind,ro /
  mkdir /run/tmp
  export PATH=/run/tools:$PATH HOME=/run/tmp TMPDIR=/run/tmp
  cd /

  # Only the sysctls under net are namespaced. The others would change the host.
  mount -t proc proc /proc
  mount --bind /proc/sys/net /proc/sys/net
  mount --rbind /proc/sys /proc/sys
  mount -o remount,bind,ro /proc/sys
  mount -t sysfs -o ro sysfs /sys
}

# Keeps a program running, with its output in /var/log.
supervise() {
  while true; do
    "$@" || true
    sleep 1
  done >>"/var/log/$1.log" 2>&1 &
}
