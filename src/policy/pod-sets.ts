/** Which pods a subject or a peer selects. */
import { attribute, NAMESPACE_KEY, type Site } from '../model/attributes.js';
import type { OrderedPeer, PodSet } from '../model/kinds/ordered-policy.js';
import type { Pod } from '../model/kinds/pod.js';
import { meets, selects } from '../model/selector.js';
import type { Cluster } from '../model/store/cluster.js';

export interface Scope {
  readonly cluster: Cluster;
  readonly site: Site;
}

export function isPodSet(peer: OrderedPeer): peer is PodSet {
  switch (peer.type) {
    case 'pods':
    case 'workloads':
      return true;
    case 'addresses':
    case 'cidr':
    case 'countries':
    case 'domainNames':
    case 'nodes':
      return false;
  }
}

/** Whether the set can contain pods of this namespace. */
export function matchesNamespace(cluster: Cluster, set: PodSet, namespace: string): boolean {
  if (set.type === 'workloads')
    return set.workloads.every((each) => each.key !== NAMESPACE_KEY || meets(each, [namespace]));
  const { namespaces } = set;
  return typeof namespaces === 'string'
    ? namespaces === namespace
    : selects(namespaces, cluster.labelsOf(namespace));
}

/** Does not test the pod's namespace: the caller must check `matchesNamespace` first. */
export function matchesPod({ cluster, site }: Scope, set: PodSet, pod: Pod): boolean {
  return set.type === 'workloads'
    ? set.workloads.every((each) => meets(each, attribute(cluster, site, pod, each.key)))
    : !pod.remote && selects(set.pods, pod.labels);
}

export function coversPod(scope: Scope, set: PodSet, pod: Pod): boolean {
  return matchesNamespace(scope.cluster, set, pod.namespace) && matchesPod(scope, set, pod);
}

export function* membersOfSet(scope: Scope, set: PodSet): Generator<Pod> {
  const { cluster } = scope;
  const only = set.type === 'pods' ? set.namespaces : undefined;
  for (const name of typeof only === 'string' ? [only] : cluster.namespaces()) {
    if (!matchesNamespace(cluster, set, name)) continue;
    for (const pod of cluster.podsIn(name)) if (matchesPod(scope, set, pod)) yield pod;
  }
  for (const name of set.type === 'workloads' ? cluster.remotes.namespaces() : []) {
    if (!matchesNamespace(cluster, set, name)) continue;
    for (const pod of cluster.remotes.podsIn(name)) if (matchesPod(scope, set, pod)) yield pod;
  }
}
