import type { Problem } from '../../errors/problem.js';
import { type Direction, DIRECTIONS } from '../../model/kinds/network-policy.js';
import { isOrderedKind } from '../../model/kinds/ordered-policy.js';
import { isApiServer, serves } from '../../model/kinds/service.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { selects } from '../../model/selector.js';
import type { ClusterObject } from '../../model/parse-object.js';
import type { Change } from '../../model/store/cluster.js';
import { replicaKey } from '../lowering.js';
import type { Scope } from '../pod-sets.js';
import type { Lowering, RuleList, Subject } from '../rules.js';
import type { Capacities, Note } from './blocks.js';
import { PeerClasses, type PeerDelta } from './classes.js';
import type { Enforced } from './fallback.js';
import { Room } from './room.js';
import { CLOSED, type RuleSet } from './rule-set.js';
import { RuleSetPool } from './rule-set-pool.js';
import { Sides } from './sides.js';
import { Slot, type SlotContext } from './slot.js';
import { type TableDeltas, Tables } from './tables.js';

export type { Capacities };

export interface CompilerOptions extends Scope {
  readonly lower: Lowering;
  readonly capacities: Capacities;
  /** Greater than every id that is already in the kernel. */
  readonly firstId: number;
  /** The rules that the previous agent left in the kernel for a subject. */
  readonly inherited?: (subject: number, direction: Direction) => RuleList | 'open' | undefined;
  /** How many rows of `notes` a note takes. Without it, notes take none. */
  readonly noteRows?: (note: Note) => number;
  /** A clock, in milliseconds. */
  readonly now?: () => number;
}

export type Assignment = Readonly<Record<Direction, RuleSet>>;

/** What must be written to the kernel, all of it in one epoch. */
export interface Update extends TableDeltas {
  readonly peers: PeerDelta;
  /** For every subject, changed or not. */
  readonly assignments: ReadonlyMap<number, Assignment>;
  readonly problems: readonly Problem[];
}

/**
 * Turns changes to the cluster into changes to the BPF maps, for one node and its pods. It checks
 * the maps' capacities itself, so that no write fails halfway through a rule set.
 */
export class Compiler {
  readonly #options: CompilerOptions;
  readonly #tables = new Tables();
  readonly #pool: RuleSetPool;
  readonly #classes: PeerClasses;
  readonly #sides: Sides;
  readonly #room: Room;
  readonly #subjects = new Map<number, Record<Direction, Slot>>();
  readonly #context: SlotContext = {
    compile: (list) => this.#pool.get(list),
    ref: (set, step) => {
      for (const matcher of this.#tables.refRuleSet(set, step)) this.#sides.ref(matcher, step);
    },
  };

  constructor(options: CompilerOptions) {
    this.#options = options;
    const {
      cluster,
      site,
      capacities,
      noteRows = () => 0,
      now = () => performance.now(),
    } = options;
    let id = Math.max(options.firstId, CLOSED.id + 1);
    const [tables, nextId] = [this.#tables, (): number => id++];
    this.#pool = new RuleSetPool({ cluster, nextId, noteRows });
    this.#classes = new PeerClasses({ cluster, site, capacities, tables, nextId });
    const reclassify = this.#classes.reclassify.bind(this.#classes);
    this.#sides = new Sides(tables.classRows, this.#classes.refMatcher.bind(this.#classes));
    this.#room = new Room({ tables, sides: this.#sides, capacities, reclassify, now });
  }

  /** `changes` are already applied to the cluster. `subjects` are the node and its pods, by id. */
  update(changes: readonly Change[], subjects: ReadonlyMap<number, Subject>): Update {
    this.#classes.markChanged(changes);
    this.#reassign(changes, subjects);
    const slots = [...this.#subjects.values()].flatMap(({ ingress, egress }) => [ingress, egress]);
    if (changes.some(canFreeClassRows)) this.#room.notePeerChange();
    this.#room.share(slots);

    const retained = new Set<RuleSet>();
    for (const slot of slots) {
      slot.commit();
      retained.add(slot.set);
      for (const { shortage } of slot.refused) if (shortage) retained.add(shortage.set);
    }
    this.#pool.retain(retained);
    const assignments = new Map<number, Assignment>();
    for (const [id, { ingress, egress }] of this.#subjects)
      assignments.set(id, { ingress: ingress.set, egress: egress.set });
    const problems = [
      ...slots.flatMap((slot) => slot.problem() ?? []),
      ...this.#classes.problems().map((message) => ({ message })),
    ];
    const peers = this.#classes.drain();
    return { ...this.#tables.drain(), peers, assignments, problems };
  }

  #reassign(changes: readonly Change[], subjects: ReadonlyMap<number, Subject>): void {
    const { cluster, lower } = this.#options;
    const isAffected = affectedBy(changes, cluster.orderedPolicies().length > 0);
    const lowered = new Map<string, Enforced>();
    const rulesOf = (subject: Subject, direction: Direction): Enforced =>
      getOrCreate(
        lowered,
        direction + replicaKey(this.#options, subject),
        () => lower(subject, direction) ?? 'open',
      );
    for (const [id, subject] of subjects) {
      const known = this.#subjects.get(id);
      if (known?.ingress.subject === subject && !isAffected(subject)) continue;
      const slotFor = (direction: Direction): Slot =>
        new Slot(subject, direction, this.#context, () => this.#inherited(id, direction));
      const slots = known ?? { ingress: slotFor('ingress'), egress: slotFor('egress') };
      this.#subjects.set(id, slots);
      for (const direction of DIRECTIONS) {
        const slot = slots[direction];
        slot.subject = subject;
        // An orphaned pod's labels are unknown, so it keeps the rules that it had.
        if (!('orphaned' in subject)) slot.request(rulesOf(subject, direction));
        else if (!known) slot.request(this.#inherited(id, direction));
      }
    }

    for (const [id, slots] of this.#subjects) {
      if (subjects.has(id)) continue;
      for (const slot of Object.values(slots)) slot.request('closed');
      this.#subjects.delete(id);
    }
  }

  #inherited(id: number, direction: Direction): Enforced {
    return this.#options.inherited?.(id, direction) ?? 'closed';
  }
}

/** A new object can only add rows, unless it is a Namespace, whose labels its pods then take on. */
function canFreeClassRows({ before, after }: Change): boolean {
  return before !== undefined || after?.kind === 'Namespace';
}

function givesAddresses(object: ClusterObject): boolean {
  return object.kind === 'AddressGroup' || (object.kind === 'EndpointSlice' && isApiServer(object));
}

/** Which subjects must be lowered again. Only ordered policies select by namespace or Service. */
function affectedBy(
  changes: readonly Change[],
  hasOrdered: boolean,
): (subject: Subject) => boolean {
  const objects = changes.flatMap(({ before, after }) => [before ?? [], after ?? []].flat());
  if (objects.some(({ kind }) => isOrderedKind(kind) || kind === 'Peer')) return () => true;
  if (hasOrdered && objects.some(givesAddresses)) return () => true;
  const byNamespace = groupBy(objects, (object) => {
    if (object.kind === 'NetworkPolicy') return object.namespace;
    if (!hasOrdered) return undefined;
    if (object.kind === 'Namespace') return object.name;
    return object.kind === 'Service' ? object.namespace : undefined;
  });
  return (subject) =>
    subject.kind === 'Pod' &&
    (byNamespace.get(subject.namespace) ?? []).some((object) =>
      object.kind === 'NetworkPolicy'
        ? selects(object.subjects, subject.labels)
        : object.kind !== 'Service' || serves(object, subject),
    );
}
