import { type FieldPath, formatField, type Origin, type Problem } from '../../errors/problem.js';
import type { Json } from '../../source/kube/client.js';
import { type ApiObject, metadataOf } from '../../source/kube/resources.js';
import { unreadableAddressGroup } from '../kinds/address-group.js';
import { unreadableGeoBlocking } from '../kinds/geoblocking.js';
import { type ClusterObject, parseObject } from '../parse-object.js';
import { isMetadataField } from '../schema/fields.js';
import { type Change, Cluster } from './cluster.js';
import { failClosedSpec } from './fail-closed.js';
import { intern } from './interning.js';

const MAX_PROBLEMS_PER_OBJECT = 5;

/** The kinds whose last good state is a compiled list, which outlasts an invalid spec. */
const WITHOUT_SPEC = new Map<unknown, typeof unreadableGeoBlocking | typeof unreadableAddressGroup>(
  [
    ['GeoBlocking', unreadableGeoBlocking],
    ['AddressGroup', unreadableAddressGroup],
  ],
);

/** The `involvedObject` of an Event. */
export interface ObjectReference {
  readonly apiVersion: string;
  readonly kind: string;
  readonly namespace?: string;
  readonly name?: string;
  readonly uid?: string;
}

export interface ParsedApiObject {
  /** If there are problems, the fail-closed fallback for when there is no last good version. */
  readonly object?: ClusterObject;
  readonly problems?: readonly Problem[];
  /** Despite the problems, the object replaces any earlier version. */
  readonly isClosed?: boolean;
  readonly reference?: ObjectReference;
}

/** The field is private, so that it does not affect comparisons of objects. See TextOrigin. */
export class ApiOrigin implements Origin {
  readonly #key: string;

  constructor(key: string) {
    this.#key = key;
  }

  locate(path: FieldPath): Omit<Problem, 'message'> {
    return { object: this.#key, field: formatField(path) };
  }
}

export function readApiObject({ key, value: whole }: ApiObject): ParsedApiObject {
  const origin = new ApiOrigin(key);
  // The server has validated the metadata, so an unknown field is a new one and not a typo.
  const metadata = Object.fromEntries(
    Object.entries(metadataOf(whole)).filter(([name]) => isMetadataField(name)),
  );
  const parse = (value: Json): ParsedApiObject => {
    const outcome = parseObject({ value: { ...value, metadata }, origin, problems: [] });
    if ('skipped' in outcome) return {};
    if ('object' in outcome) return { object: intern(outcome.object) };
    const { problems, closed } = outcome;
    return { object: closed, problems, isClosed: closed !== undefined };
  };
  const { object, problems, isClosed } = parse(whole);
  if (object && !('origin' in object)) return { object };

  const failClosedObject = (): ClusterObject | undefined => {
    const unreadable = WITHOUT_SPEC.get(kind);
    if (unreadable) {
      const { data } = unreadable.safeParse({ ...whole, metadata });
      return data && { ...data, origin };
    }
    const spec = failClosedSpec(whole, problems ?? []);
    return spec === undefined ? undefined : parse({ apiVersion, kind, spec }).object;
  };
  const { namespace, name, uid } = metadata;
  const [apiVersion, kind] = [String(whole.apiVersion), String(whole.kind)];
  return {
    object: object ?? failClosedObject(),
    problems: problems?.slice(0, MAX_PROBLEMS_PER_OBJECT),
    isClosed,
    reference: { apiVersion, kind, namespace, name, uid },
  };
}

/** Holds the objects in force from the API. An invalid object keeps its last good version. */
export class ApiStore {
  readonly cluster = new Cluster();
  /** By object key, for policies and for invalid objects. */
  readonly references = new Map<string, ObjectReference>();
  readonly #problems = new Map<string, readonly Problem[]>();
  /** The keys of the objects whose version in force is a fail-closed fallback. */
  readonly #fallbacks = new Set<string>();

  get problems(): Problem[] {
    return [...this.#problems.values()].flat();
  }

  apply(parsed: ReadonlyMap<string, ParsedApiObject | undefined>): Change[] {
    return [...parsed].flatMap(([key, { object, problems, isClosed, reference } = {}]) => {
      const hasLastGood =
        this.cluster.get(key) && !this.#fallbacks.has(key) && !WITHOUT_SPEC.has(object?.kind);
      if (reference) this.references.set(key, reference);
      else this.references.delete(key);
      if (problems) this.#problems.set(key, problems);
      else this.#problems.delete(key);

      const isFallback = problems && !isClosed;
      if (isFallback && (hasLastGood || !object)) return [];
      if (isFallback) this.#fallbacks.add(key);
      else this.#fallbacks.delete(key);
      return this.cluster.put(key, object) ?? [];
    });
  }
}
