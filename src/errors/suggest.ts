/** "Did you mean" suggestions for unknown names. */
import { distance } from 'fastest-levenshtein';

/** Longer text is not a typo, and would be slow to compare. */
const MAX_LENGTH = 320;

export function closest(typed: string, names: Iterable<string>): string | undefined {
  if (typed.length > MAX_LENGTH) return undefined;
  const given = typed.toLowerCase();
  let [best, bestEdits]: [string | undefined, number] = [undefined, Infinity];
  for (const name of names) {
    const edits = editDistance(given, name.toLowerCase());
    if (edits < bestEdits && name !== typed) [best, bestEdits] = [name, edits];
  }
  const maxEdits = Math.min(Math.max(1, Math.floor(typed.length / 3)), 3, typed.length - 1);
  return bestEdits <= maxEdits ? best : undefined;
}

/** The edit distance, with two swapped letters counted as one edit. */
function editDistance(a: string, b: string): number {
  const edits = distance(a, b);
  const letters = (text: string): string => text.split('').sort().join('');
  return edits === 2 && letters(a) === letters(b) ? 1 : edits;
}

/** A suffix for an error message. It is empty if no name is close. */
export function suggestion(typed: string, names: Iterable<string>): string {
  const name = closest(typed, names);
  return name === undefined ? '' : `; did you mean ${name}?`;
}
