import { createHash } from 'node:crypto';

import { tagOf } from '../../geo/formats/country-rows.js';
import type { PortName } from '../../model/kinds/network-policy.js';
import { memoize } from '../memoize.js';
import { labelKey } from '../rule-keys.js';
import { NO_RULES, peersOf, portNamesIn, portsOf, type Rule, type RuleLabel } from '../rules.js';
import type { Block, RuleSetRow, TableName } from './blocks.js';
import type { ClassRow, Numbered } from './shared-lists.js';
import { countriesOf, type Term, termsIn } from './terms.js';
import { type Bitmap, bitOf, bitsOf } from './tries.js';

/** The rules of a rule set that depend on the peer's class. Its rows in `classes` have its id. */
export interface Matcher {
  readonly id: number;
  readonly terms: readonly Term[];
  readonly portNames: readonly string[];
  /** By the key of a term or of a port name. */
  readonly rules: ReadonlyMap<string, Bitmap>;
  /** That of its NetworkPolicies. Undefined if it has only cluster-wide rules. */
  readonly namespace: string | undefined;
}

/** A rule list compiled as far as it can be without knowing any pod. Replicas share one. */
export interface RuleSet extends RuleSetRow {
  /** Its own, and that of `upperTiers`. */
  readonly matchers: readonly Matcher[];
  /** All its rows but those of its matchers. */
  readonly blocks: ReadonlyMap<TableName, readonly Block[]>;
}

/** The class ids that bpf/rules.h reserves. `compound` is a bit, and all plain ids are lower. */
export const RESERVED = {
  compound: 2 ** 29,
  unplaced: 2 ** 30,
  unlocated: 2 ** 30 + 1,
  country: 2 ** 30 + 2 ** 16,
};

/** The BPF programs recognize these two by id, so they have no rows. */
export const OPEN: RuleSet = {
  id: 0,
  list: NO_RULES,
  anyPeer: 0n,
  anyPort: 0n,
  upperTiers: 0,
  matchers: [],
  lists: { cidrs: [], ports: [], names: [] },
  uses: { terms: false, portNames: false, cidrs: false, ports: false },
  usesCountries: false,
  blocks: new Map(),
};
export const CLOSED: RuleSet = { ...OPEN, id: 1 };

export function portNameKey({ name, protocol }: PortName): string {
  return `${name}/${protocol}`;
}

/** The key of a rule's counter. It hashes name and action, so counts survive edits and restarts. */
export const counterOf = memoize((rule: RuleLabel): bigint =>
  createHash('sha256').update(labelKey(rule)).digest().readBigUInt64BE(),
);

function addBit<Key>(bitmaps: Map<Key, Bitmap>, key: Key, bit: number): void {
  bitmaps.set(key, (bitmaps.get(key) ?? 0n) | bitOf(bit));
}

/** Matches the selectors of the rules in `byTerm`, and the port names of those in `byName`. */
export function matcherOf(
  { id, namespace }: Pick<Matcher, 'id' | 'namespace'>,
  byTerm: readonly Numbered[],
  byName: readonly Numbered[],
): Matcher {
  const rules = new Map<string, Bitmap>();
  const [terms, portNames] = [new Map<string, Term>(), new Set<string>()];
  for (const [bit, rule] of byTerm) {
    for (const term of termsIn(peersOf(rule))) {
      terms.set(term.key, term);
      addBit(rules, term.key, bit);
    }
  }
  for (const [bit, rule] of byName) {
    for (const key of portNamesIn(portsOf(rule)).map(portNameKey)) {
      portNames.add(key);
      addBit(rules, key, bit);
    }
  }
  return { id, namespace, terms: [...terms.values()], portNames: [...portNames], rules };
}

export function countryRows(rules: readonly Rule[]): ClassRow[] {
  const rows = new Map<number, Bitmap>();
  for (const [bit, rule] of rules.entries())
    for (const code of countriesOf(peersOf(rule)))
      addBit(rows, RESERVED.country + tagOf(code), bit);
  return [...rows];
}

/**
 * Bitmaps for a peer whose class (`unplaced`) or country (`unlocated`) is unknown. To fail closed,
 * such a peer matches every enforced Deny and Pass that depends on the unknown fact.
 */
export function failClosedRows(rules: readonly Rule[]): ClassRow[] {
  const stopping = (test: (rule: Rule) => boolean): Bitmap =>
    bitsOf(rules, (rule) => !rule.audited && ['deny', 'pass'].includes(rule.action) && test(rule));
  const needsClass = (rule: Rule): boolean =>
    termsIn(peersOf(rule)).length + portNamesIn(portsOf(rule)).length > 0;
  const rows: ClassRow[] = [
    [RESERVED.unplaced, stopping(needsClass)],
    [RESERVED.unlocated, stopping((rule) => countriesOf(peersOf(rule)).length > 0)],
  ];
  return rows.filter(([, bits]) => bits !== 0n);
}
