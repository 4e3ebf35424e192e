/** A cluster has one GeoBlocking in force. Every program picks it in the same way. */
import type { Problem } from '../errors/problem.js';
import type { GeoBlocking } from '../model/kinds/geoblocking.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';

export interface ActivePolicy {
  readonly active?: GeoBlocking;
  /** The reason why each other GeoBlocking is not in force. */
  readonly inactive: ReadonlyMap<GeoBlocking, string>;
  /** Set if manifests have several GeoBlockings, and no creation time to order them by. */
  readonly tie?: Problem;
}

/** Picks the oldest GeoBlocking in `namespaces`, or in any namespace if that list is empty. */
export function findActivePolicy(cluster: Cluster, namespaces: readonly string[]): ActivePolicy {
  const inactive = new Map<GeoBlocking, string>();
  const rank = (policy: GeoBlocking): string => `${policy.createdAt} ${keyOf(policy)}`;
  const [active, ...others] = [...cluster.all('GeoBlocking')]
    .filter((policy) => {
      if (namespaces.length === 0 || namespaces.includes(policy.namespace)) return true;
      inactive.set(policy, `a GeoBlocking counts only in ${namespaces.join(', ')}`);
      return false;
    })
    .sort((a, b) => (rank(a) < rank(b) ? -1 : 1));
  if (!active) return { inactive };

  const message = `a cluster has one GeoBlocking, and there is already ${keyOf(active)}`;
  const [second] = others;
  if (second && active.createdAt === '')
    return { inactive, tie: { ...second.origin.locate(['metadata', 'name']), message } };
  for (const other of others) inactive.set(other, message);
  return { active, inactive };
}

/** Distinguishes a GeoBlocking from a deleted one that had the same name. */
export function identityOf(policy: GeoBlocking): string {
  return policy.uid || keyOf(policy);
}
