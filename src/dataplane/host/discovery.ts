/** Finds which pod is behind each veth. */
import { isDeepStrictEqual } from 'node:util';

import { hasOwnNetwork, isSamePod, type Pod } from '../../model/kinds/pod.js';
import type { Cluster } from '../../model/store/cluster.js';
import type { Address } from '../../net/address.js';
import type { Prefix } from '../../net/prefix.js';
import type { Veth } from './topology.js';

export interface Endpoint {
  readonly id: number;
  readonly veth: Veth;
  readonly pod: Pod;
  /** More than one veth has the pod's address, and nothing proves that this one is the pod's. */
  readonly ambiguous: boolean;
  /** The CNI plugin reported the veth's pod and its addresses. */
  readonly cniConfirmed: boolean;
  /** For a pod's second veth: the addresses that the node routes to it. Otherwise empty. */
  readonly sourceRanges: readonly Prefix[];
}

/** The pod and the endpoint id that a veth had at the last discovery. */
export type Binding = Pick<Endpoint, 'id' | 'pod' | 'cniConfirmed'>;

export interface DiscoveryInput {
  readonly cluster: Cluster;
  readonly node: string;
  readonly veths: readonly Veth[];
  /** By ifindex. */
  readonly bindings: ReadonlyMap<number, Binding>;
  readonly nextId: () => number;
}

/**
 * The evidence, best first: the CNI plugin's report; the node's routes; the veth's last binding;
 * the addresses on the pod's end of the veth. A pod can influence only the last, and only with
 * CAP_NET_ADMIN before it is first discovered.
 */
export function discover({ cluster, node, veths, bindings, nextId }: DiscoveryInput): Endpoint[] {
  const isLocal = (pod: Pod): boolean => hasOwnNetwork(pod) && (pod.node ?? node) === node;
  // A CNI-confirmed pod's veth is known, so any other veth with its address is an earlier pod's.
  const podsAt = (addresses: readonly Address[]): Pod[] =>
    [...new Set(addresses.flatMap((address) => cluster.podAt(address) ?? []))].filter(
      (pod) => isLocal(pod) && !pod.cniConfirmed,
    );

  // A pod's containers can outlive its object. They stay under policy while the veth exists.
  const remembered = ({ pod: last, cniConfirmed }: Binding): Pod | undefined => {
    const named = cluster.find('Pod', last.name, last.namespace);
    const same = named?.uid === last.uid ? named : undefined;
    if (same && !isLocal(same)) return undefined;
    if (cniConfirmed)
      return same && isDeepStrictEqual(same.addresses, last.addresses) ? same : last;
    return (
      podsAt(last.addresses)[0] ?? (same?.addresses.length && !same.cniConfirmed ? same : last)
    );
  };

  const found = new Map<Veth, Pod>();
  for (const veth of veths) {
    const binding = bindings.get(veth.ifindex);
    const [routed] = binding?.cniConfirmed ? [] : podsAt(veth.routed);
    const pod = routed ?? (binding && remembered(binding));
    if (pod) found.set(veth, pod);
  }

  const taken = new Set(found.values());
  const candidates = veths
    .filter((veth) => !found.has(veth))
    .map((veth) => ({ veth, pods: podsAt(veth.configured) }));
  const ambiguous = new Set<Veth>();
  for (const { veth, pods } of candidates) {
    // A veth with one pod's addresses takes precedence over a veth with those of several pods.
    const hasConflict = (pod: Pod): boolean =>
      taken.has(pod) ||
      candidates.some(
        (other) =>
          other.veth !== veth && other.pods.length <= pods.length && other.pods.includes(pod),
      );
    const unambiguous = pods.filter((pod) => !hasConflict(pod));
    const pod = unambiguous[0] ?? pods[0];
    if (pod) found.set(veth, pod);
    if (unambiguous.length !== 1) ambiguous.add(veth);
  }

  return [...found].map(([veth, pod]) => {
    if (ambiguous.has(veth))
      return { id: 0, veth, pod, ambiguous: true, cniConfirmed: false, sourceRanges: [] };
    const binding = bindings.get(veth.ifindex);
    const isSame = binding && isSamePod(binding.pod, pod);
    const { id, cniConfirmed } = isSame ? binding : { id: nextId(), cniConfirmed: false };
    return { id, veth, pod, ambiguous: false, cniConfirmed, sourceRanges: [] };
  });
}
