/** Lists a workload's pods and the nodes, for uninstalling. */
import { z } from 'zod';

import type { ApiClient } from '../source/kube/client.js';
import { list, NODES, PODS } from '../source/kube/resources.js';

/** So that polling fetches at most 100 Nodes a second, whatever the cluster's size. */
const FRESH_MS_PER_NODE = 10;

/** The part of a DaemonSet's or a Deployment's spec that selects its pods. */
export const selecting = z.object({
  selector: z.object({ matchLabels: z.record(z.string(), z.string()) }),
});

const isReady = z
  .object({ conditions: z.array(z.object({ type: z.string(), status: z.string() })).default([]) })
  .transform(({ conditions }) =>
    conditions.some(({ type, status }) => type === 'Ready' && status === 'True'),
  )
  .default(false);

const pod = z.object({
  spec: z.object({
    nodeName: z.string().optional(),
    containers: z.array(z.object({ args: z.array(z.string()).default([]) })),
  }),
  status: z.looseObject({ phase: z.string().optional() }),
});

const node = z.object({
  metadata: z.object({ name: z.string(), uid: z.string() }),
  status: isReady,
});

export interface PlacedPod {
  readonly node: string;
  readonly isReady: boolean;
  /** The first argument of each container. */
  readonly commands: readonly (string | undefined)[];
}

export interface NodeState {
  readonly uid: string;
  readonly isReady: boolean;
}

/** The pods that are scheduled and have not finished, including those that are terminating. */
export async function podsOf(
  client: ApiClient,
  namespace: string,
  { selector }: z.output<typeof selecting>,
): Promise<PlacedPod[]> {
  const labels = Object.entries(selector.matchLabels).map((pair) => pair.join('='));
  const pods: PlacedPod[] = [];
  await list(client, { ...PODS, namespace, labelSelector: labels.join(',') }, ({ value }) => {
    const { spec, status } = pod.parse(value);
    if (!spec.nodeName || status.phase === 'Succeeded' || status.phase === 'Failed') return;
    const commands = spec.containers.map(({ args }) => args[0]);
    pods.push({ node: spec.nodeName, isReady: isReady.parse(status), commands });
  });
  return pods;
}

export type Freshness = 'recent' | 'current';

export type NodeLister = (freshness: Freshness) => Promise<ReadonlyMap<string, NodeState>>;

/**
 * Lists the nodes by name. `recent` may return a cached list, which is enough to keep waiting.
 * To stop waiting for a node that is down requires `current`, because the node may be back.
 */
export function nodeLister(client: ApiClient): NodeLister {
  const nodes = new Map<string, NodeState>();
  let staleAt = 0;
  return async (freshness) => {
    if (freshness === 'recent' && performance.now() < staleAt) return nodes;
    nodes.clear();
    await list(client, NODES, ({ value }) => {
      const { metadata, status } = node.parse(value);
      nodes.set(metadata.name, { uid: metadata.uid, isReady: status });
    });
    staleAt = performance.now() + nodes.size * FRESH_MS_PER_NODE;
    return nodes;
  };
}
