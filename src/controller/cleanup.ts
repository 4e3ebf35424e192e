import { setTimeout as sleep } from 'node:timers/promises';

import { removeCache } from '../geo/cache/config-map.js';
import type { ApiClient } from '../source/kube/client.js';
import { deleteObject, getObject, isOurs } from '../source/kube/objects.js';
import { ipAuthTargets } from './ip-auth.js';
import { policyTarget } from './istio.js';

/** For the gateway to hear that it need no longer ask. Until then, it denies without an answer. */
const PROPAGATION_MS = 5000;

export interface CleanupTargets {
  readonly istioNamespace: string;
  /** Where ip-auth, and the cache, are no longer wanted. */
  readonly authorizers: readonly string[];
  readonly caches: readonly string[];
  /** The policy then stays, unless it may lead to an ip-auth that goes. */
  readonly keepsAuthorizer: boolean;
}

/** Removes what the controller made. No finalizer is needed: all of it has fixed names. */
export async function cleanUp(client: ApiClient, leftovers: CleanupTargets): Promise<void> {
  const targets = [];
  for (const target of leftovers.authorizers.flatMap(ipAuthTargets)) {
    const object = await getObject(client, target);
    if (object && isOurs(object)) targets.push(target);
  }
  if (!leftovers.keepsAuthorizer || targets.length > 0) {
    if (await deleteObject(client, policyTarget(leftovers.istioNamespace)))
      await sleep(PROPAGATION_MS);
  }
  for (const target of targets) await deleteObject(client, target);
  for (const namespace of leftovers.caches) await removeCache(client, namespace);
}
