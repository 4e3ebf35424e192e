// The controller reads Istio's objects one by one, while others may be editing them.
import { reconcileIpAuth } from '../../dist/controller/ip-auth.js';
import { reconcileGateway } from '../../dist/controller/istio.js';
import { ip } from '../../dist/demo/network.js';
import { ApiClient } from '../../dist/source/kube/client.js';
import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { namespace } from '../support/objects.js';
import { API, ControlPlane, pathOf } from './support/control-plane.js';
import { gatewayService, mesh, POLICY, conflictingPolicy } from './support/istio.js';
import { definitionOf, named } from './support/workloads.js';

const OPTIONS = {
  istioNamespace: 'istio-system',
  istioConfig: 'istio',
  istioGateway: 'istio-ingressgateway',
  image: 'example.com/bitfence',
  authzFlags: [],
  geoblockingNamespaces: [],
  countryDb: [],
};
const HOME = 'default';
const IP_AUTH = named('apps/v1', 'Deployment', HOME, 'ip-auth');
const PROVIDER = {
  name: 'geo',
  envoyExtAuthzHttp: {
    service: `ip-auth.${HOME}.svc.cluster.local`,
    port: 8000,
    includeRequestHeadersInCheck: ['x-forwarded-for', 'x-envoy-external-address'],
  },
};

ip(undefined, 'link set lo up', `address add ${API.address}/32 dev lo`);
const plane = await ControlPlane.start();
const client = await ApiClient.create({ kubeconfig: plane.kubeconfig }, 60_000);
await plane.apply(namespace('istio-system'), definitionOf(POLICY));
await until('the kinds are served', () =>
  Promise.all([
    plane.apply(conflictingPolicy()),
    reconcileIpAuth(client, HOME, undefined, OPTIONS),
  ]).catch(() => false),
);

const replicas = (count) =>
  plane.setStatus(IP_AUTH, { replicas: count, readyReplicas: count, availableReplicas: count });
/** The preconditions of Istio's policy. Each function makes its precondition true or false. */
const NEEDS = {
  'a ready ip-auth': (holds) => replicas(holds ? 1 : 0),
  'the absence of a conflicting policy': (holds) =>
    plane.apply(conflictingPolicy({ selector: { matchLabels: holds ? { app: 'other' } : {} } })),
  'a gateway': (holds) => plane.apply(gatewayService(holds ? {} : { selector: undefined })),
  'a provider': (holds) => plane.apply(mesh({ extensionProviders: holds ? [PROVIDER] : [] })),
};

/**
 * Reconciles once, and runs `edit` just before request number `position`. Returns whether the pass
 * made that many requests.
 */
async function reconcile(position, edit) {
  const isReady = await reconcileIpAuth(client, HOME, undefined, OPTIONS);
  let requests = 0;
  const json = async (request) => {
    if (requests++ === position) await edit();
    return client.json(request);
  };
  await reconcileGateway({ json }, OPTIONS, { namespace: HOME, isReady });
  return requests > position;
}

/** Whether there was a policy to remove. */
const removePolicy = async () => (await plane.send('DELETE', pathOf(POLICY))).status === 200;

for (const set of Object.values(NEEDS)) await set(true);

await t.test('one pass creates the policy if all its preconditions hold', async (t) => {
  await reconcile();
  t.ok(await removePolicy());
});

for (const [lost, setLost] of Object.entries(NEEDS)) {
  for (const [gained, setGained] of Object.entries(NEEDS)) {
    if (lost === gained) continue;
    await t.test(`no policy is created if ${lost} ends before ${gained} begins`, async (t) => {
      const edit = async () => {
        await setLost(false);
        await setGained(true);
      };
      for (let position = 0, isReached = true; isReached; position++) {
        await setGained(false);
        await setLost(true);
        isReached = await reconcile(position, edit);
        t.notOk(await removePolicy(), `with the edits before request ${position}`);
      }
      await setGained(true);
    });
  }
}
