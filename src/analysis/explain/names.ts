/** Matches domain names against the patterns of a peer. */
import { patternsMatching } from '../../net/domain-name.js';
import { memoize } from '../../policy/memoize.js';

const setOf = memoize((patterns: readonly string[]) => new Set(patterns));

/** If `name` is itself a wildcard, whether the patterns match all of its names. */
export function coversName(patterns: readonly string[], name: string): boolean {
  const set = setOf(patterns);
  return patternsMatching(name).some((pattern) => set.has(pattern));
}
