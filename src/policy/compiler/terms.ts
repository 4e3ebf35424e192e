/** Splits a rule's selectors into terms, and a peer's matching terms into the parts of its class. */
import { countriesIn, matchOf, type Selection } from '../../model/kinds/ordered-policy.js';
import { groupBy } from '../../model/multimap.js';
import type { Selector } from '../../model/selector.js';
import { memoize } from '../memoize.js';
import { digest, itemKey } from '../rule-keys.js';
import type { RulePeer } from '../rules.js';

/** The same as in bpf/rules.h. */
export const MAX_CLASS_PARTS = 7;

/** A term that lists more combinations of values than this is likely to overlap with others. */
const NARROW_VALUES = 4;
/** Overlapping terms of one shape are spread over this many parts, which divides their rows. */
const WIDE_PARTS = 4;
/** The terms that are apart can count on this many of a class's parts. */
const APART_PARTS = 3;

/**
 * The selectors of one rule that test the same keys in the same way, or all of them if the rule has
 * many such shapes. A peer may match any.
 */
export interface Term {
  readonly key: string;
  /** Narrow terms of one shape differ only in their values, so they rarely divide one another. */
  readonly shape: string;
  readonly selections: readonly Selection[];
  /** It shares no part with the terms that are not apart (see sides.ts). */
  readonly isApart?: true;
}

/** A selection's selectors: on namespaces, unless it names one, and on their members. */
function selectorsOf(selection: Selection): Selector[] {
  switch (selection.type) {
    case 'pods': {
      const { namespaces, pods } = selection;
      return typeof namespaces === 'string' ? [pods] : [namespaces, pods];
    }
    case 'workloads':
      return [selection.workloads];
    case 'nodes':
      return [selection.nodes];
  }
}

function shapeOf(selection: Selection): string {
  const tests = selectorsOf(selection).map((each) => each.map((one) => [one.key, one.operator]));
  return selection.type + JSON.stringify(tests);
}

function valuesIn(selection: Selection): number {
  return selectorsOf(selection)
    .flat()
    .reduce(
      (count, { operator, values }) =>
        operator === 'NotIn' ? Infinity : count * Math.max(values.length, 1),
      1,
    );
}

function bucketOf(text: string, buckets: number): number {
  let hash = 0;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  return (hash >>> 8) % buckets;
}

export const termsIn = memoize((peers: readonly RulePeer[]): Term[] => {
  const all = peers.flatMap((peer) => matchOf(peer).selection ?? []);
  const distinct = new Map(all.map((selection) => [itemKey(selection), selection]));
  const shapes = groupBy(distinct, ([, selection]) => shapeOf(selection));
  const groups = shapes.size > MAX_CLASS_PARTS ? new Map([['mixed', [...distinct]]]) : shapes;
  return [...groups].map(([shape, entries]) => {
    const key = digest(entries.map(([name]) => name).sort());
    const selections = entries.map(([, selection]) => selection);
    const isWide = selections.reduce((sum, each) => sum + valuesIn(each), 0) > NARROW_VALUES;
    return { key, shape: isWide ? `${shape} ${bucketOf(key, WIDE_PARTS)}` : shape, selections };
  });
});

export const countriesOf = memoize((peers: readonly RulePeer[]) => countriesIn(peers));

export function partition(terms: Iterable<Term>, usersOf: (term: Term) => number): Term[][] {
  const sides = groupBy(terms, ({ isApart = false }) => isApart);
  const shapesOn = (isApart: boolean): Map<string, Term[]> =>
    groupBy(sides.get(isApart) ?? [], ({ shape }) => shape);
  const [common, apart] = [shapesOn(false), shapesOn(true)];
  const forApart = Math.min(apart.size, Math.max(APART_PARTS, MAX_CLASS_PARTS - common.size));
  return [
    ...merged(common, MAX_CLASS_PARTS - forApart, usersOf),
    ...merged(apart, forApart, usersOf),
  ];
}

/**
 * Any partition gives the same verdicts, but a rule set needs a row for each part that has one of
 * its terms. So each shape is a part. If there are too many, the shapes that few rule sets use
 * share one part, and the others are spread over the rest.
 */
function merged(
  shapes: ReadonlyMap<string, Term[]>,
  limit: number,
  usersOf: (term: Term) => number,
): Term[][] {
  if (shapes.size <= limit) return [...shapes.values()];
  const ranked = [...shapes].map(([shape, members]) => ({
    shape,
    members,
    users: members.reduce((sum, term) => sum + usersOf(term), 0),
  }));
  const most = ranked.reduce((highest, { users }) => Math.max(highest, users), 0);
  const isCommon = ({ users }: { users: number }): boolean => users * users > most;
  const spare = limit - 1;
  const isCrowded = ranked.filter(isCommon).length > spare;
  const parts = groupBy(ranked, (each) =>
    !isCommon(each) ? 'rare' : isCrowded ? bucketOf(each.shape, spare) : each.shape,
  );
  return [...parts.values()].map((part) => part.flatMap(({ members }) => members));
}
