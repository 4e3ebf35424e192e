import type { Direction, NetworkPolicy } from '../model/kinds/network-policy.js';
import type { OrderedRule } from '../model/kinds/ordered-policy.js';
import type { Pod } from '../model/kinds/pod.js';
import { selects } from '../model/selector.js';
import type { Cluster } from '../model/store/cluster.js';

/** NetworkPolicies only allow, so their order decides only which rule is reported and counted. */
export function isolatingPolicies(
  cluster: Cluster,
  pod: Pod,
  direction: Direction,
): NetworkPolicy[] {
  return [...cluster.policiesIn(pod.namespace)]
    .filter((policy) => policy.rules[direction] && selects(policy.subjects, pod.labels))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

export function rulesOfNetworkPolicy(policy: NetworkPolicy, direction: Direction): OrderedRule[] {
  return (policy.rules[direction] ?? []).map(({ peers, ports }, index) => ({
    field: [direction, index],
    action: 'allow',
    peers:
      peers.length === 0
        ? 'any'
        : peers.map((peer) =>
            peer.type === 'pods'
              ? { ...peer, namespaces: peer.namespaces ?? policy.namespace }
              : peer,
          ),
    ports: ports.length === 0 ? 'any' : ports,
  }));
}
