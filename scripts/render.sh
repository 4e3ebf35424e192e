#!/bin/sh
# Renders the chart's defaults into install.yaml and uninstall.yaml, in deploy/ or a given folder.
# It also renders the CRDs and RBAC of sites, which are off by default, for test/unit/kinds.test.js.
set -eu
cd "$(dirname "$0")/.."
out=${1:-deploy}

render() {
  echo '# Rendered from deploy/helm/bitfence by "make deploy".'
  build/tools/helm template bitfence deploy/helm/bitfence --namespace kube-system "$@"
}

render --no-hooks >"$out/install.yaml"
render --show-only templates/uninstall.yaml >"$out/uninstall.yaml"
render --set sites.enabled=true,site.name=example --show-only templates/sites-crds.yaml \
  --show-only templates/sites.yaml >"${1:-test/support}/rendered-sites.yaml"
