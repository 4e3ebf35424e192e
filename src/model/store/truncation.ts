/** Decides whether it is safe to enforce a policy that has lost its last lines. */
import { isDeepStrictEqual } from 'node:util';

import { isRecord } from '../../source/object.js';
import { DIRECTIONS, type NetworkPolicy, type PolicyRule } from '../kinds/network-policy.js';
import type { ClusterObject } from '../parse-object.js';

/**
 * A NetworkPolicy is safe if it allows no more than before. The other kinds both allow and deny, so
 * they are safe if the change looks like an edit: whole entries removed, and no list left empty.
 */
export function isSafelyTruncated(before: ClusterObject, after: ClusterObject): boolean {
  return before.kind === 'NetworkPolicy' && after.kind === 'NetworkPolicy'
    ? allowsNoMore(before, after)
    : lacksOnlyEntries(before, after);
}

function allowsNoMore(before: NetworkPolicy, after: NetworkPolicy): boolean {
  if (!isDeepStrictEqual(before.subjects, after.subjects)) return false;
  return DIRECTIONS.every((direction) => {
    const earlier = before.rules[direction];
    return !earlier || after.rules[direction]?.every((rule, at) => covers(earlier[at], rule));
  });
}

function covers(earlier: PolicyRule | undefined, rule: PolicyRule): boolean {
  const includes = (all: readonly unknown[], some: readonly unknown[]): boolean =>
    all.length === 0 || (some.length > 0 && isDeepStrictEqual(all.slice(0, some.length), some));
  return !!earlier && includes(earlier.peers, rule.peers) && includes(earlier.ports, rule.ports);
}

function lacksOnlyEntries(before: unknown, after: unknown): boolean {
  if (isDeepStrictEqual(before, after)) return true;
  if (Array.isArray(before) && Array.isArray(after)) {
    // A default action is the last of the rules, wherever it is written.
    const entries = isDeepStrictEqual(before.at(-1), after.at(-1)) ? after.slice(0, -1) : after;
    return after.length > 0 && entries.every((entry, at) => lacksOnlyEntries(before[at], entry));
  }
  if (!isRecord(before) || !isRecord(after)) return false;
  const fields = Object.keys({ ...before, ...after });
  return fields.length > 0 && fields.every((name) => lacksOnlyEntries(before[name], after[name]));
}
