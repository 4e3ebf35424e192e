/** Assigns each host to one RequestPolicy. */
import type { Problem } from '../errors/problem.js';
import type { RequestPolicy } from '../model/kinds/request-policy.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';

export interface Hosts {
  /** By host or wildcard. */
  readonly owners: ReadonlyMap<string, RequestPolicy>;
  /** One for each host that a policy names but that another policy owns. */
  readonly conflicts: readonly Problem[];
}

/** As in Envoy Gateway, the oldest policy that names a host owns it: a new one displaces none. */
export function assignHosts(cluster: Cluster): Hosts {
  const rank = ({ createdAt, name }: RequestPolicy): string => `${createdAt} ${name}`;
  const [owners, conflicts] = [new Map<string, RequestPolicy>(), [] as Problem[]];
  for (const policy of [...cluster.all('RequestPolicy')].sort((a, b) =>
    rank(a) < rank(b) ? -1 : 1,
  )) {
    policy.hosts.forEach((host, index) => {
      const owner = owners.get(host) ?? policy;
      owners.set(host, owner);
      if (owner === policy) return;
      const message = `${keyOf(policy)} does not apply to ${host}, which ${keyOf(owner)} has`;
      conflicts.push({
        ...policy.origin.locate(['spec', 'hosts', index]),
        message,
        policies: [keyOf(policy)],
      });
    });
  }
  return { owners, conflicts };
}
