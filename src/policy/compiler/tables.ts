import { type Block, mapName, type Rows, TABLE_NAMES, type TableName } from './blocks.js';
import { ClassRows } from './class-rows.js';
import { type Delta, RefCountedMap } from './ref-counted-map.js';
import { CLOSED, type Matcher, OPEN, type RuleSet } from './rule-set.js';

export { mapName, TABLE_NAMES };

export type TableDeltas = { readonly [Name in TableName]: Delta<Rows[Name]> };

/** Rows that a rule set needs in one table, perhaps together with other rule sets. */
export interface Charge {
  readonly key: string;
  /** Unknown for a matcher that is not in use. */
  readonly size?: number;
  readonly isClusterWide?: boolean;
}

function byTable<Value>(make: (name: TableName) => Value): Record<TableName, Value> {
  const entries = TABLE_NAMES.map((name) => [name, make(name)]);
  return Object.fromEntries(entries) as Record<TableName, Value>;
}

const matcherKey = ({ id }: Matcher): string => `matcher ${id}`;

/** The rows that the BPF maps need for the rule sets and classes in use. */
export class Tables {
  readonly classRows = new ClassRows();
  readonly #sets = new RefCountedMap<RuleSet>();
  readonly #matchers = new RefCountedMap<Matcher>();
  readonly #blocks = byTable(() => new RefCountedMap<Block>());
  readonly #sizes = byTable(() => 0);
  readonly #changed = new Set<TableName>();

  sizeOf(table: TableName): number {
    return this.#sizes[table] + (table === 'classes' ? this.classRows.size : 0);
  }

  /** Whether a table has gained or lost rows since the last drain, if only for a moment. */
  hasChanged(table: TableName): boolean {
    return this.#changed.has(table) || (table === 'classes' && this.classRows.hasChanged);
  }

  chargesOf(set: RuleSet, table: TableName): readonly Charge[] {
    const blocks = set.blocks.get(table) ?? [];
    if (table !== 'classes') return blocks;
    const matchers = set.matchers.map((matcher) => ({
      key: matcherKey(matcher),
      size: this.classRows.rowsOf(matcher)?.size,
      isClusterWide: matcher.namespace === undefined,
    }));
    return [...blocks, ...matchers];
  }

  /** How many rule sets in use have the charge. */
  usersOf({ key }: Charge, table: TableName): number {
    return this.#blocks[table].refsOf(key) + this.#matchers.refsOf(key);
  }

  /** Adds or removes a user of a rule set. Returns the matchers that come into use, or go. */
  refRuleSet(set: RuleSet, step: 1 | -1): Matcher[] {
    if (set === OPEN || set === CLOSED || !this.#sets.adjust(String(set.id), set, step)) return [];
    for (const blocks of set.blocks.values())
      for (const block of blocks) this.refBlock(block, step);
    return set.matchers.filter((each) => this.#matchers.adjust(matcherKey(each), each, step));
  }

  refBlock(block: Block, step: 1 | -1): void {
    if (!this.#blocks[block.table].adjust(block.key, block, step)) return;
    this.#sizes[block.table] += step * block.size;
    this.#changed.add(block.table);
  }

  drain(): TableDeltas {
    this.#sets.drain();
    this.#matchers.drain();
    this.#changed.clear();
    return byTable((name) => {
      const blocks = this.#blocks[name].drain();
      const more = name === 'classes' ? this.classRows.drain() : undefined;
      const rows = (side: keyof Delta<Block>): unknown[] =>
        blocks[side].flatMap((block) => block.rows()).concat(more?.[side] ?? []);
      return { added: rows('added'), removed: rows('removed') };
    }) as TableDeltas;
  }
}
