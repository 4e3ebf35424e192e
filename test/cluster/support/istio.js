// Istio's objects, as far as the controller reads them.
import { stringify } from 'yaml';

const inMesh = (apiVersion, kind, name, labels) => ({
  apiVersion,
  kind,
  metadata: { namespace: 'istio-system', name, labels },
});
const authorizationPolicy = (name) => inMesh('security.istio.io/v1', 'AuthorizationPolicy', name);

export const GATEWAY_LABELS = { app: 'istio-ingressgateway' };
export const POLICY = authorizationPolicy('bitfence-geoblocking');

/** Another owner's policy that gives the gateway a different provider. */
export const conflictingPolicy = (target = { selector: { matchLabels: GATEWAY_LABELS } }) => ({
  ...authorizationPolicy('login'),
  spec: { action: 'CUSTOM', provider: { name: 'oauth2-proxy' }, rules: [{}], ...target },
});

export const mesh = (config) => ({
  ...inMesh('v1', 'ConfigMap', 'istio'),
  data: { mesh: stringify(config) },
});

export const gatewayService = (spec, labels) => ({
  ...inMesh('v1', 'Service', 'istio-ingressgateway', labels),
  spec: { selector: GATEWAY_LABELS, ports: [{ port: 443 }], ...spec },
});

/** `value` sets istiod's flag that allows several providers for one workload. */
export function istiod(value, name = 'istiod') {
  const labels = { app: 'istiod' };
  const env = [{ name: 'PILOT_ENABLE_MULTIPLE_CUSTOM_AUTHZ_PROVIDERS', value }];
  const spec = { containers: [{ name: 'discovery', image: 'example.com/pilot', env }] };
  return {
    ...inMesh('apps/v1', 'Deployment', name, labels),
    spec: { selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
  };
}
