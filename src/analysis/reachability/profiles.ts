/** A profile is all that the policies can distinguish about a pod or node. Replicas share one. */
import { attributesOf } from '../../model/attributes.js';
import type { Node } from '../../model/kinds/namespace-node.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import {
  blocksIn,
  matchOf,
  type NamedAddresses,
  namedIn,
} from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, type NamedPort, type Pod, podName } from '../../model/kinds/pod.js';
import { isApiServer } from '../../model/kinds/service.js';
import { getOrCreate } from '../../model/multimap.js';
import { type Address, addressKey, isIPv4 } from '../../net/address.js';
import { type Prefix, prefixOf } from '../../net/prefix.js';
import type { Family } from '../../net/range-list.js';
import { memoize } from '../../policy/memoize.js';
import { listKey } from '../../policy/rule-keys.js';
import { isPodSet, matchesNamespace, matchesPod } from '../../policy/pod-sets.js';
import { portsOf, type RuleList, type RulePeer, type Subject } from '../../policy/rules.js';
import { coversEnd } from '../explain/evaluate.js';
import type { Snapshot } from '../explain/explain.js';
import type { FlowEndpoint } from '../explain/flow-endpoints.js';
import { PortEvaluator } from './port-evaluator.js';
import type { PortSet } from './port-set.js';

export const FAMILIES: readonly Family[] = ['ipv4', 'ipv6'];

export interface Profile extends Readonly<Record<Direction, PortEvaluator>> {
  readonly id: number;
  /** The pod's ports that some rule refers to by name. */
  readonly ports: readonly NamedPort[];
  /** For each address family that the member has, the peers of all rules that match the member. */
  readonly coveredBy: Partial<Record<Family, ReadonlySet<RulePeer>>>;
}

/** A pod, or one address of a node or of the API server. */
export interface Member {
  readonly end: Omit<FlowEndpoint, 'address'>;
  readonly addresses: readonly Address[];
  readonly profile: Profile;
}

/** The part of a profile that does not depend on addresses. */
interface Identity extends Readonly<Record<Direction, PortEvaluator>> {
  readonly pod?: Pod;
}

export const API_SERVER = 'API server';

export function membersOf(snapshot: Snapshot, asked: PortSet): Member[] {
  const { cluster } = snapshot;
  const evaluators = new PortEvaluators(snapshot, asked);
  const identities = new Map<string, Identity>();
  const byName = cluster.orderedPolicies().some(namesPods);
  const pods = [...cluster.all('Pod'), ...cluster.remotes.pods()]
    .filter(hasOwnNetwork)
    .map((pod) => {
      const { namespace, labels, ports, workload, serviceAccount, images, initImages } = pod;
      const known = [namespace, [...labels], ports, workload, serviceAccount, images, initImages];
      const remoteAttributes =
        pod.remote && attributesOf(cluster, snapshot.site, { ...pod, name: '' });
      const identity = getOrCreate(
        identities,
        JSON.stringify([known, remoteAttributes, byName && pod.name]),
        () => ({
          pod,
          ingress: evaluators.of(pod, 'ingress'),
          egress: evaluators.of(pod, 'egress'),
        }),
      );
      return { end: { name: podName(pod), pod }, addresses: pod.addresses, identity };
    });

  const hosts = [
    ...[...cluster.all('Node')].flatMap((node) =>
      pairsOf(node.addresses).map((addresses) => ({
        end: { name: node.name, node: node.name },
        addresses,
        identity: evaluators.ofHost(node),
      })),
    ),
    ...[...cluster.all('EndpointSlice')]
      .filter(isApiServer)
      .flatMap(({ endpoints }) => endpoints)
      .filter(({ address }) => cluster.nodesAt(address).size === 0 && !cluster.podAt(address))
      .map(({ address }) => ({
        end: { name: API_SERVER },
        addresses: [address],
        identity: evaluators.ofHost(undefined),
      })),
  ];

  const profiler = new Profiler(snapshot, evaluators);
  return [...pods, ...hosts].map(({ identity, ...member }) => ({
    ...member,
    profile: profiler.of(identity, member),
  }));
}

function namesPods(policy: object): boolean {
  const text = JSON.stringify(policy, (_, value: unknown) =>
    typeof value === 'bigint' ? 0 : value,
  );
  return text.includes('"k8s:pod"');
}

/** A node may have several addresses of a family, which rules can tell apart. */
function pairsOf(addresses: readonly Address[]): Address[][] {
  const [ipv4, ipv6] = [addresses.filter(isIPv4), addresses.filter((each) => !isIPv4(each))];
  return Array.from({ length: Math.max(ipv4.length, ipv6.length, 1) }, (_, index) =>
    [ipv4[index] ?? ipv4[0], ipv6[index] ?? ipv6[0]].filter((each) => each !== undefined),
  );
}

/** One evaluator for each distinct rule list, and one object for each distinct peer in them. */
class PortEvaluators {
  readonly peers = new Map<string, RulePeer>();
  readonly ids = new Map<PortEvaluator, number>();
  readonly #snapshot: Snapshot;
  readonly #asked: PortSet;
  readonly #evaluators = new Map<string, PortEvaluator>();
  readonly #shared = memoize((peers: readonly RulePeer[]) =>
    peers.map((peer) => {
      const key = JSON.stringify(peer, (_, value: unknown) =>
        typeof value === 'bigint' ? addressKey(value) : value,
      );
      return getOrCreate(this.peers, key, () => peer);
    }),
  );

  constructor(snapshot: Snapshot, asked: PortSet) {
    this.#snapshot = snapshot;
    this.#asked = asked;
  }

  of(subject: Subject | undefined, direction: Direction): PortEvaluator {
    const list = subject && this.#snapshot.lower(subject, direction);
    return getOrCreate(this.#evaluators, list ? listKey(list) : '', () => {
      const evaluator = new PortEvaluator(list && this.#withSharedPeers(list), this.#asked);
      this.ids.set(evaluator, this.ids.size);
      return evaluator;
    });
  }

  ofHost(node: Node | undefined): Identity {
    return { ingress: this.of(node, 'ingress'), egress: this.of(undefined, 'egress') };
  }

  #withSharedPeers(list: RuleList): RuleList {
    const rules = list.rules.map((rule) =>
      rule.peers === 'any' ? rule : { ...rule, peers: this.#shared(rule.peers) },
    );
    return { ...list, rules };
  }
}

/** Tests each identity against the selectors once, and each prefix against the ipBlocks once. */
class Profiler {
  readonly #snapshot: Snapshot;
  readonly #evaluators: PortEvaluators;
  readonly #peers: readonly RulePeer[];
  readonly #named: readonly NamedAddresses[];
  readonly #portNames: ReadonlySet<string>;
  readonly #prefixes: ReadonlySet<string>;
  readonly #lengths: readonly number[];
  readonly #peersByNamespace = new Map<string, number[]>();
  readonly #peersByIdentity = new Map<Identity, number[]>();
  readonly #peersByPrefix = new Map<string, number[]>();
  readonly #profiles = new Map<string, Profile>();

  constructor(snapshot: Snapshot, evaluators: PortEvaluators) {
    this.#snapshot = snapshot;
    this.#evaluators = evaluators;
    this.#peers = [...evaluators.peers.values()];
    this.#named = namedIn(this.#peers);
    const ports = [...evaluators.ids.keys()].flatMap(({ rules }) => rules).flatMap(portsOf);
    this.#portNames = new Set(ports.flatMap((port) => ('name' in port ? port.name : [])));
    const prefixes = blocksIn(this.#peers).flatMap(({ cidr, except }) => [cidr, ...except]);
    this.#prefixes = new Set(prefixes.map(prefixKey));
    this.#lengths = [...new Set(prefixes.map(({ length }) => length))].sort((a, b) => b - a);
  }

  of(identity: Identity, { end, addresses }: Omit<Member, 'profile'>): Profile {
    const { ingress, egress, pod } = identity;
    const selecting = pod
      ? getOrCreate(this.#peersByIdentity, identity, () => this.#podPeers(pod))
      : [];
    const covering = FAMILIES.map((family) => {
      const address = addresses.find((each) => isIPv4(each) === (family === 'ipv4'));
      if (address === undefined && addresses.length > 0) return undefined;
      return [...selecting, ...this.#addressPeers({ ...end, address })];
    });
    const ports = (pod?.ports ?? []).filter(({ name }) => this.#portNames.has(name));
    const { ids } = this.#evaluators;
    const key = JSON.stringify([ids.get(ingress), ids.get(egress), ports, covering]);
    return getOrCreate(this.#profiles, key, () => {
      const [ipv4, ipv6] = covering.map(
        (indexes) => indexes && new Set(indexes.flatMap((index) => this.#peers[index] ?? [])),
      );
      return { id: this.#profiles.size, ingress, egress, ports, coveredBy: { ipv4, ipv6 } };
    });
  }

  #podPeers(pod: Pod): number[] {
    const { namespace } = pod;
    return getOrCreate(this.#peersByNamespace, namespace, () =>
      this.#where(
        (peer) => isPodSet(peer) && matchesNamespace(this.#snapshot.cluster, peer, namespace),
      ),
    ).filter((index) => {
      const peer = this.#peers[index];
      return peer !== undefined && isPodSet(peer) && matchesPod(this.#snapshot, peer, pod);
    });
  }

  /** The CIDR and node peers that match. Countries never match an address of the cluster. */
  #addressPeers(end: FlowEndpoint): number[] {
    const { address } = end;
    const covers = (peer: RulePeer): boolean =>
      !isPodSet(peer) && !matchOf(peer).countries && coversEnd(this.#snapshot, peer, end);
    const isNode =
      address === undefined ? !end.pod : this.#snapshot.cluster.nodesAt(address).size > 0;
    if (isNode) return this.#where(covers);
    const key = address === undefined ? 'none' : this.#placeOf(address);
    return getOrCreate(this.#peersByPrefix, key, () => this.#where(covers));
  }

  /** Equal for addresses that are in the same CIDRs and groups. */
  #placeOf(address: Address): string {
    const inNamed = this.#named.map(({ prefixes }) => Number(prefixes?.has(address) ?? false));
    return `${isIPv4(address)} ${this.#innermost(address)} ${inNamed.join('')}`;
  }

  #innermost(address: Address): string {
    for (const length of this.#lengths) {
      const key = prefixKey(prefixOf(address, length));
      if (this.#prefixes.has(key)) return key;
    }
    return '';
  }

  #where(test: (peer: RulePeer) => boolean): number[] {
    return this.#peers.flatMap((peer, index) => (test(peer) ? index : []));
  }
}

export function prefixKey({ address, length }: Prefix): string {
  return `${addressKey(address)}/${length}`;
}
