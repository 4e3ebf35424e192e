/**
 * Lets objects that are alike hold their equal parts once: the labels and ports of replicas, and the
 * rules of a policy that each namespace has. That is most of what a large cluster weighs.
 */
import type { ClusterObject } from '../parse-object.js';

/** How many are remembered. Lists are sorted and replicas come in bursts, so a few will do. */
const MAX_MODELS = 512;
const NOTHING: readonly never[] = Object.freeze([]);

const models = new Map<string, ClusterObject>();

/** An equal object, made of an earlier one's parts where it can be. */
export function likened(object: ClusterObject): ClusterObject {
  if (object.kind === 'PeerSlice') {
    let last: unknown;
    const workloads = object.workloads.map((each) => (last = borrow(each, last)) as typeof each);
    return { ...object, workloads };
  }
  const family = familyOf(object);
  if (family === undefined) return object;
  const result = borrow(object, models.get(family)) as ClusterObject;
  if (models.size >= MAX_MODELS) models.clear();
  models.set(family, result);
  return result;
}

function familyOf(object: ClusterObject): string | undefined {
  if (object.kind === 'Pod') return `Pod ${object.namespace} ${object.workload ?? ''}`;
  if (object.kind === 'NetworkPolicy' || object.kind === 'Service')
    return `${object.kind} ${object.name}`;
  return undefined;
}

function borrow(value: unknown, model: unknown): unknown {
  // Equal strings are not yet the same bytes.
  if (value === model) return model;
  if (Array.isArray(value)) return borrowList(value, Array.isArray(model) ? model : NOTHING);
  if (value instanceof Map) return model instanceof Map && isSameMap(value, model) ? model : value;
  return isPlain(value) ? borrowFields(value, isPlain(model) ? model : {}) : value;
}

/** A copy also sheds the room that an array keeps for growing. */
function borrowList(list: readonly unknown[], model: readonly unknown[]): readonly unknown[] {
  if (list.length === 0) return NOTHING;
  const copy = list.map((entry, index) => borrow(entry, model[index]));
  const isSame = copy.length === model.length && copy.every((entry, at) => entry === model[at]);
  return isSame ? model : copy;
}

function borrowFields(fields: Record<string, unknown>, model: Record<string, unknown>): object {
  const copy = { ...fields };
  const names = Object.keys(fields);
  for (const name of names) copy[name] = borrow(fields[name], model[name]);
  const isSame =
    names.length === Object.keys(model).length &&
    names.every((name) => name in model && copy[name] === model[name]);
  return isSame && names.length > 0 ? model : copy;
}

function isSameMap(a: ReadonlyMap<unknown, unknown>, b: ReadonlyMap<unknown, unknown>): boolean {
  return a.size === b.size && [...a].every(([key, value]) => b.has(key) && b.get(key) === value);
}

/** An instance of a class may differ from another in fields that cannot be seen. */
function isPlain(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype
  );
}
