/** The tables, and the blocks of rows that are added to them and removed as a whole. */
import type { RuleList } from '../rules.js';
import type { PeerClass } from './class-pool.js';
import type { RuleSet } from './rule-set.js';
import type { ListEntry, SharedList } from './shared-lists.js';
import type { Bitmap, CidrRow, PortRow } from './tries.js';

/** The text from which commands, and the next agent, learn a rule set or a shared list. */
export type Note =
  | {
      readonly id: number;
      readonly list: RuleList;
      /** By rule number: the peers and ports that are in the note of a shared list. */
      readonly shared: Readonly<Record<SharedList['field'], ReadonlyMap<number, ListEntry>>>;
    }
  | Pick<SharedList, 'id' | 'field' | 'items'>;

/**
 * What a row of each table holds. No row ever changes: it is added, and later removed. `ruleSet`
 * may also be the id of a shared list or matcher. In a shared list's rows, `rules` is a class id.
 */
export interface Rows {
  ruleSets: RuleSet;
  ruleCounters: bigint;
  cidrs: CidrRow & { readonly ruleSet: number };
  ports: PortRow & { readonly ruleSet: number };
  notes: Note;
  classes: { readonly ruleSet: number; readonly classId: number; readonly rules: Bitmap };
  classParts: PeerClass;
  /** `names` is the class that stands for the names which the pods give to this port. */
  namedPorts: Readonly<Record<'classId' | 'protocol' | 'port' | 'names', number>>;
}

export type TableName = keyof Rows;

/** The tables whose size depends on the rules alone, and those in which only peers have rows. */
export const RULE_TABLES = ['ruleSets', 'ruleCounters', 'cidrs', 'ports', 'notes'] as const;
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
