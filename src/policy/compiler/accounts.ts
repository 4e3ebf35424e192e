/** Counts the rows that a namespace takes in a table, and those that refused rules would need. */
import { groupBy } from '../../model/multimap.js';
import type { TableName } from './blocks.js';
import type { RuleSet } from './rule-set.js';
import type { Shortage, Slot } from './slot.js';
import type { Charge, Tables } from './tables.js';

/** A namespace, or the cluster-wide policies, and its rows in one table. */
export interface Account {
  readonly name: string;
  readonly slots: readonly Slot[];
  readonly pays: (charge: Charge) => boolean;
  readonly rows: number;
}

/** A slot, and a refused rule set that it asks to have back. */
export interface Wish {
  readonly slot: Slot;
  readonly shortage: Shortage;
}

export const ownerOf = ({ subject }: Slot): string =>
  subject.kind === 'Pod' ? subject.namespace : '';

export class Accounts {
  readonly #tables: Tables;

  constructor(tables: Tables) {
    this.#tables = tables;
  }

  /** The namespaces that have rows in a table, largest first. */
  namespaces(slots: readonly Slot[], table: TableName): Account[] {
    return [...groupBy(slots, ownerOf)]
      .map(([name, own]) => this.of(name, own, table, (charge) => !charge.isClusterWide))
      .filter(({ rows }) => rows > 0)
      .sort((a, b) => b.rows - a.rows || (a.name < b.name ? 1 : -1));
  }

  of(name: string, slots: readonly Slot[], table: TableName, pays: Account['pays']): Account {
    const sets = new Set(slots.map(({ set }) => set));
    return { name, slots, pays, rows: this.rowsOf(sets, table, pays) };
  }

  rowsOf(sets: Iterable<RuleSet>, table: TableName, pays: Account['pays']): number {
    const counted = new Set<string>();
    let rows = 0;
    for (const set of sets) {
      for (const charge of this.#tables.chargesOf(set, table)) {
        if (!counted.has(charge.key) && pays(charge)) rows += charge.size ?? 0;
        counted.add(charge.key);
      }
    }
    return rows;
  }

  /** How many more rows a table needs if all these wishes are granted. */
  needOf(wishes: readonly Wish[], table: TableName, slots: readonly Slot[]): number {
    const tables = this.#tables;
    const added = new Map<string, number>();
    for (const [set, sizes] of new Map(
      wishes.map(({ shortage }) => [shortage.set, shortage.sizes]),
    )) {
      for (const charge of tables.chargesOf(set, table)) {
        const { key, size } = charge;
        added.set(key, tables.usersOf(charge, table) > 0 ? 0 : (size ?? sizes.get(key) ?? 0));
      }
    }
    const moving = new Set(wishes.map(({ slot }) => slot));
    const left = new Set([...moving].map(({ set }) => set));
    for (const slot of slots) if (!moving.has(slot)) left.delete(slot.set);
    const uses = groupBy(
      [...left].flatMap((set) => tables.chargesOf(set, table)),
      ({ key }) => key,
    );
    const isFreed = (charge: Charge): boolean =>
      !added.has(charge.key) && tables.usersOf(charge, table) === uses.get(charge.key)?.length;
    return (
      [...added.values()].reduce((sum, rows) => sum + rows, 0) - this.rowsOf(left, table, isFreed)
    );
  }

  /**
   * The groups of different rule sets that wait for one shared list. The list's earlier version is
   * freed only if all of a group come back together.
   */
  sharingGroups(wishes: readonly Wish[]): Wish[][] {
    const groups = groupBy(wishes, ({ shortage: { set, table } }) => {
      const [largest] = this.#tables
        .chargesOf(set, table)
        .filter((charge) => this.#tables.usersOf(charge, table) === 0)
        .sort((a, b) => (b.size ?? 0) - (a.size ?? 0));
      return `${table} ${largest?.key ?? set.id}`;
    });
    return [...groups.values()].filter(
      (group) => new Set(group.map(({ shortage }) => shortage.set)).size > 1,
    );
  }
}
