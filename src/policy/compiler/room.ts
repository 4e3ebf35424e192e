/** Decides whose rules give way when a table is full, and when they come back. */
import { groupBy } from '../../model/multimap.js';
import { isAudited } from '../rules.js';
import { type Capacities, mapName, RULE_TABLES, type TableName } from './blocks.js';
import type { RuleSet } from './rule-set.js';
import type { Shortage, Slot } from './slot.js';
import type { Charge, Tables } from './tables.js';

/** What a refused rule set needs in `classes` is known only by trying, which is done this often. */
const RECOUNT_MS = 30_000;
/** Restoring one rule set can displace another, and so make room for a third. */
const MAX_PASSES = 3;

const TABLES = [...RULE_TABLES, 'classes'] as const;

export interface RoomOptions {
  readonly tables: Tables;
  readonly capacities: Capacities;
  /** Brings the rows of `classes` up to date with the rule sets. */
  readonly reclassify: () => void;
  readonly now: () => number;
}

/** A namespace, or the cluster-wide policies, and its rows in one table. */
interface Account {
  readonly name: string;
  readonly slots: readonly Slot[];
  readonly pays: (charge: Charge) => boolean;
  readonly rows: number;
}

const ownerOf = ({ subject }: Slot): string => (subject.kind === 'Pod' ? subject.namespace : '');

export class Room {
  readonly #options: RoomOptions;
  /** By table: the rows of its largest namespace, after the last update that had a shortage. */
  readonly #largest = new Map<TableName, number>();
  #peersChangedAt = -Infinity;

  constructor(options: RoomOptions) {
    this.#options = options;
  }

  /** Call when a peer goes or changes, after which a refused rule set may need fewer rows. */
  notePeerChange(): void {
    this.#peersChangedAt = this.#options.now();
  }

  /** Makes every table fit, with as few refusals as it can find. */
  share(slots: readonly Slot[]): void {
    this.#fit(slots);
    for (let pass = 0; pass < MAX_PASSES && this.#restore(slots, pass === 0); pass++)
      this.#fit(slots);
    for (const table of this.#contested(slots))
      this.#largest.set(table, this.#namespaces(slots, table)[0]?.rows ?? 0);
  }

  #freeIn(table: TableName): number {
    return this.#options.capacities[table] - this.#options.tables.sizeOf(table);
  }

  #fit(slots: readonly Slot[]): void {
    const isFull = (table: TableName): boolean => this.#freeIn(table) < 0;
    for (;;) {
      // No pod is classified for rules that another table refuses anyway.
      if (!RULE_TABLES.some(isFull)) this.#options.reclassify();
      const full = TABLES.find(isFull);
      if (!full) return;
      this.#relieve(slots, full);
    }
  }

  /**
   * Refuses some rules. Audited rules go first, because they must never cause a drop. Then go those
   * of the largest namespace, unless the cluster-wide policies alone exceed the capacity.
   */
  #relieve(slots: readonly Slot[], table: TableName): void {
    const capacity = this.#options.capacities[table];
    const reason = `the ${mapName(table)} map is full (${capacity} rows)`;
    const audited = slots.filter(({ set }) => isAudited(set.list));
    const audit = this.#account('', audited, table, () => true);
    if (audit.rows > 0) {
      this.#shrink(audit, table, Infinity, reason, ({ set }) => isAudited(set.list));
      return;
    }
    const cluster = this.#account('', slots, table, (charge) => charge.isClusterWide === true);
    const [first, second] = this.#namespaces(slots, table);
    if (cluster.rows > capacity || !first) {
      const cause = `${reason}, and the cluster-wide policies alone need more`;
      this.#shrink(cluster, table, cluster.rows - capacity, cause);
    } else {
      const cause = `${reason}, and namespace ${first.name} takes the most`;
      this.#shrink(first, table, first.rows - (second?.rows ?? 0), cause);
    }
  }

  /** Refuses an account's largest rule sets, until the table fits or has lost `enough` rows. */
  #shrink(
    { slots, pays }: Account,
    table: TableName,
    enough: number,
    reason: string,
    mayRefuse: (slot: Slot) => boolean = () => true,
  ): void {
    const { tables, now } = this.#options;
    const costOf = (slot: Slot): number =>
      mayRefuse(slot) ? this.#rowsOf([slot.set], table, pays) : 0;
    const costs = new Map(slots.map((slot) => [slot, costOf(slot)]));
    const goal = Math.min(0, this.#freeIn(table) + Math.max(enough, 1));
    while (this.#freeIn(table) < goal) {
      const [{ set }, cost] = [...costs].reduce((a, b) => (b[1] >= a[1] ? b : a));
      if (cost === 0) return;
      const sizes = new Map(tables.chargesOf(set, 'classes').map(({ key, size }) => [key, size]));
      for (const slot of slots.filter((each) => each.set === set)) {
        slot.refuse({ set, reason, table, sizes, at: now() });
        costs.set(slot, costOf(slot));
      }
    }
  }

  /** Brings back refused rules that may fit now. True if there were any. */
  #restore(slots: readonly Slot[], isFirstPass: boolean): boolean {
    const { tables, now } = this.#options;
    const accounts = new Map(
      [...this.#contested(slots)].map((table) => [table, this.#namespaces(slots, table)]),
    );
    const isDue = ({ table, at }: Shortage): boolean =>
      table === 'classes' && this.#peersChangedAt >= at && now() - at >= RECOUNT_MS;
    // Another namespace has grown beyond what this one asks for, so it is that one's turn.
    const isOutgrown = (slot: Slot, shortage: Shortage): boolean => {
      const { table, set } = shortage;
      const all = accounts.get(table) ?? [];
      const largest = all[0]?.rows ?? 0;
      if (isAudited(set.list) || largest <= (this.#largest.get(table) ?? Infinity)) return false;
      const own = all.find(({ name }) => name === ownerOf(slot))?.rows ?? 0;
      return own + this.#needOf(slot, shortage, table, slots) < largest;
    };
    const hasRoom = (slot: Slot, shortage: Shortage): boolean => {
      if (!tables.hasChanged(shortage.table)) return false;
      const short = [shortage.table, ...TABLES].find(
        (table) => this.#needOf(slot, shortage, table, slots) > this.#freeIn(table),
      );
      shortage.table = short ?? shortage.table;
      return !short;
    };

    let hasRestored = false;
    // Enforced rules take the room before audited ones.
    for (const audited of [false, true]) {
      for (const slot of slots) {
        const index = slot.refused.findIndex(
          ({ shortage }) =>
            shortage &&
            isAudited(shortage.set.list) === audited &&
            (hasRoom(slot, shortage) ||
              (isFirstPass && (isDue(shortage) || isOutgrown(slot, shortage)))),
        );
        if (index < 0) continue;
        slot.restore(index);
        hasRestored = true;
      }
    }
    return hasRestored;
  }

  /** How many more rows a table needs if a slot and its replicas get a refused rule set back. */
  #needOf(slot: Slot, { set, sizes }: Shortage, table: TableName, slots: readonly Slot[]): number {
    const { tables } = this.#options;
    const wanted = tables.chargesOf(set, table);
    const added = wanted
      .filter((charge) => tables.usersOf(charge, table) === 0)
      .reduce((sum, { key, size }) => sum + (size ?? sizes.get(key) ?? 0), 0);
    const wantsIt = ({ refused }: Slot): boolean =>
      refused.some(({ shortage }) => shortage?.set === set);
    if (slots.some((other) => other.set === slot.set && !wantsIt(other))) return added;
    const kept = new Set(wanted.map(({ key }) => key));
    const isFreed = (charge: Charge): boolean =>
      !kept.has(charge.key) && tables.usersOf(charge, table) === 1;
    return added - this.#rowsOf([slot.set], table, isFreed);
  }

  /** The tables that have refused rules, and have changed in this update. */
  #contested(slots: readonly Slot[]): Set<TableName> {
    const short = slots.flatMap(({ refused }) => refused.flatMap((each) => each.shortage ?? []));
    const tables = short.map(({ table }) => table);
    return new Set(tables.filter((table) => this.#options.tables.hasChanged(table)));
  }

  /** The namespaces that have rows in a table, largest first. */
  #namespaces(slots: readonly Slot[], table: TableName): Account[] {
    return [...groupBy(slots, ownerOf)]
      .map(([name, own]) => this.#account(name, own, table, (charge) => !charge.isClusterWide))
      .filter(({ rows }) => rows > 0)
      .sort((a, b) => b.rows - a.rows || (a.name < b.name ? 1 : -1));
  }

  #account(name: string, slots: readonly Slot[], table: TableName, pays: Account['pays']): Account {
    const sets = new Set(slots.map(({ set }) => set));
    return { name, slots, pays, rows: this.#rowsOf(sets, table, pays) };
  }

  #rowsOf(sets: Iterable<RuleSet>, table: TableName, pays: Account['pays']): number {
    const counted = new Set<string>();
    let rows = 0;
    for (const set of sets) {
      for (const charge of this.#options.tables.chargesOf(set, table)) {
        if (!counted.has(charge.key) && pays(charge)) rows += charge.size ?? 0;
        counted.add(charge.key);
      }
    }
    return rows;
  }
}
