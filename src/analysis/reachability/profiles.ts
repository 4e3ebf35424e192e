/** All that one cluster's policies can tell about each of its pods and nodes. Replicas share a profile. */
import { attributesOf } from '../../model/attributes.js';
import type { Node } from '../../model/kinds/namespace-node.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { blocksIn, matchOf } from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, type NamedPort, type Pod, podName } from '../../model/kinds/pod.js';
import { isApiServer } from '../../model/kinds/service.js';
import { remember } from '../../model/multimap.js';
import { type Address, addressKey, isIPv4 } from '../../net/address.js';
import { type Prefix, prefixOf } from '../../net/prefix.js';
import type { Family } from '../../net/range-list.js';
import { serializeRules } from '../../policy/compiler/rule-set.js';
import { isPodSet, picks, reaches } from '../../policy/pod-sets.js';
import { type Peer, peersOf, portsOf, type RuleList, type Subject } from '../../policy/rules.js';
import { coversEnd } from '../explain/evaluate.js';
import type { World } from '../explain/explain.js';
import type { End } from '../explain/flow-endpoints.js';
import { Gate } from './port-evaluator.js';
import type { PortSet } from './port-set.js';

export const FAMILIES: readonly Family[] = ['ipv4', 'ipv6'];

export interface Profile extends Readonly<Record<Direction, Gate>> {
  readonly id: number;
  /** Those that rules name. */
  readonly ports: readonly NamedPort[];
  /** For each family that it speaks, the peers of any rule that cover it. */
  readonly coveredBy: Partial<Record<Family, ReadonlySet<Peer>>>;
}

/** A pod, or one address of a node or of the API server. */
export interface Member {
  readonly end: Omit<End, 'address'>;
  readonly addresses: readonly Address[];
  readonly profile: Profile;
}

/** The part of a profile that does not depend on addresses. */
interface Identity extends Readonly<Record<Direction, Gate>> {
  readonly pod?: Pod;
}

export const API_SERVER = 'API server';

export function membersOf(world: World, asked: PortSet): Member[] {
  const { cluster } = world;
  const gates = new Gates(world, asked);
  const identities = new Map<string, Identity>();
  const byName = cluster.orderedPolicies().some((policy) => namesPods(policy));
  const pods = [...cluster.all('Pod'), ...cluster.remotes.pods()]
    .filter(hasOwnNetwork)
    .map((pod) => {
      const { namespace, labels, ports, workload, serviceAccount, images, initImages } = pod;
      const known = [namespace, [...labels], ports, workload, serviceAccount, images, initImages];
      const abroad = pod.remote && attributesOf(cluster, world.site, { ...pod, name: '' });
      const identity = remember(
        identities,
        JSON.stringify([known, abroad, byName && pod.name]),
        () => ({
          pod,
          ingress: gates.of(pod, 'ingress'),
          egress: gates.of(pod, 'egress'),
        }),
      );
      return { end: { name: podName(pod), pod }, addresses: pod.addresses, identity };
    });

  const hosts = [
    ...[...cluster.all('Node')].flatMap((node) =>
      pairsOf(node.addresses).map((addresses) => ({
        end: { name: node.name, node: node.name },
        addresses,
        identity: gates.ofHost(node),
      })),
    ),
    ...[...cluster.all('EndpointSlice')]
      .filter(isApiServer)
      .flatMap(({ endpoints }) => endpoints)
      .filter(({ address }) => cluster.nodesAt(address).size === 0 && !cluster.podAt(address))
      .map(({ address }) => ({
        end: { name: API_SERVER },
        addresses: [address],
        identity: gates.ofHost(undefined),
      })),
  ];

  const profiler = new Profiler(world, gates);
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

/** One gate for each distinct rule list, and one object for each distinct peer in them. */
class Gates {
  readonly peers = new Map<string, Peer>();
  readonly ids = new Map<Gate, number>();
  readonly #world: World;
  readonly #asked: PortSet;
  readonly #gates = new Map<string, Gate>();

  constructor(world: World, asked: PortSet) {
    this.#world = world;
    this.#asked = asked;
  }

  of(subject: Subject | undefined, direction: Direction): Gate {
    const list = subject && this.#world.lower(subject, direction);
    return remember(this.#gates, list ? serializeRules(list) : '', () => {
      const gate = new Gate(list && this.#withSharedPeers(list), this.#asked);
      this.ids.set(gate, this.ids.size);
      return gate;
    });
  }

  ofHost(node: Node | undefined): Identity {
    return { ingress: this.of(node, 'ingress'), egress: this.of(undefined, 'egress') };
  }

  #withSharedPeers(list: RuleList): RuleList {
    const share = (peer: Peer): Peer => {
      const key = JSON.stringify(peer, (_, value: unknown) =>
        typeof value === 'bigint' ? addressKey(value) : value,
      );
      return remember(this.peers, key, () => peer);
    };
    const rules = list.rules.map((rule) =>
      rule.peers === 'any' ? rule : { ...rule, peers: peersOf(rule).map(share) },
    );
    return { ...list, rules };
  }
}

/** Tests each identity against the selectors once, and each stretch of addresses against the blocks. */
class Profiler {
  readonly #world: World;
  readonly #gates: Gates;
  readonly #peers: readonly Peer[];
  readonly #portNames: ReadonlySet<string>;
  readonly #prefixes: ReadonlySet<string>;
  readonly #lengths: readonly number[];
  readonly #reaching = new Map<string, number[]>();
  readonly #selecting = new Map<Identity, number[]>();
  readonly #holding = new Map<string, number[]>();
  readonly #profiles = new Map<string, Profile>();

  constructor(world: World, gates: Gates) {
    this.#world = world;
    this.#gates = gates;
    this.#peers = [...gates.peers.values()];
    const ports = [...gates.ids.keys()].flatMap(({ rules }) => rules).flatMap(portsOf);
    this.#portNames = new Set(ports.flatMap((port) => ('name' in port ? port.name : [])));
    const prefixes = blocksIn(this.#peers).flatMap(({ cidr, except }) => [cidr, ...except]);
    this.#prefixes = new Set(prefixes.map(prefixKey));
    this.#lengths = [...new Set(prefixes.map(({ length }) => length))].sort((a, b) => b - a);
  }

  of(identity: Identity, { end, addresses }: Omit<Member, 'profile'>): Profile {
    const { ingress, egress, pod } = identity;
    const selecting = pod ? remember(this.#selecting, identity, () => this.#select(pod)) : [];
    const covering = FAMILIES.map((family) => {
      const address = addresses.find((each) => isIPv4(each) === (family === 'ipv4'));
      if (address === undefined && addresses.length > 0) return undefined;
      return [...selecting, ...this.#hold({ ...end, address })];
    });
    const ports = (pod?.ports ?? []).filter(({ name }) => this.#portNames.has(name));
    const { ids } = this.#gates;
    const key = JSON.stringify([ids.get(ingress), ids.get(egress), ports, covering]);
    return remember(this.#profiles, key, () => {
      const [ipv4, ipv6] = covering.map(
        (indexes) => indexes && new Set(indexes.flatMap((index) => this.#peers[index] ?? [])),
      );
      return { id: this.#profiles.size, ingress, egress, ports, coveredBy: { ipv4, ipv6 } };
    });
  }

  #select(pod: Pod): number[] {
    const { namespace } = pod;
    return remember(this.#reaching, namespace, () =>
      this.#where((peer) => isPodSet(peer) && reaches(this.#world.cluster, peer, namespace)),
    ).filter((index) => {
      const peer = this.#peers[index];
      return peer !== undefined && isPodSet(peer) && picks(this.#world, peer, pod);
    });
  }

  /** No country holds an address of the cluster. */
  #hold(end: End): number[] {
    const { address } = end;
    const covers = (peer: Peer): boolean =>
      !isPodSet(peer) && !matchOf(peer).countries && coversEnd(this.#world, peer, end);
    const isNode = address === undefined ? !end.pod : this.#world.cluster.nodesAt(address).size > 0;
    if (isNode) return this.#where(covers);
    const key = address === undefined ? 'none' : `${isIPv4(address)} ${this.#innermost(address)}`;
    return remember(this.#holding, key, () => this.#where(covers));
  }

  #innermost(address: Address): string {
    for (const length of this.#lengths) {
      const key = prefixKey(prefixOf(address, length));
      if (this.#prefixes.has(key)) return key;
    }
    return '';
  }

  #where(test: (peer: Peer) => boolean): number[] {
    return this.#peers.flatMap((peer, index) => (test(peer) ? index : []));
  }
}

export function prefixKey({ address, length }: Prefix): string {
  return `${addressKey(address)}/${length}`;
}
