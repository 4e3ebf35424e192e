import { setTimeout as sleep } from 'node:timers/promises';

import { z } from 'zod';

import {
  type Freshness,
  nodeLister,
  type NodeLister,
  podsOf,
  selecting,
} from '../../controller/node-pods.js';
import { uninstallController } from '../../controller/uninstall.js';
import { EventRecorder } from '../../daemon/event-recorder.js';
import { createLog } from '../../daemon/log.js';
import { messageOf, UserError } from '../../errors/problem.js';
import { ApiClient, type Json, statusOf } from '../../source/kube/client.js';
import type { ClusterAccess } from '../../source/kube/kubeconfig.js';
import { pathOfObject } from '../../source/kube/objects.js';
import { DEPLOYMENTS } from '../../source/kube/resources.js';
import { COMMAND_TIMEOUT_MS, type OutputOptions } from '../flags/common.js';
import { plural, print } from '../output/print.js';

const POLL_MS = 2000;

const CONSEQUENCE =
  'cannot start pods until bitfence-cni is removed from its CNI configuration, and keeps its last ' +
  'policy until it reboots; see "bitfence was deleted, and pods do not start" in docs/operations/troubleshooting.md';

export interface UninstallFlags extends OutputOptions, ClusterAccess {
  readonly geoblockingNamespace?: readonly string[];
  readonly istioNamespace: string;
  readonly namespace: string;
  readonly name: string;
  readonly timeout: number;
}

/** With this patch, all pods restart at once, remove what their agent left, and turn ready. */
const DETACHING = {
  spec: {
    updateStrategy: { type: 'RollingUpdate', rollingUpdate: { maxUnavailable: '100%' } },
    template: { spec: { containers: [{ name: 'agent', args: ['detach', '--stay'] }] } },
  },
};

const count = z.number().default(0);

const daemonSet = z.object({
  metadata: z.object({ generation: count }),
  spec: selecting.extend({
    template: z.object({ spec: z.object({ containers: z.array(z.object({ name: z.string() })) }) }),
  }),
  status: z.object({ observedGeneration: count, desiredNumberScheduled: count }),
});

type DaemonSet = z.output<typeof daemonSet>;

interface Progress {
  readonly detached: string[];
  /** Nodes that are not Ready, and so will not run the pod that detaches them. */
  readonly down: { name: string; uid: string }[];
  readonly awaited: string[];
}

type ReadProgress = (current: DaemonSet, freshness: Freshness) => Promise<Progress>;

/** Remembers each node that has run a pod of the DaemonSet, since a restart leaves it with none. */
function progressReader(client: ApiClient, namespace: string, listNodes: NodeLister): ReadProgress {
  const isDetached = new Map<string, boolean>();
  return async ({ spec }, freshness) => {
    try {
      for (const { node, isReady, commands } of await podsOf(client, namespace, spec))
        if (!isDetached.get(node)) isDetached.set(node, isReady && commands.includes('detach'));
      const progress: Progress = { detached: [], down: [], awaited: [] };
      for (const [name, { uid, isReady }] of await listNodes(freshness)) {
        if (!isDetached.has(name)) continue;
        if (isDetached.get(name)) progress.detached.push(name);
        else if (isReady) progress.awaited.push(name);
        else progress.down.push({ name, uid });
      }
      return progress;
    } catch (cause) {
      throw new UserError(`cannot list pods and nodes: ${messageOf(cause)}`, { cause });
    }
  };
}

function isDone({ metadata, status }: DaemonSet, { detached, down, awaited }: Progress): boolean {
  return (
    status.observedGeneration >= metadata.generation &&
    awaited.length === 0 &&
    detached.length + down.length >= status.desiredNumberScheduled
  );
}

/** The Job's log is deleted with the release, so each undetached node also gets an Event. */
async function report(client: ApiClient, flags: UninstallFlags, progress: Progress): Promise<void> {
  const { detached, down } = progress;
  const events = new EventRecorder(client, 'uninstall', createLog('warn', {}, process.stderr));
  for (const { name, uid } of down) {
    await events.record({
      name: `bitfence-uninstall-${uid}-${Date.now()}`,
      type: 'Warning',
      reason: 'NotDetached',
      note: `This node was down while bitfence was uninstalled. It ${CONSEQUENCE}.`,
      regarding: { apiVersion: 'v1', kind: 'Node', name, uid },
    });
  }
  const left = down.map(({ name }) => name);
  print(flags, { nodes: detached.length, down: left }, () => [
    `Detached from ${plural(detached.length, 'node')}. Nothing is enforced there now, and the DaemonSet can be deleted.`,
    ...(left.length > 0
      ? [`Down, and not detached: ${left.join(', ')}. Such a node ${CONSEQUENCE}.`]
      : []),
  ]);
}

/** Pinned programs outlive their pod, so deleting the DaemonSet would leave its policy in force. */
export async function uninstall(flags: UninstallFlags): Promise<void> {
  const { namespace, name, istioNamespace, geoblockingNamespace: homes = [namespace] } = flags;
  const client = await ApiClient.create(flags, COMMAND_TIMEOUT_MS);
  const path = pathOfObject({ ...DEPLOYMENTS, plural: 'daemonsets', namespace, name });
  const request = async (body?: Json): Promise<DaemonSet> => {
    const type = 'application/strategic-merge-patch+json';
    try {
      return daemonSet.parse(await client.json({ path, method: body && 'PATCH', type, body }));
    } catch (cause) {
      const hint = statusOf(cause) === 404 ? '; give --namespace and --name' : '';
      throw new UserError(`DaemonSet ${namespace}/${name}: ${messageOf(cause)}${hint}`, { cause });
    }
  };

  const before = await request();
  if (!before.spec.template.spec.containers.some((container) => container.name === 'agent')) {
    throw new UserError(`DaemonSet ${namespace}/${name} is not bitfence's`);
  }
  const listNodes = nodeLister(client);
  const readProgress = progressReader(client, namespace, listNodes);
  await readProgress(before, 'current');
  await request(DETACHING);

  const timeoutMs = 1000 * flags.timeout;
  const deployment = { ...DEPLOYMENTS, namespace, name: `${name}-controller` };
  const options = { deployment, istioNamespace, homes, listNodes, timeoutMs };
  await uninstallController(client, options).catch((cause: unknown) => {
    const message = `Deployment ${namespace}/${deployment.name}: ${messageOf(cause)}`;
    throw new UserError(message, { cause });
  });

  for (const deadline = Date.now() + timeoutMs; ;) {
    const current = await request();
    let progress = await readProgress(current, 'recent');
    const isOverdue = Date.now() > deadline;
    if (isOverdue || isDone(current, progress)) progress = await readProgress(current, 'current');
    if (isDone(current, progress)) return report(client, flags, progress);
    if (isOverdue) {
      const { detached, awaited } = progress;
      const desired = current.status.desiredNumberScheduled;
      const names = awaited.length > 0 ? ` Still waiting for ${awaited.join(', ')}.` : '';
      throw new UserError(
        `only ${detached.length} of ${plural(desired, 'node')} detached, and those enforce nothing now.${names} ` +
          `Mend the pods of ${namespace}/${name} that are not ready, or leave their nodes behind with "helm uninstall --no-hooks"`,
      );
    }
    await sleep(POLL_MS);
  }
}
