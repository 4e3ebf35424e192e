import { setTimeout as sleep } from 'node:timers/promises';

import { removeCache } from '../geo/cache/config-map.js';
import type { ApiClient } from '../source/kube/client.js';
import { deleteObject, getObject, isOurs } from '../source/kube/objects.js';
import { ipAuthTargets } from './ip-auth.js';
import { policyTarget } from './istio.js';

/** Time for the gateway to see the policy's removal. Until then it denies if ip-auth is gone. */
const PROPAGATION_MS = 5000;

export interface CleanupTargets {
  readonly istioNamespace: string;
  /** The namespaces from which to remove ip-auth, and those from which to remove the cache. */
  readonly authorizers: readonly string[];
  readonly caches: readonly string[];
  /** If set, the AuthorizationPolicy stays, unless it may point to an ip-auth that is removed. */
  readonly keepsAuthorizer: boolean;
}

/** Removes what the controller created. All names are fixed, so no finalizer is needed. */
export async function cleanUp(client: ApiClient, scope: CleanupTargets): Promise<void> {
  const targets = [];
  for (const target of scope.authorizers.flatMap(ipAuthTargets)) {
    const object = await getObject(client, target);
    if (object && isOurs(object)) targets.push(target);
  }
  if (!scope.keepsAuthorizer || targets.length > 0) {
    if (await deleteObject(client, policyTarget(scope.istioNamespace))) await sleep(PROPAGATION_MS);
  }
  for (const target of targets) await deleteObject(client, target);
  for (const namespace of scope.caches) await removeCache(client, namespace);
}
