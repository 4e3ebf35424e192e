/** The tables, and the blocks of rows that are added to them and removed as a whole. */
import type { Item } from '../rule-keys.js';
import type { RuleList } from '../rules.js';
import type { Bitmap, CidrRow, PortRow } from './tries.js';

export type ListField = 'peers' | 'ports';

/** Where a shared list has one rule's peers or ports. */
export interface ListEntry {
  readonly list: number;
  readonly index: number;
}

/** The text from which commands, and the next agent, learn a rule set or a shared list. */
export type Note =
  | {
      readonly id: number;
      readonly list: RuleList;
      /** By rule number. */
      readonly shared: Readonly<Record<ListField, ReadonlyMap<number, ListEntry>>>;
      /** By rule number: its AddressGroups and the API server, which `shared` never has. */
      readonly named?: ReadonlyMap<number, readonly ListEntry[]>;
    }
  | { readonly id: number; readonly items: readonly (readonly Item[])[] };

export interface RuleSetRow {
  readonly id: number;
  readonly list: RuleList;
  readonly anyPeer: Bitmap;
  readonly anyPort: Bitmap;
  /** The id of the matcher for the upper tiers if other rule sets can share it, or else 0. */
  readonly upperTiers: number;
  /** The ids of the shared lists that have rows. */
  readonly lists: Readonly<Record<'cidrs' | 'ports' | 'names', readonly number[]>>;
  /** Which tables have rows under its own id, or under `upperTiers`. */
  readonly uses: Readonly<Record<'terms' | 'portNames' | 'cidrs' | 'ports', boolean>>;
  readonly usesCountries: boolean;
}

/**
 * What a row of each table holds. No row ever changes: it is added, and later removed. `ruleSet`
 * may also be the id of a shared list or matcher. In a shared list's rows, `rules` is a class id.
 */
export interface Rows {
  ruleSets: RuleSetRow;
  ruleCounters: bigint;
  cidrs: CidrRow & { readonly ruleSet: number };
  ports: PortRow & { readonly ruleSet: number };
  /** `classId` stands for the rules that have this pattern or a wider one. */
  names: { readonly list: number; readonly pattern: string; readonly classId: number };
  notes: Note;
  classes: { readonly ruleSet: number; readonly classId: number; readonly rules: Bitmap };
  classParts: {
    readonly id: number;
    readonly ports: number;
    readonly selections: readonly number[];
  };
  /** `names` is the class that stands for the names which the pods give to this port. */
  namedPorts: Readonly<Record<'classId' | 'protocol' | 'port' | 'names', number>>;
}

export type TableName = keyof Rows;

/** The tables whose size depends on the rules alone, and those in which only peers have rows. */
export const RULE_TABLES = [
  'ruleSets',
  'ruleCounters',
  'cidrs',
  'ports',
  'names',
  'notes',
] as const;
export const PEER_TABLES = ['classParts', 'namedPorts'] as const;
export const TABLE_NAMES: readonly TableName[] = [...RULE_TABLES, 'classes', ...PEER_TABLES];

export type Capacities = Readonly<Record<TableName | 'peers', number>>;

export interface Block<Name extends TableName = TableName> {
  readonly table: Name;
  /** Unique within the table. */
  readonly key: string;
  /** How many rows of the map it takes. */
  readonly size: number;
  /** Called only for a block that is written to the kernel, or removed from it. */
  readonly rows: () => readonly Rows[Name][];
  /** It comes from cluster-wide policies, and no namespace is charged for it. */
  readonly isClusterWide?: boolean;
}

export function blockOf<Name extends TableName, Source>(
  table: Name,
  key: number | bigint,
  sources: readonly Source[],
  rowOf: (source: Source) => Rows[Name],
): Block<Name> {
  return { table, key: String(key), size: sources.length, rows: () => sources.map(rowOf) };
}

/** The name of a table's BPF map. */
export function mapName(table: string): string {
  return table.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
