/**
 * Lets similar objects share their equal parts: the labels and ports of replicas, and the rules of
 * a policy that is repeated in each namespace. These take most of a large cluster's memory.
 */
import type { ClusterObject } from '../parse-object.js';

/** A small cache is enough, because lists are sorted and replicas arrive in bursts. */
const MAX_RECENT = 512;
const NOTHING: readonly never[] = Object.freeze([]);

const recent = new Map<string, ClusterObject>();

/** Returns an equal object that reuses the parts of an earlier one where it can. */
export function intern(object: ClusterObject): ClusterObject {
  if (object.kind === 'PeerSlice') {
    let last: unknown;
    const workloads = object.workloads.map((each) => (last = share(each, last)) as typeof each);
    return { ...object, workloads };
  }
  const group = groupOf(object);
  if (group === undefined) return object;
  const result = share(object, recent.get(group)) as ClusterObject;
  if (recent.size >= MAX_RECENT) recent.clear();
  recent.set(group, result);
  return result;
}

function groupOf(object: ClusterObject): string | undefined {
  if (object.kind === 'Pod') return `Pod ${object.namespace} ${object.workload ?? ''}`;
  if (object.kind === 'NetworkPolicy' || object.kind === 'Service')
    return `${object.kind} ${object.name}`;
  return undefined;
}

function share(value: unknown, earlier: unknown): unknown {
  // Return `earlier`, because equal strings can be separate copies in memory.
  if (value === earlier) return earlier;
  if (Array.isArray(value)) return shareList(value, Array.isArray(earlier) ? earlier : NOTHING);
  if (value instanceof Map)
    return earlier instanceof Map && isSameMap(value, earlier) ? earlier : value;
  return isPlain(value) ? shareFields(value, isPlain(earlier) ? earlier : {}) : value;
}

/** Copying also frees the spare capacity that an array keeps for growing. */
function shareList(list: readonly unknown[], earlier: readonly unknown[]): readonly unknown[] {
  if (list.length === 0) return NOTHING;
  const copy = list.map((entry, index) => share(entry, earlier[index]));
  const isSame = copy.length === earlier.length && copy.every((entry, at) => entry === earlier[at]);
  return isSame ? earlier : copy;
}

function shareFields(fields: Record<string, unknown>, earlier: Record<string, unknown>): object {
  const copy = { ...fields };
  const names = Object.keys(fields);
  for (const name of names) copy[name] = share(fields[name], earlier[name]);
  const isSame =
    names.length === Object.keys(earlier).length &&
    names.every((name) => name in earlier && copy[name] === earlier[name]);
  return isSame && names.length > 0 ? earlier : copy;
}

function isSameMap(a: ReadonlyMap<unknown, unknown>, b: ReadonlyMap<unknown, unknown>): boolean {
  return a.size === b.size && [...a].every(([key, value]) => b.has(key) && b.get(key) === value);
}

/** Class instances are not shared, because they may differ in private fields. */
function isPlain(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype
  );
}
