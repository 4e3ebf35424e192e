#!/usr/bin/env bash
# Plays the hosts outside the cluster that coredns.yaml has names for. Run it in the control plane's
# network namespace.
set -euo pipefail

for host in 9 10 11 12; do ip address replace "203.0.113.$host/32" dev lo; done
exec busybox nc -ll -p 443 -e echo 'hello from outside'
