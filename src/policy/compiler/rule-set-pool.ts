/** Compiles rule lists. Equal rule sets, long lists and upper tiers are each compiled only once. */
import type { Cluster } from '../../model/store/cluster.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import type { NetworkPolicy } from '../../model/kinds/network-policy.js';
import type { OrderedPolicy } from '../../model/kinds/ordered-policy.js';
import { subjectOf } from '../lowering.js';
import { memoize } from '../memoize.js';
import { digest, itemKey, itemsKey, listKey } from '../rule-keys.js';
import { isUpperTier, peersOf, portsOf, type Rule, type RuleList } from '../rules.js';
import { type Block, blockOf, type ListEntry, type ListField, type Note } from './blocks.js';
import type { Enforced } from './fallback.js';
import { NameLists } from './name-lists.js';
import {
  CLOSED,
  counterOf,
  countryRows,
  failClosedRows,
  type Matcher,
  matcherOf,
  OPEN,
  type RuleSet,
} from './rule-set.js';
import {
  chooseLists,
  chooseNamedLists,
  compileList,
  lengthOf,
  MAX_SHARED_LISTS,
  type SharedList,
  translate,
  withoutNamed,
} from './shared-lists.js';
import { termsIn } from './terms.js';
import { type Bitmap, bitOf, bitsOf, cidrRows, portRows } from './tries.js';

/** A shared matcher costs each new flow more lookups, so fewer terms stay in their rule set. */
const MANY_TERMS = 8;

export interface PoolOptions {
  readonly cluster: Cluster;
  readonly nextId: () => number;
  readonly noteRows: (note: Note) => number;
}

/** What one field of a rule set's rules has in shared lists. */
interface Sharing<Entry = ListEntry> {
  /** By rule number. */
  readonly entries: Map<number, Entry>;
  readonly ids: Set<number>;
  readonly blocks: Set<Block>;
  readonly classes: Map<number, Bitmap>;
}

function noSharing<Entry>(): Sharing<Entry> {
  return { entries: new Map(), ids: new Set(), blocks: new Set(), classes: new Map() };
}

const subjectKey = memoize((policy: NetworkPolicy | OrderedPolicy) =>
  digest([itemKey(subjectOf(policy))]),
);

const counterBlock = memoize((rule: Rule): Block => ({
  ...blockOf('ruleCounters', counterOf(rule), [rule], counterOf),
  isClusterWide: rule.tier !== 'network',
}));

export class RuleSetPool {
  readonly #options: PoolOptions;
  readonly #sets = new Map<string, RuleSet>();
  readonly #lists = new Map<string, { list: SharedList; blocks: Block[] }>();
  readonly #matchers = new Map<string, Matcher>();
  readonly #names: NameLists;

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#names = new NameLists(options.nextId);
  }

  get(list: Enforced): RuleSet {
    if (list === 'open') return OPEN;
    if (list === 'closed') return CLOSED;
    return getOrCreate(this.#sets, listKey(list), () => this.#compile(list));
  }

  /** Forgets all that these rule sets do not use. */
  retain(sets: ReadonlySet<RuleSet>): void {
    const before = this.#sets.size;
    for (const [key, set] of this.#sets) if (!sets.has(set)) this.#sets.delete(key);
    if (this.#sets.size === before) return;
    this.#names.retain(new Set([...sets].flatMap(({ lists }) => lists.names)));
    const used = new Set<unknown>(
      [...sets].flatMap(({ matchers, blocks }) => [...matchers, ...(blocks.get('notes') ?? [])]),
    );
    for (const [key, matcher] of this.#matchers) if (!used.has(matcher)) this.#matchers.delete(key);
    for (const [key, { blocks }] of this.#lists)
      if (!blocks.some((block) => used.has(block))) this.#lists.delete(key);
  }

  #compile(list: RuleList): RuleSet {
    const { rules } = list;
    const id = this.#options.nextId();
    // A policy's key is "NetworkPolicy NAMESPACE/NAME".
    const namespace = (list.isolatedBy[0] ?? list.auditedBy[0])?.split(/[ /]/)[1];
    const isClusterWide = namespace === undefined;
    const [named, plain] = [this.#shareNamed(rules), rules.map(withoutNamed)];
    const peers = this.#share(plain, 'peers', MAX_SHARED_LISTS - named.ids.size);
    const ports = this.#share(rules, 'ports', MAX_SHARED_LISTS);
    const cidrs = cidrRows(plain.map((rule, bit) => (peers.entries.has(bit) ? [] : peersOf(rule))));
    const numbers = portRows(
      rules.map((rule, bit) => (ports.entries.has(bit) ? [] : portsOf(rule))),
    );
    const countries = countryRows(rules);
    const names = this.#names.of(rules, (rule) => this.#groupOf(rule));
    const ofLists = [...named.classes, ...peers.classes, ...ports.classes, ...names.classes];
    const classes = [...countries, ...failClosedRows(rules), ...ofLists];
    const matchers = this.#matchersOf(rules, { id, namespace });

    const own: Block[] = [
      blockOf('ruleSets', id, [id], () => set),
      blockOf('cidrs', id, cidrs, (row) => ({ ...row, ruleSet: id })),
      blockOf('ports', id, numbers, (row) => ({ ...row, ruleSet: id })),
      blockOf('classes', id, classes, ([classId, bits]) => ({ ruleSet: id, classId, rules: bits })),
      this.#noteBlock({
        id,
        list,
        shared: { peers: peers.entries, ports: ports.entries },
        named: named.entries,
      }),
    ].map((block) => ({ ...block, isClusterWide }));
    const blocks = [
      ...own,
      ...rules.map(counterBlock),
      ...named.blocks,
      ...peers.blocks,
      ...ports.blocks,
      ...names.blocks,
    ];
    const set: RuleSet = {
      id,
      list,
      anyPeer: bitsOf(rules, (rule) => rule.peers === 'any'),
      anyPort: bitsOf(rules, (rule) => rule.ports === 'any'),
      matchers,
      upperTiers: matchers[1]?.id ?? 0,
      lists: { cidrs: [...named.ids, ...peers.ids], ports: [...ports.ids], names: names.ids },
      uses: {
        terms: matchers.some(({ terms }) => terms.length > 0),
        portNames: matchers.some(({ portNames }) => portNames.length > 0),
        cidrs: cidrs.length > 0,
        ports: numbers.length > 0,
      },
      usesCountries: countries.length > 0,
      blocks: groupBy(
        blocks.filter(({ size, table }) => size > 0 || table === 'notes'),
        ({ table }) => table,
      ),
    };
    return set;
  }

  /** The upper tiers come first, so their rules have the same bits in every rule set. */
  #matchersOf(rules: readonly Rule[], own: Pick<Matcher, 'id' | 'namespace'>): Matcher[] {
    const all = [...rules.entries()];
    const upper = all.filter(([, rule]) => isUpperTier(rule));
    const keys = upper.flatMap(([bit, rule]) =>
      termsIn(peersOf(rule)).map(({ key }) => `${bit} ${key}`),
    );
    // Without NetworkPolicy, the pods share the whole rule set anyway.
    if (own.namespace === undefined || keys.length <= MANY_TERMS) return [matcherOf(own, all, all)];
    const shared = getOrCreate(this.#matchers, digest(keys), () =>
      matcherOf({ id: this.#options.nextId(), namespace: undefined }, upper, []),
    );
    return [matcherOf(own, all.slice(upper.length), all), shared];
  }

  #shareNamed(rules: readonly Rule[]): Sharing<ListEntry[]> {
    const sharing = noSharing<ListEntry[]>();
    for (const uses of chooseNamedLists(rules)) {
      const items = uses.map(({ peer }) => ({ peers: [peer], ports: [], tier: 'access' as const }));
      const { list, blocks } = this.#listOf(items, 'peers');
      for (const [index, { bits }] of uses.entries()) {
        const mask = bits.reduce((sum, bit) => sum | bitOf(bit), 0n);
        for (const bit of bits)
          getOrCreate(sharing.entries, bit, () => []).push({ list: list.id, index });
        for (const [id, members] of list.classes)
          if (members & bitOf(index))
            sharing.classes.set(id, (sharing.classes.get(id) ?? 0n) | mask);
      }
      sharing.ids.add(list.id);
      for (const block of blocks) sharing.blocks.add(block);
    }
    return sharing;
  }

  #share(rules: readonly Rule[], field: ListField, room: number): Sharing {
    const sharing = noSharing<ListEntry>();
    for (const members of chooseLists(rules, field, (rule) => this.#groupOf(rule), room)) {
      const { list, blocks } = this.#listOf(
        members.map(([, rule]) => rule),
        field,
      );
      // Each of the list's classes takes a row in each rule set, so sharing may save too little.
      if (2 * list.classes.length > lengthOf(members, field)) continue;
      const bits = members.map(([bit]) => bit);
      for (const [index, bit] of bits.entries()) sharing.entries.set(bit, { list: list.id, index });
      // Two groups of rules can have the same list, and then share its classes.
      for (const [id, rules] of translate(list, bits))
        sharing.classes.set(id, (sharing.classes.get(id) ?? 0n) | rules);
      if (list.block.size > 0) sharing.ids.add(list.id);
      for (const block of blocks) sharing.blocks.add(block);
    }
    return sharing;
  }

  #listOf(
    rules: readonly Pick<Rule, ListField | 'tier'>[],
    field: ListField,
  ): { list: SharedList; blocks: Block[] } {
    const isClusterWide = rules.every(({ tier }) => tier !== 'network');
    const key = digest([field, `${isClusterWide}`, ...rules.map((rule) => itemsKey(rule[field]))]);
    return getOrCreate(this.#lists, key, () => {
      const list = compileList(rules, field, this.#options.nextId);
      const blocks = [list.block, this.#noteBlock(list)];
      return { list, blocks: blocks.map((block) => ({ ...block, isClusterWide })) };
    });
  }

  #groupOf({ policy: key, tier, audited }: Rule): string {
    const policy = this.#options.cluster.get(key);
    // An orphaned pod's rules can outlive their policy.
    return `${tier} ${audited} ${policy && 'audited' in policy ? subjectKey(policy) : key}`;
  }

  #noteBlock(note: Note): Block {
    const size = this.#options.noteRows(note);
    return { ...blockOf('notes', note.id, [note], (row) => row), size };
  }
}
