/** Decides whose rules give way when a table is full, and when they come back. */
import { groupBy } from '../../model/multimap.js';
import { isAudited } from '../rules.js';
import { type Account, Accounts, ownerOf, type Wish } from './accounts.js';
import { type Capacities, mapName, RULE_TABLES, type TableName } from './blocks.js';
import type { Sides } from './sides.js';
import type { Shortage, Slot } from './slot.js';
import type { Tables } from './tables.js';

/** What a refused rule set needs in `classes` is known only by trying, which is done this often. */
const RECOUNT_MS = 30_000;
/** Restoring one rule set can displace another, and so make room for a third. */
const MAX_PASSES = 2;
/** Each move between the sides reclassifies pods, so only this many come before the refusals. */
const MAX_MOVES = 3;

const TABLES = [...RULE_TABLES, 'classes'] as const;

export interface RoomOptions {
  readonly tables: Tables;
  readonly sides: Sides;
  readonly capacities: Capacities;
  /** Brings the rows of `classes` up to date with the rule sets. */
  readonly reclassify: () => void;
  readonly now: () => number;
}

const wishesOf = (slots: readonly Slot[]): Wish[] =>
  slots.flatMap((slot) =>
    slot.refused.flatMap(({ shortage }) => (shortage ? { slot, shortage } : [])),
  );

export class Room {
  readonly #options: RoomOptions;
  readonly #accounts: Accounts;
  /** By table: the rows of its largest namespace, after the last update that had a shortage. */
  readonly #largest = new Map<TableName, number>();
  #peersChangedAt = -Infinity;

  constructor(options: RoomOptions) {
    this.#options = options;
    this.#accounts = new Accounts(options.tables);
  }

  /** Call when a peer or a selector goes or changes, after which a refused rule set may need fewer rows. */
  notePeerChange(): void {
    this.#peersChangedAt = this.#options.now();
  }

  /** Makes every table fit, with as few refusals as it can find. */
  share(slots: readonly Slot[]): void {
    this.#fit(slots);
    let pass = 0;
    for (; pass < MAX_PASSES && this.#restore(slots, pass === 0); pass++) this.#fit(slots);
    if (pass === MAX_PASSES) this.#restoreSingly(slots);
    for (const table of this.#contested(slots))
      this.#largest.set(table, this.#accounts.namespaces(slots, table)[0]?.rows ?? 0);
  }

  #freeIn(table: TableName): number {
    return this.#options.capacities[table] - this.#options.tables.sizeOf(table);
  }

  /** If the tables cannot fit without a refusal, `undo` is called first. Returns whether it was. */
  #fit(slots: readonly Slot[], undo?: () => void, maxMoves = MAX_MOVES): boolean {
    const { sides, reclassify } = this.#options;
    const isFull = (table: TableName): boolean => this.#freeIn(table) < 0;
    for (let moves = maxMoves; ;) {
      // No pod is classified for rules that another table refuses anyway.
      if (!RULE_TABLES.some(isFull)) reclassify();
      const full = TABLES.find(isFull);
      if (!full) return false;
      if (full === 'classes' && moves > 0) moves = sides.separate(reclassify) ? moves - 1 : 0;
      else if (undo) break;
      else this.#relieve(slots, full);
    }
    undo();
    this.#fit(slots);
    return true;
  }

  /**
   * Refuses some rules. Audited rules go first, because they must never cause a drop. Then go those
   * of the largest namespace, unless the cluster-wide policies alone exceed the capacity.
   */
  #relieve(slots: readonly Slot[], table: TableName): void {
    const capacity = this.#options.capacities[table];
    const reason = `the ${mapName(table)} map is full (${capacity} rows)`;
    const audited = slots.filter(({ set }) => isAudited(set.list));
    const audit = this.#accounts.of('', audited, table, () => true);
    if (audit.rows > 0) {
      this.#shrink(audit, table, Infinity, reason, ({ set }) => isAudited(set.list));
      return;
    }
    const cluster = this.#accounts.of('', slots, table, (charge) => charge.isClusterWide === true);
    const [first, second] = this.#accounts.namespaces(slots, table);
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
      mayRefuse(slot) ? this.#accounts.rowsOf([slot.set], table, pays) : 0;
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
      [...this.#contested(slots)].map((table) => [table, this.#accounts.namespaces(slots, table)]),
    );
    const bySet = groupBy(wishesOf(slots), ({ shortage }) => shortage.set);
    const replicasOf = ({ set }: Shortage): Wish[] => bySet.get(set) ?? [];
    const shortFor = (wishes: readonly Wish[], ...likely: TableName[]): TableName | undefined =>
      [...likely, ...TABLES].find(
        (table) => this.#accounts.needOf(wishes, table, slots) > this.#freeIn(table),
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
      return own + this.#accounts.needOf(replicasOf(shortage), table, slots) < largest;
    };
    const hasRoom = (shortage: Shortage): boolean => {
      if (!tables.hasChanged(shortage.table)) return false;
      const short = shortFor(replicasOf(shortage), shortage.table);
      shortage.table = short ?? shortage.table;
      return !short;
    };

    let hasRestored = false;
    // Enforced rules take the room before audited ones.
    for (const audited of [false, true]) {
      const waiting = wishesOf(slots).filter(
        ({ shortage: { set, table } }) =>
          isAudited(set.list) === audited && tables.hasChanged(table),
      );
      for (const group of this.#accounts.sharingGroups(waiting)) {
        // A slot may be in a group with more than one of its fallbacks. The first is the best.
        const wishes = [...groupBy(group, ({ slot }) => slot).values()].flatMap((all) =>
          all.slice(0, 1),
        );
        if (shortFor(wishes)) continue;
        for (const { slot, shortage } of wishes) slot.restore(shortage);
        hasRestored = true;
      }
      for (const slot of slots) {
        const wish = wishesOf([slot]).find(
          ({ shortage }) =>
            isAudited(shortage.set.list) === audited &&
            (hasRoom(shortage) || (isFirstPass && (isDue(shortage) || isOutgrown(slot, shortage)))),
        );
        if (!wish) continue;
        slot.restore(wish.shortage);
        hasRestored = true;
      }
    }
    return hasRestored;
  }

  /**
   * A rule set that seems to fit can multiply others' rows in `classes`, so that they are refused with
   * it in every pass. Here they come back one at a time, smallest first, and displace nothing.
   */
  #restoreSingly(slots: readonly Slot[]): void {
    const waiting = wishesOf(slots).filter(({ shortage }) =>
      this.#options.tables.hasChanged(shortage.table),
    );
    const trials = [...groupBy(waiting, ({ shortage }) => shortage.set)]
      .map(([set, wishes]) => ({
        wishes,
        audited: Number(isAudited(set.list)),
        need: this.#accounts.needOf(wishes, 'classes', slots),
      }))
      .sort((a, b) => a.audited - b.audited || a.need - b.need);
    // A failed trial is costly, so it ends the moves, and the trials of that namespace's larger sets.
    const failed = new Set<string>();
    for (const { wishes, audited } of trials) {
      const keyOf = ({ slot, shortage }: Wish): string =>
        `${ownerOf(slot)} ${shortage.table} ${audited}`;
      const tried = wishes.filter((wish) => !failed.has(keyOf(wish)));
      const undos = tried.map(({ slot, shortage }) => slot.restore(shortage));
      const undo = (): void => {
        for (const each of undos.reverse()) each();
      };
      const isUndone = this.#fit(slots, undo, failed.size > 0 ? 0 : MAX_MOVES);
      if (isUndone) for (const wish of tried) failed.add(keyOf(wish));
    }
  }

  /** The tables that have refused rules, and have changed in this update. */
  #contested(slots: readonly Slot[]): Set<TableName> {
    const tables = wishesOf(slots).map(({ shortage }) => shortage.table);
    return new Set(tables.filter((table) => this.#options.tables.hasChanged(table)));
  }
}
