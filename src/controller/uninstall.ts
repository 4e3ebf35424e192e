/** Stops the controller permanently, and removes or corrects everything that it wrote. */
import { setTimeout as sleep } from 'node:timers/promises';

import { z } from 'zod';

import { kindsWith } from '../source/kinds.js';
import { type ApiClient, unlessStatus } from '../source/kube/client.js';
import { LEASES } from '../source/kube/leader-election.js';
import { getObject, type ObjectTarget, pathOfObject } from '../source/kube/objects.js';
import { type ApiObject, list, type Resource, resourceOf } from '../source/kube/resources.js';
import { cleanUp } from './cleanup.js';
import { commonStatus, patchStatus, type StatusCondition } from './conditions.js';
import { type Freshness, type NodeLister, type PlacedPod, podsOf, selecting } from './node-pods.js';

const POLL_MS = 1000;

const WITH_STATUS = kindsWith('hasStatus', true).map(resourceOf);

const UNINSTALLED: StatusCondition = {
  type: 'Ready',
  level: 'Warning',
  reason: 'Uninstalled',
  message: 'Not enforced: bitfence was uninstalled',
};

const withStatus = z.object({
  metadata: z.object({
    name: z.string(),
    namespace: z.string().optional(),
    uid: z.string(),
    generation: z.number(),
  }),
  status: z.looseObject({ lastGoodSpec: z.unknown().optional(), list: z.unknown().optional() }),
});

export interface UninstallOptions {
  readonly deployment: ObjectTarget & { readonly namespace: string };
  readonly istioNamespace: string;
  /** The namespaces in which a GeoBlocking takes effect. */
  readonly homes: readonly string[];
  readonly listNodes: NodeLister;
  readonly timeoutMs: number;
}

/** Does nothing if there is no controller. */
export async function uninstallController(
  client: ApiClient,
  options: UninstallOptions,
): Promise<void> {
  const { deployment, istioNamespace, homes, listNodes, timeoutMs } = options;
  const { namespace, name } = deployment;
  const found = await getObject(client, deployment);
  if (!found) return;
  const scale = { path: `${pathOfObject(deployment)}/scale`, type: 'application/merge-patch+json' };
  await client.json({ ...scale, method: 'PATCH', body: { spec: { replicas: 0 } } });

  // A terminating pod can still write. One on a node that is down cannot, and stays Terminating.
  for (const deadline = Date.now() + timeoutMs; ;) {
    const pods = await podsOf(client, namespace, selecting.parse(found.spec));
    if (pods.length === 0) break;
    const findRunning = async (freshness: Freshness): Promise<PlacedPod | undefined> => {
      const nodes = await listNodes(freshness);
      return pods.find(({ node }) => nodes.get(node)?.isReady);
    };
    const running = (await findRunning('recent')) ?? (await findRunning('current'));
    if (!running) break;
    if (Date.now() > deadline) throw new Error(`its pod on ${running.node} does not stop`);
    await sleep(POLL_MS);
  }

  // An AuthorizationPolicy that outlived ip-auth would make the gateway deny every request.
  const scope = { istioNamespace, authorizers: homes, caches: homes, keepsAuthorizer: false };
  await cleanUp(client, scope);
  for (const resource of WITH_STATUS) await markUninstalled(client, resource);
  const lease = pathOfObject({ ...LEASES, namespace, name });
  await client.json({ method: 'DELETE', path: lease }).catch(unlessStatus(404));
}

/** Keeps the last good spec or list, which a later install enforces in place of a bad one. */
async function markUninstalled(client: ApiClient, resource: Resource): Promise<void> {
  const objects: ApiObject[] = [];
  // With sites turned off, RBAC forbids their kinds, both here and in the controller.
  await list(client, resource, (object) => objects.push(object)).catch(unlessStatus(403));
  for (const { value } of objects) {
    const { data } = withStatus.safeParse(value);
    if (!data) continue;
    const { name, namespace, uid, generation } = data.metadata;
    const kept = { lastGoodSpec: data.status.lastGoodSpec, list: data.status.list };
    const status = { ...commonStatus(UNINSTALLED, [], generation, data.status), ...kept };
    await patchStatus(client, { ...resource, namespace, name }, uid, status).catch(
      unlessStatus(404),
    );
  }
}
