// The pods of the controller and of ip-auth, run from their Deployments on a test node.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { until } from '../../support/agent.js';
import { pathOf } from './control-plane.js';
import { Daemon } from './daemon.js';

export const named = (apiVersion, kind, namespace, name) => ({
  apiVersion,
  kind,
  metadata: { namespace, name },
});

export const CONTROLLER = named('apps/v1', 'Deployment', 'kube-system', 'bitfence-controller');

/**
 * Starts a Deployment's pod, with its Secrets mounted, and any further `flags`. It is on the node's
 * network, unless it is given a pod's `netns`.
 */
export async function runPod(node, deployment, flags = [], netns = node.name) {
  const { plane } = node;
  const { namespace } = deployment.metadata;
  const { spec } = (await plane.json('GET', pathOf(deployment))).spec.template;
  for (const volume of spec.volumes ?? []) {
    const { data } = await plane.json(
      'GET',
      pathOf(named('v1', 'Secret', namespace, volume.secret.secretName)),
    );
    volume.hostPath = { path: `/secrets/${volume.name}` };
    for (const [key, value] of Object.entries(data))
      writeFileSync(join(node.path(volume.hostPath.path), key), atob(value));
  }
  const argv = await node.container({ ...spec, namespace }, [...spec.containers[0].args, ...flags]);
  return new Daemon(argv.map((word) => word.replace(/^--net=.*/, `--net=/run/netns/${netns}`)));
}

/** For a controller that must stay the leader, however long a busy machine stalls it. */
export const LONG_LEASE = ['--lease-seconds=120'];

/**
 * Kills the leader. By default it also shortens the Lease, whose expiry the next leader must still
 * wait for.
 */
export async function killLeader(plane, controller, spec = { leaseDurationSeconds: 1 }) {
  await controller.stop('SIGKILL');
  const lease = named('coordination.k8s.io/v1', 'Lease', 'kube-system', 'bitfence-controller');
  await plane.patch(pathOf(lease), { spec });
}

export function untilLeading(controller) {
  return until('it leads', () => controller.output.includes('"msg":"leading"'));
}

/**
 * The controller reads Deployments and Istio's objects every few seconds, and when a policy is
 * touched.
 */
export function resync(plane, policy) {
  return plane.patch(pathOf(policy), { metadata: { annotations: { touched: randomUUID() } } });
}

/**
 * Waits for a condition's reason, at the object's current generation. Returns the condition with
 * the state.
 */
export async function conditionOn(plane, object, type, reason, message = /^/) {
  let last;
  await until(`${type} is ${reason}`, async () => {
    const { status, metadata } = await plane.json('GET', pathOf(object));
    const condition = status?.conditions.find((each) => each.type === type);
    last = { ...status, ...condition };
    const isCurrent = status?.observedGeneration === metadata.generation;
    return isCurrent && condition?.reason === reason && message.test(condition.message);
  }).catch((error) => {
    throw new Error(`${error.message}: ${JSON.stringify(last)}`);
  });
  return last;
}

/** Like `until`, for a condition that starts a process each time that it is checked. */
export function untilSeen(what, condition) {
  const deadline = performance.now() + 180_000;
  return until(what, async () => {
    if (await condition()) return true;
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await sleep(500);
  });
}

/** Waits until the `geoblocking` field of every node's status passes `test`. */
export function untilGeoblocking(nodes, what, test) {
  return untilSeen(what, async () => {
    const statuses = await Promise.all(nodes.map((node) => node.json('status')));
    return statuses.every(({ geoblocking }) => test(geoblocking));
  });
}

/** A minimal CRD for another project's kind, which accepts any fields. */
export function definitionOf({ apiVersion, kind }) {
  const [group, name] = apiVersion.split('/');
  const plural = `${kind.toLowerCase().replace(/(?<!a)y$/, 'ie')}s`;
  const schema = {
    openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true },
  };
  // A group under k8s.io needs this.
  const annotations = { 'api-approved.kubernetes.io': 'unapproved, a stand-in' };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${group}`, annotations },
    spec: {
      group,
      scope: 'Namespaced',
      names: { kind, plural },
      versions: [{ name, served: true, storage: true, schema }],
    },
  };
}
