#!/bin/sh
# Puts containerd and a static BusyBox in build/tools, from Debian's or Ubuntu's packages.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p build/tools

command -v apt-get >/dev/null || {
  echo "Put containerd, containerd-shim-runc-v2, ctr and a static busybox in build/tools." >&2
  exit 1
}

echo "Downloading containerd and BusyBox"
scripts/unpack-package.sh busybox-static "$work/busybox"
scripts/unpack-package.sh containerd "$work/containerd"
install "$(find "$work/busybox" -type f -path '*/bin/busybox')" build/tools
for program in ctr containerd-shim-runc-v2 containerd; do
  install "$work/containerd/usr/bin/$program" build/tools
done
