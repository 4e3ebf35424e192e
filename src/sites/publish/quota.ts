/** Chooses the lines that a site sends when not all of them fit in the limits. */
import { Budget, type Entry, weightOf } from '../wire.js';

export interface Candidate {
  readonly type: Entry['type'];
  readonly namespace: string;
  readonly key: string;
  readonly text: string;
}

interface Weighed extends Candidate {
  readonly weight: number;
}

export interface QuotaResult {
  /** By the entry's key. */
  readonly lines: Map<string, string>;
  /** A limit that excluded some line, if any did. */
  readonly excess: string | undefined;
}

/** The largest namespaces lose lines first, so that no tenant can crowd out another. */
export function applyQuota(candidates: readonly Candidate[]): QuotaResult {
  const weighed = candidates.map((each) => ({ ...each, weight: weightOf(each.text) }));
  const all = takeInOrder(weighed);
  return all.excess ? takeInOrder(smallestNamespaceFirst(weighed)) : all;
}

function takeInOrder(candidates: readonly Weighed[]): QuotaResult {
  const [lines, budget] = [new Map<string, string>(), new Budget()];
  let excess: string | undefined;
  for (const { type, key, text, weight } of candidates) {
    budget.add(type, weight);
    if (!budget.excess) lines.set(key, text);
    else {
      excess = budget.excess;
      budget.add(type, weight, -1);
    }
  }
  return { lines, excess };
}

/** Sorts by the fraction of the limits that a candidate's namespace has used, up to and with it. */
function smallestNamespaceFirst(candidates: readonly Weighed[]): Weighed[] {
  const budgets = new Map<string, Budget>();
  return candidates
    .map((candidate) => {
      const budget = budgets.get(candidate.namespace) ?? new Budget();
      budgets.set(candidate.namespace, budget);
      budget.add(candidate.type, candidate.weight);
      return { candidate, fullness: budget.fullnessFor(candidate.type) };
    })
    .sort((a, b) => a.fullness - b.fullness)
    .map(({ candidate }) => candidate);
}
