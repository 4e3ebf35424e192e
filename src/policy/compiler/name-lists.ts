/** The domain names of a rule set's rules, as lists that rule sets share (see shared-lists.ts). */
import { namesIn } from '../../model/kinds/ordered-policy.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { patternsMatching } from '../../net/domain-name.js';
import { memoize } from '../memoize.js';
import { digest } from '../rule-keys.js';
import { peersOf, type Rule, type RulePeer } from '../rules.js';
import { type Block, blockOf, type Rows } from './blocks.js';
import { type ClassRow, MAX_SHARED_LISTS, type Numbered, translate } from './shared-lists.js';
import { type Bitmap, bitOf } from './tries.js';

/** Each list costs a lookup for each name, so groups with fewer names than this go into one list. */
const MANY_NAMES = 64;

interface NameList {
  readonly id: number;
  readonly block: Block;
  /** Bit i is the list's rule i. */
  readonly classes: readonly ClassRow[];
}

const patternsOf = memoize((peers: readonly RulePeer[]) => {
  const patterns = namesIn(peers);
  return { patterns, key: digest(patterns) };
});

const countIn = (members: readonly Numbered[]): number =>
  members.reduce((sum, [, rule]) => sum + patternsOf(peersOf(rule)).patterns.length, 0);

export class NameLists {
  readonly #nextId: () => number;
  readonly #lists = new Map<string, NameList>();

  constructor(nextId: () => number) {
    this.#nextId = nextId;
  }

  /** A rule set's lists, and its rows in `classes`. `groupOf` is as for `chooseLists`. */
  of(
    rules: readonly Rule[],
    groupOf: (rule: Rule) => string,
  ): { ids: number[]; blocks: Block[]; classes: ClassRow[] } {
    const named = [...rules.entries()].filter((member) => countIn([member]) > 0);
    const groups = [...groupBy(named, ([, rule]) => groupOf(rule)).values()].sort(
      (a, b) => countIn(b) - countIn(a),
    );
    const long = groups.filter((group) => countIn(group) > MANY_NAMES).length;
    const rest = groups.splice(Math.min(long, MAX_SHARED_LISTS - 1)).flat();

    const blocks = new Map<number, Block>();
    const classes = new Map<number, Bitmap>();
    for (const members of rest.length > 0 ? [...groups, rest] : groups) {
      // `translate` needs them in the rule set's order.
      const bits = members.sort(([a], [b]) => a - b).map(([bit]) => bit);
      const list = this.#listOf(members.map(([, rule]) => patternsOf(peersOf(rule))));
      blocks.set(list.id, list.block);
      // Two groups can have the same list, and then share its classes.
      for (const [id, matched] of translate(list, bits))
        classes.set(id, (classes.get(id) ?? 0n) | matched);
    }
    return { ids: [...blocks.keys()], blocks: [...blocks.values()], classes: [...classes] };
  }

  retain(ids: ReadonlySet<number>): void {
    for (const [key, { id }] of this.#lists) if (!ids.has(id)) this.#lists.delete(key);
  }

  #listOf(rules: readonly ReturnType<typeof patternsOf>[]): NameList {
    return getOrCreate(this.#lists, digest(rules.map(({ key }) => key)), () => {
      const id = this.#nextId();
      const own = new Map<string, Bitmap>();
      for (const [index, { patterns }] of rules.entries())
        for (const pattern of patterns) own.set(pattern, (own.get(pattern) ?? 0n) | bitOf(index));

      const classes = new Map<string, ClassRow>();
      const rows = [...own.keys()].map((pattern): Rows['names'] => {
        // A lookup finds only the most specific pattern, so each inherits from the wider ones.
        const bits = patternsMatching(pattern).reduce(
          (sum, each) => sum | (own.get(each) ?? 0n),
          0n,
        );
        const [classId] = getOrCreate(classes, bits.toString(32), (): ClassRow => [
          this.#nextId(),
          bits,
        ]);
        return { list: id, pattern, classId };
      });
      // Only cluster-wide kinds can have names.
      const block = { ...blockOf('names', id, rows, (row) => row), isClusterWide: true };
      return { id, block, classes: [...classes.values()] };
    });
  }
}
