#!/usr/bin/env bash
# Boots the control plane, and the bridge that joins it to the nodes. No route leaves the bridge.
set -euo pipefail
# shellcheck source=scripts/cluster/boot.sh
. "$(dirname "$0")/boot.sh"

mount_root
ip link set lo up
ip link add lan up address 02:00:00:00:00:fe type bridge
ip address add 10.0.0.254/24 dev lan
echo 0 >/proc/sys/net/ipv4/ip_forward
for number in $(seq "$MAX_NODES"); do ip route add "10.244.$number.0/24" via "10.0.0.$number"; done

PATH=$PATH:/run/config supervise outside.sh
supervise etcd --data-dir=/run/etcd
supervise kube-apiserver \
  --etcd-servers=http://127.0.0.1:2379 \
  --advertise-address=10.0.0.254 \
  --cert-dir=/run/cluster/pki \
  --token-auth-file=/run/cluster/pki/tokens.csv \
  --authorization-mode=Node,RBAC \
  --enable-admission-plugins=NodeRestriction \
  --allow-privileged \
  --kubelet-preferred-address-types=InternalIP \
  --service-cluster-ip-range=10.96.0.0/16 \
  --service-account-issuer=https://kubernetes.default.svc \
  --service-account-key-file=/run/cluster/pki/accounts.key \
  --service-account-signing-key-file=/run/cluster/pki/accounts.key

export KUBECONFIG=/run/cluster/kubeconfig
until kubectl get --raw /readyz >/dev/null 2>&1; do sleep 0.5; done
supervise kube-controller-manager --kubeconfig=$KUBECONFIG --leader-elect=false --secure-port=0 \
  --root-ca-file=/run/cluster/pki/apiserver.crt \
  --service-account-private-key-file=/run/cluster/pki/accounts.key \
  --flex-volume-plugin-dir=/run/volume-plugins
supervise kube-scheduler --kubeconfig=$KUBECONFIG --leader-elect=false --secure-port=0
touch /run/self/booted
wait
