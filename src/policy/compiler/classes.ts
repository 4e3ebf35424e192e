import type { Node } from '../../model/kinds/namespace-node.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import { serves, type Service } from '../../model/kinds/service.js';
import type { Change } from '../../model/store/cluster.js';
import { type Address, addressKey } from '../../net/address.js';
import type { Scope } from '../pod-sets.js';
import { RefCountedMap } from './ref-counted-map.js';
import { RESERVED, type RuleSet } from './rule-set.js';
import { type Signature, Signatures } from './signatures.js';

/** Pods that no rule set in use can tell apart. */
export interface PeerClass extends Signature {
  readonly id: number;
  readonly key: string;
}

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

/** Matches no selector and no named port, like an address that belongs to no pod. */
const NO_CLASS: PeerClass = { id: 0, key: '', selections: [], ports: [] };
/** For pods whose class does not fit in the maps. See `failClosedRows` for what it matches. */
const UNPLACED: PeerClass = { ...NO_CLASS, id: RESERVED.unplaced };

export interface ClassesOptions extends Scope {
  readonly capacity: number;
  readonly nextId: () => number;
  /** Called when a class gains its first member (1) or loses its last (-1). */
  readonly onClass: (peerClass: PeerClass, step: 1 | -1) => void;
}

/** Keeps every pod address in its class, looking only at the pods that a change can affect. */
export class PeerClasses {
  readonly #options: ClassesOptions;
  readonly #signatures: Signatures;
  readonly #classes = new RefCountedMap<PeerClass>();
  readonly #placements = new Map<string, Placement>();
  /** The previous placement of each address that has changed class since the last drain. */
  readonly #moved = new Map<string, Placement | undefined>();
  readonly #stale = new Map<string, Address>();
  /** Addresses for which a map had no room. Every update retries them. */
  readonly #waiting = new Map<string, Address>();

  constructor(options: ClassesOptions) {
    this.#options = options;
    this.#signatures = new Signatures(options);
    for (const pod of options.cluster.all('Pod')) this.#markStale(pod);
    for (const pod of options.cluster.remotes.pods()) this.#markStale(pod);
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  markChanged(changes: readonly Change[]): void {
    const { cluster } = this.#options;
    const services: Service[] = [];
    for (const object of changes.flatMap(({ before, after }) => [before, after])) {
      if (object?.kind === 'Pod') {
        this.#markStale(object);
        if (cluster.podsIn(object.namespace).size === 0) this.#signatures.forget(object.namespace);
      } else if (object?.kind === 'Namespace') {
        this.#signatures.forget(object.name);
        for (const pod of cluster.podsIn(object.name)) this.#markStale(pod);
      } else if (object?.kind === 'Service') {
        services.push(object);
      } else if (object?.kind === 'Node') {
        this.#markStale(object);
      }
    }
    for (const service of services) {
      const pods = cluster.podsIn(service.namespace);
      if (pods.size > 0 && this.#signatures.dependsOnServices(service.namespace))
        for (const pod of pods) if (serves(service, pod)) this.#markStale(pod);
    }
    for (const [key, address] of this.#waiting) this.#stale.set(key, address);
  }

  refRuleSet(set: RuleSet, step: 1 | -1): void {
    for (const pod of this.#signatures.refRuleSet(set, step)) this.#markStale(pod);
  }

  /** Recomputes the class of every stale address. */
  reclassify(): void {
    const { cluster, capacity } = this.#options;
    // Remove addresses first, to make room for the new ones.
    for (const [key, address] of this.#stale) {
      this.#waiting.delete(key);
      if (!cluster.workloadAt(address) && !this.#placementOf(address)) this.#place(key, undefined);
    }
    for (const [key, address] of this.#stale) {
      const placement = this.#placementOf(address);
      if (!placement) continue;
      if (this.#placements.size >= capacity && !this.#placements.has(key))
        this.#waiting.set(key, address);
      else this.#place(key, placement);
    }
    this.#stale.clear();
  }

  /** Moves the members of classes whose rows do not fit to UNPLACED, until there is room. */
  evict(classIds: ReadonlySet<number>): void {
    for (const [key, placement] of this.#placements) {
      if (!classIds.has(placement.peerClass.id)) continue;
      this.#place(key, { ...placement, peerClass: UNPLACED });
      this.#waiting.set(key, placement.address);
    }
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
    this.#classes.drain();
    this.#signatures.sweep();
    return delta;
  }

  #markStale({ addresses }: Pod | Node): void {
    for (const address of addresses) this.#stale.set(addressKey(address), address);
  }

  #placementOf(address: Address): Placement | undefined {
    const { cluster } = this.#options;
    const [pod, nodes] = [cluster.workloadAt(address), cluster.nodesAt(address)];
    const peerClass = this.#classOf(this.#signatures.of(pod, nodes));
    if (pod) return { address, pod: podName(pod), isPod: true, peerClass };
    const [name] = [...nodes].map((node) => node.name).sort();
    return name !== undefined && peerClass !== NO_CLASS
      ? { address, pod: name, isPod: false, peerClass }
      : undefined;
  }

  #classOf(signature: Signature): PeerClass {
    if (signature.selections.length + signature.ports.length === 0) return NO_CLASS;
    const key = signature.selections.join() + JSON.stringify(signature.ports);
    return this.#classes.get(key) ?? { ...signature, key, id: this.#options.nextId() };
  }

  #place(key: string, after: Placement | undefined): void {
    const before = this.#placements.get(key);
    if (!this.#moved.has(key)) this.#moved.set(key, before);
    if (after) this.#placements.set(key, after);
    else this.#placements.delete(key);
    this.#refClass(after?.peerClass, 1);
    this.#refClass(before?.peerClass, -1);
  }

  #refClass(peerClass: PeerClass | undefined, step: 1 | -1): void {
    if (!peerClass || peerClass === NO_CLASS || peerClass === UNPLACED) return;
    if (this.#classes.adjust(peerClass.key, peerClass, step))
      this.#options.onClass(peerClass, step);
  }
}
