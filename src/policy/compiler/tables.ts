import { PORT_PROTOCOLS } from '../../net/protocol.js';
import type { PeerClass } from './classes.js';
import { type Delta, RefCountedMap } from './ref-counted-map.js';
import { counterOf, portNameKey, RESERVED, type RuleSet } from './rule-set.js';
import type { Bitmap, CidrRow, PortRow } from './tries.js';

interface ClassRow {
  readonly ruleSet: number;
  readonly classId: number;
  readonly rules: Bitmap;
}

/** What a row of each table holds. No row ever changes: it is added, and later removed. */
export interface Rows {
  ruleSets: RuleSet;
  ruleCounters: bigint;
  cidrs: CidrRow & { readonly ruleSet: number };
  ports: PortRow & { readonly ruleSet: number };
  classes: ClassRow;
  namedPorts: ClassRow & { readonly protocol: number; readonly port: number };
}

export type TableName = keyof Rows;
export type TableDeltas = { readonly [Name in TableName]: Delta<Rows[Name]> };

export const TABLE_NAMES: readonly TableName[] = [
  'ruleSets',
  'ruleCounters',
  'cidrs',
  'ports',
  'classes',
  'namedPorts',
];

/** The rows that the BPF maps need for the rule sets and classes in use. */
export class Tables {
  readonly rows: { readonly [Name in TableName]: RefCountedMap<Rows[Name]> } = {
    ruleSets: new RefCountedMap(),
    ruleCounters: new RefCountedMap(),
    cidrs: new RefCountedMap(),
    ports: new RefCountedMap(),
    classes: new RefCountedMap(),
    namedPorts: new RefCountedMap(),
  };
  readonly #classes = new Set<PeerClass>();

  /** Adds or removes a user of a rule set. True if it was the first or the last. */
  refRuleSet(set: RuleSet, step: 1 | -1): boolean {
    if (!this.rows.ruleSets.adjust(set.text, set, step)) return false;
    const ruleSet = set.id;
    for (const counter of set.list.rules.map(counterOf)) {
      this.rows.ruleCounters.adjust(String(counter), counter, step);
    }
    for (const name of ['cidrs', 'ports'] as const) {
      const table: RefCountedMap<Rows[typeof name]> = this.rows[name];
      set[name].forEach((row, index) =>
        table.adjust(`${ruleSet} ${index}`, { ...row, ruleSet }, step),
      );
    }
    for (const [classId, rules] of set.reserved)
      this.rows.classes.adjust(`${ruleSet} ${classId}`, { ruleSet, classId, rules }, step);
    for (const peerClass of this.#classes) this.#refPair(set, peerClass, step);
    return true;
  }

  refClass(peerClass: PeerClass, step: 1 | -1): void {
    if (step > 0) this.#classes.add(peerClass);
    else this.#classes.delete(peerClass);
    for (const set of this.rows.ruleSets) this.#refPair(set, peerClass, step);
  }

  /** How many rows of a table each rule set has, by its id. */
  rowsByRuleSet(name: TableName): Map<number, number> {
    const rowCounts = new Map<number, number>();
    if (name === 'ruleSets' || name === 'ruleCounters') {
      for (const { id, list } of this.rows.ruleSets) {
        rowCounts.set(id, list.rules.length + (name === 'ruleSets' ? 1 : 0));
      }
    } else {
      for (const { ruleSet } of this.rows[name])
        rowCounts.set(ruleSet, (rowCounts.get(ruleSet) ?? 0) + 1);
    }
    return rowCounts;
  }

  /** The rule sets added since the last drain that have rows in a table, most rows first. */
  newByCost(name: TableName): RuleSet[] {
    const rowCounts = this.rowsByRuleSet(name);
    const rowCount = ({ id }: RuleSet): number => rowCounts.get(id) ?? 0;
    return [...this.rows.ruleSets]
      .filter((set) => this.rows.ruleSets.isNew(set.text) && rowCount(set) > 0)
      .sort((a, b) => rowCount(b) - rowCount(a) || b.id - a.id);
  }

  /** The classes to evict so that a table fits, newest first. */
  newestClasses(name: 'classes' | 'namedPorts', capacity: number): Set<number> {
    const ids = [...this.rows[name]]
      .map(({ classId }) => classId)
      .filter((id) => id < RESERVED.unplaced)
      .sort((a, b) => b - a);
    return new Set(ids.slice(0, this.rows[name].size - capacity));
  }

  drain(): TableDeltas {
    const deltas = TABLE_NAMES.map((name) => [name, this.rows[name].drain()]);
    return Object.fromEntries(deltas) as TableDeltas;
  }

  #refPair(set: RuleSet, { id: classId, selections, ports }: PeerClass, step: 1 | -1): void {
    const ruleSet = set.id;
    const rules = selections.reduce(
      (bits, key) => bits | (set.selections.get(key)?.rules ?? 0n),
      0n,
    );
    if (rules) this.rows.classes.adjust(`${ruleSet} ${classId}`, { ruleSet, classId, rules }, step);

    for (const { protocol, port } of set.portNames.size > 0 ? ports : []) {
      // One port may have several names.
      const rules = ports
        .filter((named) => named.protocol === protocol && named.port === port)
        .reduce((bits, named) => bits | (set.portNames.get(portNameKey(named)) ?? 0n), 0n);
      const row = { ruleSet, classId, protocol: PORT_PROTOCOLS[protocol], port, rules };
      if (rules)
        this.rows.namedPorts.adjust(`${ruleSet} ${classId} ${protocol} ${port}`, row, step);
    }
  }
}

/** The name of a table's BPF map. */
export function mapName(table: string): string {
  return table.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
