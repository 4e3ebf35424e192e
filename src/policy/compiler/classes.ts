import type { Node } from '../../model/kinds/namespace-node.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import { serves, type Service } from '../../model/kinds/service.js';
import { getOrCreate } from '../../model/multimap.js';
import type { Change } from '../../model/store/cluster.js';
import { type Address, addressKey } from '../../net/address.js';
import { memoize } from '../memoize.js';
import type { Scope } from '../pod-sets.js';
import { type Block, type Capacities, mapName, PEER_TABLES } from './blocks.js';
import { ClassPool, NO_CLASS, type PeerClass, UNPLACED } from './class-pool.js';
import type { Matcher } from './rule-set.js';
import { Signatures } from './signatures.js';
import type { Tables } from './tables.js';

/** A row of the `peers` map: the class of a pod's address, or of a node's that a rule selects. */
export interface Placement {
  readonly address: Address;
  /** The name of the pod, or of the node. */
  readonly pod: string;
  readonly isPod: boolean;
  readonly peerClass: PeerClass;
}

export interface PeerDelta {
  readonly placed: readonly Placement[];
  readonly gone: readonly Address[];
}

export interface ClassesOptions extends Scope {
  readonly capacities: Capacities;
  readonly tables: Tables;
  readonly nextId: () => number;
}

const LIMITS = ['peers', ...PEER_TABLES] as const;
type Limit = (typeof LIMITS)[number];

/** The most namespaces that one problem names. */
const MAX_NAMED = 3;

const namespaceOf = ({ pod, isPod }: Placement): string =>
  isPod ? `namespace ${pod.slice(0, pod.indexOf('/'))}` : 'nodes';

/** Keeps every pod address in its class, looking only at the pods that a change can affect. */
export class PeerClasses {
  readonly #options: ClassesOptions;
  readonly #signatures: Signatures;
  readonly #pool: ClassPool;
  readonly #placements = new Map<string, Placement>();
  /** The previous placement of each address that has changed class since the last drain. */
  readonly #moved = new Map<string, Placement | undefined>();
  readonly #stale = new Map<string, Address>();
  #isAllStale = true;
  /** For each map: the addresses for which it had no room, and its size at the last drain. */
  readonly #limits = new Map(
    LIMITS.map((name) => [name, { waiting: new Map<string, Placement>(), size: 0 }]),
  );

  constructor(options: ClassesOptions) {
    this.#options = options;
    this.#signatures = new Signatures(options);
    this.#pool = new ClassPool(options.tables, options.nextId);
    const { cluster } = options;
    for (const all of [cluster.all('Pod'), cluster.remotes.pods(), cluster.all('Node')])
      for (const member of all) this.#markStale(member);
  }

  problems(): string[] {
    return [...this.#limits].flatMap(([name, { waiting }]) => {
      if (waiting.size === 0) return [];
      const owners = [...new Set([...waiting.values()].map(namespaceOf))];
      const more = owners.splice(MAX_NAMED).length > 0 ? ' and others' : '';
      const cause = `the ${mapName(name)} map is full (${this.#options.capacities[name]} rows)`;
      return `${waiting.size} pod addresses match no selector, in ${owners.join(', ')}${more}: ${cause}`;
    });
  }

  markChanged(changes: readonly Change[]): void {
    const { cluster } = this.#options;
    const { index } = this.#signatures;
    const services: Service[] = [];
    for (const object of changes.flatMap(({ before, after }) => [before, after])) {
      if (object?.kind === 'Pod') {
        this.#markStale(object);
        if (cluster.podsIn(object.namespace).size === 0) index.forget(object.namespace);
      } else if (object?.kind === 'Namespace') {
        index.forget(object.name);
        for (const pod of cluster.podsIn(object.name)) this.#markStale(pod);
      } else if (object?.kind === 'Service') {
        services.push(object);
      } else if (object?.kind === 'Node') {
        this.#markStale(object);
      }
    }
    for (const service of services) {
      const pods = cluster.podsIn(service.namespace);
      if (pods.size > 0 && index.dependsOnServices(service.namespace))
        for (const pod of pods) if (serves(service, pod)) this.#markStale(pod);
    }
  }

  refMatcher(matcher: Matcher, step: 1 | -1): void {
    this.#signatures.refMatcher(matcher, step);
  }

  /** Recomputes the class of every address that may have changed, as far as the maps have room. */
  reclassify(): void {
    const affected = this.#signatures.settle();
    if (!this.#isAllStale) for (const member of affected) this.#markStale(member);
    this.#isAllStale = false;
    this.#placeStale();
    for (const [name, limit] of this.#limits) {
      if (this.#sizeOf(name) >= limit.size) continue;
      limit.size = 0;
      for (const [key, { address }] of limit.waiting) this.#stale.set(key, address);
    }
    this.#placeStale();
    for (const table of PEER_TABLES) this.#evict(table);
  }

  drain(): PeerDelta {
    const delta = { placed: [] as Placement[], gone: [] as Address[] };
    for (const [key, before] of this.#moved) {
      const after = this.#placements.get(key);
      if (before && !after) delta.gone.push(before.address);
      if (after && (after.peerClass !== before?.peerClass || after.pod !== before.pod)) {
        delta.placed.push(after);
      }
    }
    this.#moved.clear();
    this.#pool.sweep();
    for (const [name, limit] of this.#limits) limit.size = this.#sizeOf(name);
    return delta;
  }

  #sizeOf(name: Limit): number {
    return name === 'peers' ? this.#placements.size : this.#options.tables.sizeOf(name);
  }

  #markStale({ addresses }: Pod | Node): void {
    for (const address of addresses) this.#stale.set(addressKey(address), address);
  }

  #placeStale(): void {
    const { cluster, capacities } = this.#options;
    const ofPod = memoize((pod: Pod) => this.#pool.get(this.#signatures.of(pod, [])));
    const placementOf = (address: Address): Placement | undefined => {
      const [pod, nodes] = [cluster.workloadAt(address), [...cluster.nodesAt(address)]];
      const peerClass =
        pod && nodes.length === 0 ? ofPod(pod) : this.#pool.get(this.#signatures.of(pod, nodes));
      if (pod) return { address, pod: podName(pod), isPod: true, peerClass };
      const [name] = nodes.map((node) => node.name).sort();
      return name !== undefined && peerClass !== NO_CLASS
        ? { address, pod: name, isPod: false, peerClass }
        : undefined;
    };

    // Remove addresses first, to make room for the new ones.
    for (const [key, address] of this.#stale) {
      for (const { waiting } of this.#limits.values()) waiting.delete(key);
      if (!cluster.workloadAt(address) && !placementOf(address)) this.#place(key, undefined);
    }
    for (const [key, address] of this.#stale) {
      const placement = placementOf(address);
      if (!placement) continue;
      if (this.#placements.size >= capacities.peers && !this.#placements.has(key))
        this.#limits.get('peers')?.waiting.set(key, placement);
      else this.#place(key, placement);
    }
    this.#stale.clear();
  }

  /** Moves pods to UNPLACED until a table fits, from the namespaces that have the most rows in it. */
  #evict(table: (typeof PEER_TABLES)[number]): void {
    const isFull = (): boolean => this.#sizeOf(table) > this.#options.capacities[table];
    if (!isFull()) return;
    const members = new Map<Block, [key: string, Placement][]>();
    for (const entry of this.#placements) {
      const block = entry[1].peerClass.blocks.find((each) => each.table === table);
      if (block) getOrCreate(members, block, () => []).push(entry);
    }
    // Rows that several namespaces use belong to none, and go last.
    const owners = new Map<string, { size: number; blocks: Block[] }>();
    for (const [block, entries] of [...members].sort(([a], [b]) => a.size - b.size)) {
      const [name = '', ...others] = new Set(entries.map(([, each]) => namespaceOf(each)));
      const isShared = others.length > 0;
      const owner = getOrCreate(owners, isShared ? '' : name, () => ({ size: 0, blocks: [] }));
      owner.size += isShared ? 0 : block.size;
      owner.blocks.push(block);
    }
    while (isFull()) {
      const largest = [...owners.values()]
        .filter(({ blocks }) => blocks.length > 0)
        .reduce((a, b) => (a.size > b.size ? a : b));
      for (const block of largest.blocks.splice(-1)) {
        largest.size -= block.size;
        for (const [key, placement] of members.get(block) ?? []) {
          this.#place(key, { ...placement, peerClass: UNPLACED });
          this.#limits.get(table)?.waiting.set(key, placement);
        }
      }
    }
  }

  #place(key: string, after: Placement | undefined): void {
    const before = this.#placements.get(key);
    if (!this.#moved.has(key)) this.#moved.set(key, before);
    if (after) this.#placements.set(key, after);
    else this.#placements.delete(key);
    if (after) this.#pool.ref(after.peerClass, 1);
    if (before) this.#pool.ref(before.peerClass, -1);
  }
}
