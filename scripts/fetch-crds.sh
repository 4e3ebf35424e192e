#!/bin/sh
# Copies the definitions of ClusterNetworkPolicy and of its two predecessors from their Go module.
# older/ has the ClusterNetworkPolicy that serves only v1alpha2.
set -eu
out=$PWD/build/tools/crds

copy() {
  go mod download "sigs.k8s.io/network-policy-api@$1"
  module=$(go env GOMODCACHE)/sigs.k8s.io/network-policy-api@$1
  install -D -m 644 -t "$2" "$module"/config/crd/experimental/policy.*.yaml
}

rm -rf "$out.new"
copy v0.1.7 "$out.new"
copy v0.3.1 "$out.new"
copy v0.2.0 "$out.new/older"
rm -rf "$out"
mv "$out.new" "$out"
