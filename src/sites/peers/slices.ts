/** Assigns a Peer's workloads to slices. None ever moves, so one pod event writes one slice. */

export const SLICE_SIZE = 100;

/** `before` and the result map a slice's name to its workloads' keys. Empty slices are dropped. */
export function assignToSlices(
  peer: string,
  before: ReadonlyMap<string, readonly string[]>,
  keys: Iterable<string>,
): Map<string, string[]> {
  const unassigned = new Set(keys);
  const slices = new Map<string, string[]>();
  for (const [name, held] of before) {
    const kept = held.filter((key) => unassigned.delete(key));
    if (kept.length > 0) slices.set(name, kept);
  }
  const waiting = [...unassigned];
  for (let number = 0; waiting.length > 0; number++) {
    // A Peer's name has no dot, so no other Peer's slice has this name.
    const name = `${peer}.${number}`;
    const held = slices.get(name) ?? [];
    slices.set(name, [...held, ...waiting.splice(0, SLICE_SIZE - held.length)]);
  }
  return slices;
}
