/** Keys for comparing rules in memory. They are never stored, so their form may change. */
import { createHash } from 'node:crypto';

import type { Selector } from '../model/selector.js';
import { addressKey } from '../net/address.js';
import type { Prefix } from '../net/prefix.js';
import { memoize } from './memoize.js';
import {
  type Port,
  type Rule,
  type RuleLabel,
  type RuleList,
  ruleName,
  type RulePeer,
} from './rules.js';

export type Item = RulePeer | Port;

/** A short text that is equal only for equal lists of texts. */
export function digest(texts: readonly string[]): string {
  const text = JSON.stringify(texts);
  return text.length <= 44 ? text : createHash('sha256').update(text).digest('base64');
}

const prefixKey = ({ address, length }: Prefix): string => `${addressKey(address)}/${length}`;

const selectorKey = (selector: Selector): string =>
  selector
    .map(({ key, operator, values }) => JSON.stringify([key, operator, values.toSorted()]))
    .sort()
    .join();

export function itemKey(item: Item): string {
  if ('protocol' in item)
    return `${item.protocol} ${'name' in item ? item.name : `${item.first}..${item.last}`}`;
  switch (item.type) {
    case 'cidr':
      return [prefixKey(item.cidr), ...item.except.map(prefixKey).sort()].join();
    case 'addresses':
      return `addresses ${JSON.stringify([item.group, item.prefixes?.hash, item.failsClosed])}`;
    case 'pods': {
      const { namespaces, pods } = item;
      const where = typeof namespaces === 'string' ? namespaces : selectorKey(namespaces);
      return `pods ${selectorKey(pods)} in ${where}`;
    }
    case 'workloads':
      return `workloads ${selectorKey(item.workloads)}`;
    case 'nodes':
      return `nodes ${selectorKey(item.nodes)}`;
    case 'countries':
      return `countries ${item.countries.toSorted().join()}`;
    case 'domainNames':
      return `domains ${JSON.stringify(item.domainNames)}`;
  }
}

const keysOfItems = memoize((items: readonly Item[]) => {
  const keys = items.map(itemKey);
  return { inOrder: digest(keys), asSet: digest([...new Set(keys)].sort()) };
});

/** The key of a rule's peers, or of its ports. */
export function itemsKey(items: readonly Item[] | 'any'): string {
  return items === 'any' ? items : keysOfItems(items).inOrder;
}

/** Equal for rules that match the same flows, in the same tier and mode, with the same action. */
export const effectOf = memoize(({ tier, audited, action, peers, ports }: Rule): string => {
  const sets = [peers, ports].map((items) => (items === 'any' ? items : keysOfItems(items).asSet));
  return [tier, audited, action, ...sets].join();
});

/** The rule's name, with its action and mode. */
export const labelKey = memoize(
  (rule: RuleLabel): string => `${rule.audited ? 'audited ' : ''}${rule.action} ${ruleName(rule)}`,
);

const ruleKey = memoize((rule: Rule): string =>
  [labelKey(rule), rule.tier, itemsKey(rule.peers), itemsKey(rule.ports)].join(),
);

export const listKey = memoize(
  ({ rules, copies = [], otherProtocols, isolatedBy, auditedBy }: RuleList): string =>
    digest([
      otherProtocols,
      ...[rules.map(ruleKey), copies.map(labelKey), isolatedBy, auditedBy].map(digest),
    ]),
);

/**
 * Moves each rule that repeats an earlier one to `copies`. The earlier rule decides every flow that
 * the copy could, or passes it out of their tier. Each Log rule has an effect of its own.
 */
export const mergeEqualRules = memoize((list: RuleList): RuleList => {
  const seen = new Set<string>();
  const [rules, copies] = [[] as Rule[], [...(list.copies ?? [])]];
  for (const rule of list.rules) {
    const effect = effectOf(rule);
    (seen.has(effect) && rule.action !== 'log' ? copies : rules).push(rule);
    seen.add(effect);
  }
  return rules.length === list.rules.length ? list : { ...list, rules, copies };
});
