#!/bin/sh
# Installs Kubernetes and the programs around it from conda-forge, and links them into build/tools.
set -eu
cd "$(dirname "$0")/.."

KUBERNETES=1.34.3
PACKAGES="kubernetes-server=$KUBERNETES kubernetes-node=$KUBERNETES kubernetes-client=$KUBERNETES
  kubernetes-helm=4.2.0 etcd=3.4.16 runc=1.4.1 coredns=1.8.4 traefik=3.7.1"
PROGRAMS="etcd kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy kubectl
  runc coredns traefik helm"

conda=$(command -v micromamba || command -v mamba || command -v conda) || {
  echo "Install micromamba (or mamba, or conda): Kubernetes' programs come from conda-forge." >&2
  exit 1
}

echo "Installing Kubernetes $KUBERNETES, Helm, etcd, runc, CoreDNS and Traefik from conda-forge"
rm -rf build/tools/conda
mkdir -p build/tools
# shellcheck disable=SC2086
"$conda" create --yes --quiet --prefix "$PWD/build/tools/conda" \
  --override-channels --channel conda-forge $PACKAGES >/dev/null
for program in $PROGRAMS; do ln -sf "conda/bin/$program" build/tools/; done
touch build/tools/helm
