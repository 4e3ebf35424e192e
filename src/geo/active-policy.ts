/** A cluster has one GeoBlocking in force. Every program picks it in the same way. */
import type { Problem } from '../errors/problem.js';
import type { GeoBlocking } from '../model/kinds/geoblocking.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';

export interface ActivePolicy {
  readonly active?: GeoBlocking;
  /** Why each of the others is not. */
  readonly inactive: ReadonlyMap<GeoBlocking, string>;
  /** Manifests have several, and nothing shows which came first. */
  readonly tie?: Problem;
}

/** The oldest in the namespaces, or in any if none is given. */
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

/** It tells a GeoBlocking from an earlier one of its name. */
export function identityOf(policy: GeoBlocking): string {
  return policy.uid || keyOf(policy);
}
