/**
 * Finds who caused rows of `classes` that another namespace's matchers hold.
 *
 * All namespaces' terms divide the pods into parts together. If one namespace splits a group of pods
 * 1,000 ways, and 100 matchers of another select that group, those matchers get 100,000 rows. The
 * larger of the two factors is taken to be the cause.
 */
import { getOrCreate } from '../../model/multimap.js';
import type { ClassRows } from './class-rows.js';
import type { Matcher } from './rule-set.js';

/** The owner of the cluster-wide policies' matchers. No rows are shifted to it. */
export const CLUSTER = '';

/** How one owner sees one part. */
interface View {
  readonly owner: string;
  /** How many of the owner's matchers have a row for it. */
  rows: number;
  /** The parts that neither the owner's terms nor the cluster-wide ones tell from it, with itself. */
  readonly alike: { count: number };
}

/** For each owner: the rows to add to those of its own matchers. The numbers add up to zero. */
export function shiftedRows(
  classRows: ClassRows,
  owners: ReadonlyMap<string, ReadonlySet<Matcher>>,
): Map<string, number> {
  const clusterTerms = termsByPart(classRows, owners.get(CLUSTER) ?? []);
  const viewsByPart = new Map<number, View[]>();
  for (const [owner, matchers] of owners)
    for (const [id, view] of viewsOf(classRows, owner, matchers, clusterTerms))
      getOrCreate(viewsByPart, id, () => []).push(view);

  const shifts = new Map<string, number>();
  const shift = (owner: string, rows: number): void => {
    shifts.set(owner, (shifts.get(owner) ?? 0) + rows);
  };
  // The fewer parts are alike to a namespace, the more its terms did to set this one apart.
  const weightOf = ({ owner, alike }: View): number => (owner === CLUSTER ? 0 : 1 / alike.count);
  for (const views of viewsByPart.values()) {
    const total = views.reduce((sum, view) => sum + weightOf(view), 0);
    let perWeight = 0;
    for (const view of views) {
      const { owner, rows, alike } = view;
      const others = total - weightOf(view);
      if (others <= 0 || (owner !== CLUSTER && alike.count <= rows)) continue;
      // The owner alone would need one row for all the parts that are alike.
      const excess = rows - rows / alike.count;
      perWeight += excess / others;
      // The loop below gives every namespace its share, so this takes the owner's back in advance.
      shift(owner, -excess - (excess / others) * weightOf(view));
    }
    for (const view of views) shift(view.owner, perWeight * weightOf(view));
  }
  return new Map([...shifts].map(([owner, rows]) => [owner, Math.round(rows)]));
}

function viewsOf(
  classRows: ClassRows,
  owner: string,
  matchers: ReadonlySet<Matcher>,
  clusterTerms: ReadonlyMap<number, number>,
): Map<number, View> {
  const groups = new Map<string, View['alike']>();
  const views = new Map<number, View>();
  for (const [id, terms] of termsByPart(classRows, matchers)) {
    const alike = getOrCreate(groups, `${terms} ${clusterTerms.get(id) ?? 0}`, () => ({
      count: 0,
    }));
    alike.count++;
    views.set(id, { owner, rows: 0, alike });
  }
  for (const matcher of matchers) {
    for (const id of classRows.rowsOf(matcher)?.keys() ?? []) {
      const view = views.get(id);
      if (view) view.rows++;
    }
  }
  return views;
}

/** Numbers the parts, so that two have the same number if they have the same terms of the matchers. */
function termsByPart(classRows: ClassRows, matchers: Iterable<Matcher>): Map<number, number> {
  const numbers = new Map<number, number>();
  let last = 0;
  for (const key of new Set([...matchers].flatMap(({ rules }) => [...rules.keys()]))) {
    const renumbered = new Map<number | undefined, number>();
    for (const { id } of classRows.partsWith(key))
      numbers.set(
        id,
        getOrCreate(renumbered, numbers.get(id), () => ++last),
      );
  }
  return numbers;
}
