#!/bin/sh
# Builds the upstream suites and agnhost into build/conformance, with the definition of ClusterNetworkPolicy that they test.
set -eu
cd "$(dirname "$0")"
out=../../build/conformance

command -v go >/dev/null || { echo "The conformance suites need Go 1.26.6 or later on the PATH." >&2; exit 1; }
echo "Building the conformance suites, with Go"
mkdir -p $out

# Both builds take the same flags, so that what they share compiles once. No inlining, no DWARF and less garbage
# collection make that quicker.
export CGO_ENABLED=0 GOGC=400
set -- -trimpath -buildvcs=false -gcflags='all=-l -dwarf=false' -ldflags='-s -w'
go build "$@" -o $out/agnhost ./agnhost
go test "$@" -c -vet=off -o $out/suites .

module=$(go list -m -f '{{.Dir}}' sigs.k8s.io/network-policy-api)
install -m 644 "$module/config/crd/experimental/policy.networking.k8s.io_clusternetworkpolicies.yaml" $out/crd.yaml
touch $out/suites
