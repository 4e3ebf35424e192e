import type { Problem } from '../../errors/problem.js';
import { type Direction, DIRECTIONS } from '../../model/kinds/network-policy.js';
import { isOrderedKind } from '../../model/kinds/ordered-policy.js';
import { podName } from '../../model/kinds/pod.js';
import { serves } from '../../model/kinds/service.js';
import type { Change } from '../../model/store/cluster.js';
import type { Scope } from '../pod-sets.js';
import {
  isAudited,
  type Lowering,
  policiesOf,
  type RuleList,
  type Subject,
  withoutAudit,
} from '../rules.js';
import { PeerClasses, type PeerDelta } from './classes.js';
import { applyRuleLimit, CLOSING, type Enforced, type Fallback, fallbacksFor } from './fallback.js';
import { CLOSED, compileRuleSet, OPEN, type RuleSet, serializeRules } from './rule-set.js';
import { mapName, TABLE_NAMES, type TableDeltas, type TableName, Tables } from './tables.js';

/** The most policies on which one refused rule set is reported. */
const MAX_REPORTED_POLICIES = 10;

export type Capacities = Readonly<Record<TableName | 'peers', number>>;

export interface CompilerOptions extends Scope {
  readonly lower: Lowering;
  readonly capacities: Capacities;
  /** Greater than every rule set id and class id that is already in the kernel. */
  readonly firstId: number;
  /** The rules that the previous agent left in the kernel for a subject. */
  readonly inherited?: (subject: number, direction: Direction) => RuleList | 'open' | undefined;
}

export type Assignment = Readonly<Record<Direction, RuleSet>>;

/** What must be written to the kernel, all of it in one epoch. */
export interface Update extends TableDeltas {
  readonly peers: PeerDelta;
  /** For every subject, changed or not. */
  readonly assignments: ReadonlyMap<number, Assignment>;
  readonly problems: readonly Problem[];
}

/** One direction of one subject. */
interface Slot {
  readonly direction: Direction;
  subject: Subject;
  set: RuleSet;
  /** Set only during an update: the previous rule set, and what to try if `set` does not fit. */
  lastGood?: () => RuleSet;
  fallbacks?: Fallback[];
  /** If `set` is a fallback: its description, and why the policies' own rules were refused. */
  outcome?: string;
  refusal?: string;
  /** Why audited rules were left out. They are dropped first, to leave room for enforced rules. */
  auditRefusal?: string;
  /** The policies that select the subject in this direction. */
  policies?: readonly string[];
}

/**
 * Turns changes to the cluster into changes to the BPF maps, for one node and its pods. It checks
 * the maps' capacities itself, so that no write fails halfway through a rule set.
 */
export class Compiler {
  readonly #options: CompilerOptions;
  readonly #tables = new Tables();
  readonly #classes: PeerClasses;
  readonly #subjects = new Map<number, Record<Direction, Slot>>();
  #nextId: number;

  constructor(options: CompilerOptions) {
    this.#options = options;
    this.#nextId = Math.max(options.firstId, CLOSED.id + 1);
    this.#classes = new PeerClasses({
      cluster: options.cluster,
      site: options.site,
      capacity: options.capacities.peers,
      nextId: () => this.#nextId++,
      onClass: (peerClass, step) => {
        this.#tables.refClass(peerClass, step);
      },
    });
  }

  /** `changes` are already applied to the cluster. `subjects` are the node and its pods, by id. */
  update(changes: readonly Change[], subjects: ReadonlyMap<number, Subject>): Update {
    this.#classes.markChanged(changes);
    this.#reassign(changes, subjects);
    this.#fit();

    const assignments = new Map<number, Assignment>();
    for (const [id, { ingress, egress }] of this.#subjects) {
      ingress.lastGood = egress.lastGood = ingress.fallbacks = egress.fallbacks = undefined;
      assignments.set(id, { ingress: ingress.set, egress: egress.set });
    }
    const peers = this.#classes.drain();
    return { ...this.#tables.drain(), peers, assignments, problems: this.#problems() };
  }

  #reassign(changes: readonly Change[], subjects: ReadonlyMap<number, Subject>): void {
    const isAffected = affectedBy(changes, this.#options.cluster.orderedPolicies().length > 0);
    for (const [id, subject] of subjects) {
      const known = this.#subjects.get(id);
      const slots: Record<Direction, Slot> = known ?? {
        ingress: { direction: 'ingress', subject, set: CLOSED },
        egress: { direction: 'egress', subject, set: CLOSED },
      };
      this.#subjects.set(id, slots);
      for (const slot of Object.values(slots)) {
        const wasRefused = slot.refusal ?? slot.auditRefusal;
        if (known && slot.subject === subject && !isAffected(subject) && !wasRefused) continue;
        const { set, direction } = slot;
        slot.subject = subject;
        slot.lastGood = (): RuleSet => (known ? set : this.#inherited(id, direction));
        // An orphaned pod's labels are unknown, so it keeps the rules that it had.
        if ('orphaned' in subject) this.#assign(slot, slot.lastGood());
        else this.#lower(slot);
      }
    }

    for (const [id, slots] of this.#subjects) {
      if (subjects.has(id)) continue;
      for (const slot of Object.values(slots)) this.#assign(slot, CLOSED);
      this.#subjects.delete(id);
    }
  }

  #lower(slot: Slot): void {
    const requested = this.#options.lower(slot.subject, slot.direction);
    const { list, auditRefusal, refusal } = applyRuleLimit(requested, () => lastGoodOf(slot));
    slot.policies = requested && policiesOf(requested);
    slot.auditRefusal = auditRefusal;
    slot.refusal = refusal?.reason;
    slot.outcome = refusal?.outcome;
    slot.fallbacks = refusal?.rest;
    this.#assign(slot, this.#ruleSetOf(list));
  }

  #refuseAudit(slot: Slot, reason: string): void {
    slot.auditRefusal = reason;
    this.#assign(slot, this.#ruleSetOf(withoutAudit(slot.set.list) ?? 'open'));
  }

  #inherited(id: number, direction: Direction): RuleSet {
    return this.#ruleSetOf(this.#options.inherited?.(id, direction) ?? 'closed');
  }

  #ruleSetOf(list: Enforced): RuleSet {
    if (list === 'open') return OPEN;
    if (list === 'closed') return CLOSED;
    const existing = this.#tables.rows.ruleSets.get(serializeRules(list));
    return existing ?? compileRuleSet(this.#nextId++, list);
  }

  #assign(slot: Slot, set: RuleSet): void {
    this.#ref(set, 1);
    this.#ref(slot.set, -1);
    slot.set = set;
  }

  #ref(set: RuleSet, step: 1 | -1): void {
    if (set === OPEN || set === CLOSED) return;
    if (this.#tables.refRuleSet(set, step)) this.#classes.refRuleSet(set, step);
  }

  #refuse(slot: Slot, reason: string): void {
    slot.refusal ??= reason;
    slot.fallbacks ??= fallbacksFor(slot.set.list, lastGoodOf(slot));
    const { list, outcome } = slot.fallbacks.shift() ?? CLOSING;
    slot.outcome = outcome;
    this.#assign(slot, this.#ruleSetOf(list));
  }

  /**
   * Frees rows until every table fits. It drops audited rules first, then replaces this update's
   * largest new rule sets with fallbacks, then evicts the newest classes.
   */
  #fit(): void {
    const { capacities } = this.#options;
    for (;;) {
      this.#classes.reclassify();
      const full = TABLE_NAMES.find((name) => this.#tables.rows[name].size > capacities[name]);
      if (!full) return;

      const reason = `the ${mapName(full)} map is full (${capacities[full]} rows)`;
      const users = this.#tables.rowsByRuleSet(full);
      const audited = this.#slots().filter(({ set }) => users.has(set.id) && isAudited(set.list));
      for (const slot of audited) this.#refuseAudit(slot, reason);
      if (audited.length > 0) continue;

      // After a restart every rule set is new. Those that were already in force are refused last.
      const unchanged = this.#slots().filter(
        ({ set, lastGood }) => !lastGood || lastGood() === set,
      );
      const evictable =
        full === 'classes' || full === 'namedPorts'
          ? this.#tables.newestClasses(full, capacities[full])
          : new Set<number>();
      const candidates = this.#tables.newByCost(full);
      const victim =
        candidates.find((set) => !unchanged.some((slot) => slot.set === set)) ??
        (evictable.size > 0 ? undefined : candidates[0]);
      if (victim) {
        for (const slot of this.#slots()) if (slot.set === victim) this.#refuse(slot, reason);
      } else if (evictable.size > 0) {
        this.#classes.evict(evictable);
      } else {
        throw new Error(`${mapName(full)} is full of rows that fitted before`);
      }
    }
  }

  #slots(): Slot[] {
    return [...this.#subjects.values()].flatMap((slots) => DIRECTIONS.map((name) => slots[name]));
  }

  #problems(): Problem[] {
    const problems = this.#slots().flatMap(
      ({ subject, direction, outcome = '', refusal, auditRefusal, policies }) => {
        const cause = refusal ?? auditRefusal;
        if (!cause) return [];
        const name = subject.kind === 'Pod' ? podName(subject) : `node ${subject.name}`;
        const message = `${direction} of ${name} ${refusal ? outcome : 'is not audited'}: ${cause}`;
        return { message, policies: policies?.slice(0, MAX_REPORTED_POLICIES) };
      },
    );
    const { waiting } = this.#classes;
    const message = `${waiting} pod addresses match no selector: the peers, classes or named_ports map is full`;
    return waiting > 0 ? [...problems, { message }] : problems;
  }
}

function lastGoodOf({ lastGood }: Slot): RuleList {
  return (lastGood?.() ?? CLOSED).list;
}

/** Which subjects must be lowered again. Only ordered policies select by namespace or Service. */
function affectedBy(
  changes: readonly Change[],
  hasOrdered: boolean,
): (subject: Subject) => boolean {
  const objects = changes.flatMap(({ before, after }) => [before, after]);
  if (objects.some((object) => isOrderedKind(object?.kind) || object?.kind === 'Peer'))
    return () => true;
  const namespaces = new Set<string>();
  for (const object of objects) {
    if (object?.kind === 'NetworkPolicy') namespaces.add(object.namespace);
    if (hasOrdered && object?.kind === 'Namespace') namespaces.add(object.name);
  }
  const services = hasOrdered ? objects.filter((object) => object?.kind === 'Service') : [];
  return (subject) =>
    subject.kind === 'Pod' &&
    (namespaces.has(subject.namespace) || services.some((service) => serves(service, subject)));
}
