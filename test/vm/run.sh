#!/bin/sh
# Runs test files under QEMU on Debian's 6.12 kernel. It needs no KVM.
#
# usage: [SAMPLE=1] run.sh [FILE...]
set -eu
cd "$(dirname "$0")/../.."
vm=$PWD/build/vm
# The sample has what only a guest can test, each program under that kernel's verifier and on
# packets, and real sockets through tc, XDP and netfilter. It starts few agents, which is what is
# slow here.
if [ $# -eq 0 ] && [ "${SAMPLE:-}" = 1 ]; then
  for name in kernel/services kernel/differential kernel/sockets-xdp vm/ipvs vm/sctp kernel/verifier \
    kernel/addon kernel/flows kernel/monitor kernel/pod-packets kernel/uplink-packets kernel/takeover \
    kernel/names; do
    set -- "$@" "test/$name.test.js"
  done
fi
# The slowest first, so that no processor is left idle at the end. Tests of the commands and of
# downloads are left out: they are slow here, and ask nothing of the kernel that the rest do not.
if [ $# -eq 0 ]; then
  set -- test/kernel/lifecycle.test.js
  for file in test/kernel/*.test.js test/vm/*.test.js; do
    case $file in
    *commands.test.js | */geo-sources.test.js | */cni-neighbours.test.js) ;;
    */event-loop.test.js | */monitor-reader.test.js) ;;
    *) set -- "$@" "$file" ;;
    esac
  done
fi

if [ "$(uname -m)" != x86_64 ]; then
  echo "The guest runs this machine's programs, so this must be an x86-64 machine."
  exit 1
fi

# Unpacked, never installed. Debian 12 has it under the first name, and Debian 13 under the second.
fetch_kernel() {
  deb=${KERNEL_DEB:-}
  if [ -z "$deb" ]; then
    apt-get update -qq || true
    package=$(apt-cache depends linux-image-6.12-amd64 linux-image-amd64 2>/dev/null |
      grep -Eom 1 'linux-image-6\.12\.[0-9]+\S*') || {
      echo "apt has no Debian 6.12 kernel here. Set KERNEL_DEB to the file of a linux-image package."
      exit 1
    }
    echo "Downloading $package"
    (cd "$vm" && apt-get download -qq "$package")
    deb=$(echo "$vm"/*.deb)
  fi
  dpkg -x "$deb" "$vm/unpacked"
  [ -d "$vm/unpacked/lib" ] || ln -s usr/lib "$vm/unpacked/lib"
  depmod -b "$vm/unpacked" "$(ls "$vm/unpacked/lib/modules")"
  mv "$vm/unpacked" "$vm/kernel"
}

if [ ! -d "$vm/kernel" ]; then
  rm -rf "$vm"
  mkdir -p "$vm"
  fetch_kernel
fi

printf '%s\n' "$@" | awk '!seen[$0]++' | xargs -d '\n' -n 1 -P "$(nproc)" test/vm/guest.sh
