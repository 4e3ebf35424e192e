/** Finds which pod is behind each veth. */
import { isDeepStrictEqual } from 'node:util';

import { hasOwnNetwork, isSamePod, type Pod } from '../../model/kinds/pod.js';
import type { Cluster } from '../../model/store/cluster.js';
import type { Address } from '../../net/address.js';
import { contains, type Prefix, prefixOf } from '../../net/prefix.js';
import type { LinkStack } from './link-stack.js';
import { isLinkLocal } from './routes.js';
import type { Veth } from './topology.js';

export interface Endpoint {
  readonly id: number;
  readonly veth: Veth;
  readonly pod: Pod;
  /** More than one veth has the pod's address, and nothing proves that this one is the pod's. */
  readonly ambiguous: boolean;
  /** The CNI plugin reported the veth's pod and its addresses. */
  readonly cniConfirmed: boolean;
  /** A further veth of the pod, which the node routes. The API does not list its addresses. */
  readonly isSecondary: boolean;
  /** The addresses from which a secondary veth may send. Empty for any other veth. */
  readonly sourceRanges: readonly Prefix[];
}

/** The pod and the endpoint id that a veth had at the last discovery. */
export type Binding = Pick<Endpoint, 'id' | 'pod' | 'cniConfirmed' | 'isSecondary'>;

export interface DiscoveryInput {
  readonly cluster: Cluster;
  readonly node: string;
  readonly veths: readonly Veth[];
  readonly stack: LinkStack;
  /** By ifindex. */
  readonly bindings: ReadonlyMap<number, Binding>;
  readonly nextId: () => number;
}

/** The addresses by which the maps find this endpoint. */
export function ownAddresses({ pod, ambiguous, isSecondary }: Endpoint): readonly Address[] {
  return ambiguous || isSecondary ? [] : pod.addresses;
}

export function discover(input: DiscoveryInput): Endpoint[] {
  const primary = primaryEndpoints(input);
  return [...secondaryEndpoints(input, primary), ...primary];
}

/**
 * The evidence, best first: the CNI plugin's report; the node's routes; the veth's last binding;
 * the addresses on the pod's end of the veth. A pod can influence only the last, and only with
 * CAP_NET_ADMIN before it is first discovered.
 */
function primaryEndpoints({ cluster, node, veths, bindings, nextId }: DiscoveryInput): Endpoint[] {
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
    const pod = routed ?? (binding && !binding.isSecondary ? remembered(binding) : undefined);
    if (pod) found.set(veth, pod);
  }

  const taken = new Set(found.values());
  const candidates = veths
    .filter((veth) => !found.has(veth) && !bindings.get(veth.ifindex)?.isSecondary)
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
    const common = { veth, pod, isSecondary: false, sourceRanges: [] };
    if (ambiguous.has(veth)) return { ...common, id: 0, ambiguous: true, cniConfirmed: false };
    const binding = bindings.get(veth.ifindex);
    const isSame = binding && isSamePod(binding.pod, pod);
    const { id, cniConfirmed } = isSame ? binding : { id: nextId(), cniConfirmed: false };
    return { ...common, id, ambiguous: false, cniConfirmed };
  });
}

/**
 * The other veths that lead to a pod's network namespace, if the node routes them or their bridge.
 * Such a veth stays the pod's if its routes go, or if the pod deletes its first veth.
 */
function secondaryEndpoints(
  { cluster, veths, stack, bindings, nextId }: DiscoveryInput,
  primary: readonly Endpoint[],
): Endpoint[] {
  const taken = new Set(primary.map(({ veth }) => veth));
  const pods = new Map(
    primary.filter(({ ambiguous }) => !ambiguous).map(({ veth, pod }) => [veth.netns, pod]),
  );
  const latest = (last: Pod): Pod => {
    const named = cluster.find('Pod', last.name, last.namespace);
    return named?.uid === last.uid ? named : last;
  };
  return veths.flatMap((veth) => {
    if (taken.has(veth)) return [];
    const binding = bindings.get(veth.ifindex);
    const known = binding?.isSecondary ? binding : undefined;
    const pod = pods.get(veth.netns) ?? (known && latest(known.pod));
    if (!pod || (!known && !stack.isRouted(veth.master ?? veth.ifindex))) return [];

    // The pod chooses the addresses on its end, so they count only in the bridge's own subnets.
    const isFree = (address: Address): boolean =>
      (veth.bridge?.subnets ?? []).some((subnet) => contains(subnet, address)) &&
      !isLinkLocal(address) &&
      !cluster.podAt(address) &&
      cluster.nodesAt(address).size === 0;
    const hosts = [...pod.addresses, ...veth.configured.filter(isFree)];
    return {
      id: known && isSamePod(known.pod, pod) ? known.id : nextId(),
      veth,
      pod,
      ambiguous: false,
      cniConfirmed: false,
      isSecondary: true,
      sourceRanges: [...veth.routes.map(({ to }) => to), ...hosts.map((host) => prefixOf(host))],
    };
  });
}
