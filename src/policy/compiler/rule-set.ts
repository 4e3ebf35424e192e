import { createHash } from 'node:crypto';

import { tagOf } from '../../geo/formats/country-rows.js';
import type { PortName } from '../../model/kinds/network-policy.js';
import { countriesIn, matchOf, type Selection } from '../../model/kinds/ordered-policy.js';
import { formatAddress } from '../../net/address.js';
import { NO_RULES, peersOf, portsOf, type Rule, type RuleList, ruleName } from '../rules.js';
import {
  type Bitmap,
  bitOf,
  bitsOf,
  type CidrRow,
  cidrRows,
  type PortRow,
  portRows,
} from './tries.js';

/** A rule list compiled as far as it can be without knowing any pod. Replicas share one. */
export interface RuleSet {
  readonly id: number;
  readonly list: RuleList;
  /** The result of `serializeRules`, by which equal lists share a rule set. */
  readonly text: string;
  readonly anyPeer: Bitmap;
  readonly anyPort: Bitmap;
  readonly cidrs: readonly CidrRow[];
  readonly ports: readonly PortRow[];
  readonly selections: ReadonlyMap<string, Readonly<{ selection: Selection; rules: Bitmap }>>;
  readonly portNames: ReadonlyMap<string, Bitmap>;
  /** The bitmaps of the reserved classes, by class id. */
  readonly reserved: ReadonlyMap<number, Bitmap>;
  readonly usesCountries: boolean;
}

/** The class ids that bpf/rules.h reserves. All other ids are lower. */
export const RESERVED = { unplaced: 2 ** 30, unlocated: 2 ** 30 + 1, country: 2 ** 30 + 2 ** 16 };

/** The BPF programs recognize these two by id, so they have no rows. */
export const OPEN: RuleSet = compileRuleSet(0, NO_RULES);
export const CLOSED: RuleSet = compileRuleSet(1, NO_RULES);

export function portNameKey({ name, protocol }: PortName): string {
  return `${name}/${protocol}`;
}

/** The key of a rule's counter. It hashes name and action, so counts survive edits and restarts. */
export function counterOf(rule: Rule): bigint {
  const name = `${rule.audited ? 'audited ' : ''}${rule.action} ${ruleName(rule)}`;
  return createHash('sha256').update(name).digest().readBigUInt64BE();
}

/** A key for comparing lists in memory. It is never stored, so its form may change. */
export function serializeRules(list: RuleList): string {
  return JSON.stringify(list, (_, value: unknown) =>
    typeof value === 'bigint' ? formatAddress(value) : value,
  );
}

export function compileRuleSet(id: number, list: RuleList): RuleSet {
  const selections = new Map<string, { selection: Selection; rules: Bitmap }>();
  const portNames = new Map<string, Bitmap>();
  const reserved = new Map<number, Bitmap>();

  list.rules.forEach((rule, index) => {
    const bit = bitOf(index);
    for (const peer of peersOf(rule)) {
      const { countries = [], selection } = matchOf(peer);
      for (const code of countries) {
        const classId = RESERVED.country + tagOf(code);
        reserved.set(classId, (reserved.get(classId) ?? 0n) | bit);
      }
      if (!selection) continue;
      const key = JSON.stringify(selection);
      selections.set(key, { selection, rules: (selections.get(key)?.rules ?? 0n) | bit });
    }
    for (const port of portsOf(rule)) {
      if (!('name' in port)) continue;
      const key = portNameKey(port);
      portNames.set(key, (portNames.get(key) ?? 0n) | bit);
    }
  });

  const usesCountries = reserved.size > 0;
  for (const [classId, bits] of failClosedRows(list.rules)) if (bits) reserved.set(classId, bits);
  return {
    id,
    list,
    text: serializeRules(list),
    anyPeer: bitsOf(list.rules, ({ peers }) => peers === 'any'),
    anyPort: bitsOf(list.rules, ({ ports }) => ports === 'any'),
    cidrs: cidrRows(list.rules),
    ports: portRows(list.rules),
    selections,
    portNames,
    reserved,
    usesCountries,
  };
}

/**
 * Bitmaps for a peer whose class (`unplaced`) or country (`unlocated`) is unknown. To fail closed,
 * such a peer matches every enforced Deny and Pass that depends on the unknown fact.
 */
function failClosedRows(rules: readonly Rule[]): [classId: number, rules: Bitmap][] {
  const stopping = (test: (rule: Rule) => boolean): Bitmap =>
    bitsOf(rules, (rule) => !rule.audited && ['deny', 'pass'].includes(rule.action) && test(rule));
  const needsClass = (rule: Rule): boolean =>
    peersOf(rule).some((peer) => matchOf(peer).selection) ||
    portsOf(rule).some((port) => 'name' in port);
  return [
    [RESERVED.unplaced, stopping(needsClass)],
    [RESERVED.unlocated, stopping((rule) => countriesIn(peersOf(rule)).length > 0)],
  ];
}
