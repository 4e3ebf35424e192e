#!/bin/sh
# Runs kernel tests on the addon that "make test-asan" built with sanitizers. They run from a copy
# of the tree, so that the product needs no way to load another addon.
set -eu
cd "$(dirname "$0")/../.."
tree=$PWD/build/asan
copied="bin dist examples test package.json"
clean() {
  (cd "$tree" && for each in $copied reports .tap; do rm -rf "$each"; done)
  find "$tree" -name '*.gcda' -delete
}
clean
trap clean EXIT
for each in $copied; do cp -r "$each" "$tree"; done
ln -sf ../../bitfence.bpf.o ../../countries "$tree/build"
mkdir "$tree/reports"
cd "$tree"

# Node is not built with the sanitizer, so its runtime must be loaded first. Node also frees little
# as it exits. Reports go to files, since a test may expect a child to fail and hide what it
# printed.
status=0
for name in addon monitor live-commands; do
  LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS="detect_leaks=0:log_path=$tree/reports/asan" \
    UBSAN_OPTIONS="print_stacktrace=1:log_path=$tree/reports/ubsan" \
    node "test/kernel/$name.test.js" || status=1
done
for report in reports/*; do
  [ -f "$report" ] || continue
  cat "$report"
  status=1
done
node test/asan/reach.test.js || status=1
exit $status
