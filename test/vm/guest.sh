#!/bin/sh
# Runs one test file in a guest of its own, which has no network card and sees this machine's files
# read-only. Prints its output only if it fails, apart from the verifier's counts.
set -eu
kernel=$PWD/build/vm/kernel
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir "$work/root"
cp /bin/busybox test/vm/init "$work/root"
number=10
for module in $(modprobe -d "$kernel" -S "$(ls "$kernel/lib/modules")" --show-depends \
  -a virtio_pci 9pnet_virtio 9p | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
  number=$((number + 1))
  xzcat -f "$module" >"$work/root/$number.ko"
done
printf '%s\n' "$PWD" "$PATH" "$1" >"$work/root/arguments"
(cd "$work/root" && find . | cpio --quiet -o -H newc) >"$work/initrd"

# One processor: with two, QEMU 7.2 crashes a kernel that patches its own code. Without random
# addresses, it need not translate each library anew for each process. Lockdown is at its strictest,
# as on Talos with Secure Boot, which forbids programs some helpers.
timeout --foreground 3000 qemu-system-x86_64 -nodefaults -no-reboot -display none -nic none \
  -accel tcg -cpu qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand -smp 1 -m 3G \
  -serial "file:$work/console" -serial "file:$work/status" \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
  -kernel "$kernel"/boot/vmlinuz-* -initrd "$work/initrd" \
  -append 'console=ttyS0 loglevel=3 panic=-1 mitigations=off nokaslr norandmaps lockdown=confidentiality' </dev/null || true

if grep -q '^passed' "$work/status"; then
  echo "ok $1 $(grep -E '^(Linux|# \{|# time)' "$work/console" | tr -d '\r' | paste -sd ' ')"
  tr -d '\r' <"$work/console" | sed -n '/^# verifier/p'
else
  cat "$work/console"
  echo "not ok $1"
  exit 1
fi
