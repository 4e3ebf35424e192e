/** Validates raw objects: decides which kinds are read, and how their errors are reported. */
import type { z } from 'zod';

import { type FieldPath, type Origin, type Problem, quote } from '../errors/problem.js';
import { KIND_NAMES, type KindName, KINDS, kindsWith } from '../source/kinds.js';
import type { RawObject } from '../source/manifests/documents.js';
import { isRecord, keyOf } from '../source/object.js';
import { accessPolicy } from './kinds/access-policy.js';
import { addressGroup } from './kinds/address-group.js';
import {
  adminNetworkPolicy,
  baselineAdminNetworkPolicy,
  clusterNetworkPolicy,
} from './kinds/admin-policy.js';
import { configMap } from './kinds/config-map.js';
import { serviceExport, serviceImport } from './kinds/export-import.js';
import { geoBlocking } from './kinds/geoblocking.js';
import { namespace, node } from './kinds/namespace-node.js';
import { networkPolicy } from './kinds/network-policy.js';
import { isOrderedKind } from './kinds/ordered-policy.js';
import { peer, peerSlice } from './kinds/peer.js';
import { pod } from './kinds/pod.js';
import { requestPolicy } from './kinds/request-policy.js';
import { secret } from './kinds/secret.js';
import { endpointSlice, service } from './kinds/service.js';
import { metadata } from './schema/fields.js';
import { problemsIn, REPORT_INPUT } from './schema/issues.js';

/** The schema of each kind in the registry. */
export const SCHEMAS = {
  Namespace: plain(namespace),
  Node: plain(node),
  Pod: plain(pod),
  Service: plain(service),
  ConfigMap: located(configMap),
  Secret: plain(secret),
  EndpointSlice: plain(endpointSlice),
  NetworkPolicy: located(networkPolicy),
  GeoBlocking: located(geoBlocking),
  AccessPolicy: located(accessPolicy),
  AddressGroup: located(addressGroup),
  RequestPolicy: located(requestPolicy),
  ClusterNetworkPolicy: located(clusterNetworkPolicy),
  AdminNetworkPolicy: located(adminNetworkPolicy),
  BaselineAdminNetworkPolicy: located(baselineAdminNetworkPolicy),
  Peer: plain(peer),
  PeerSlice: plain(peerSlice),
  Export: plain(serviceExport),
  Import: plain(serviceImport),
} satisfies { [Name in KindName]: Schema<{ kind: Name }> };

export type ClusterObject = z.output<ReturnType<(typeof SCHEMAS)[KindName]>>;

export type ParseResult =
  | { readonly object: ClusterObject }
  | {
      readonly problems: Problem[];
      /** The object's key, if its kind and name could be read. */
      readonly key?: string;
      /** The object with its invalid rules failing closed, if its API specifies how. */
      readonly closed?: ClusterObject;
    }
  | { readonly skipped: true; readonly warning?: Problem };

type Schema<Parsed> = (origin: Origin) => z.ZodType<Parsed>;

function plain<Parsed>(schema: z.ZodType<Parsed>): Schema<Parsed> {
  return () => schema;
}

/** Adds the origin, for later messages about fields. An origin keeps its file's text in memory. */
function located<Fields>(schema: z.ZodType<Fields>): Schema<Fields & { origin: Origin }> {
  return (origin) => schema.transform((fields) => ({ ...fields, origin }));
}

export function isSiteKind(kind: unknown): boolean {
  return KIND_NAMES.some((name) => name === kind && KINDS[name].role === 'site');
}

/** An unknown kind in these groups gets a warning, since its author expects it to be enforced. */
const POLICY_GROUPS = new Set(
  kindsWith('definedBy', 'chart', 'upstream').flatMap((kind) => groupOfKind(kind) ?? []),
);

export function parseObject(raw: RawObject): ParseResult {
  const { kind: name, apiVersion } = raw.value;
  const problem = (path: FieldPath, message: string): Problem => ({
    ...raw.origin.locate(path),
    message,
  });

  if (typeof name !== 'string') {
    // Folders of manifests also hold Helm values and the like, with none of these fields.
    const isObject = ['metadata', 'spec', 'items'].some((field) => field in raw.value);
    return isObject ? { problems: [problem(['kind'], 'is required')] } : { skipped: true };
  }
  if (name.toLowerCase() === 'list')
    return { problems: [problem([], 'expected kind: List, with items')] };
  const kind = kindMeant(name, raw);
  if (!kind) {
    const isPolicy =
      /NetworkPol|^Acces+Pol/.test(name) ||
      String(apiVersion).startsWith('bitfence') ||
      POLICY_GROUPS.has(groupOf(apiVersion) ?? '');
    const message = `${quote(name)} of ${quote(apiVersion)} is not enforced`;
    return { skipped: true, warning: isPolicy ? problem(['kind'], message) : undefined };
  }

  const key = (): string | undefined => keyOfRaw(raw, kind);
  const parse = (): z.ZodSafeParseResult<ClusterObject> =>
    SCHEMAS[kind](raw.origin).safeParse(raw.value, REPORT_INPUT);
  if (kind === 'Pod' && isTemplate(raw)) return { skipped: true };
  // An invalid Secret counts as missing, which matters only to a GeoBlocking that names it.
  if (kind === 'Secret') {
    const { data } = parse();
    return data ? { object: data } : { skipped: true };
  }
  if (raw.problems.length > 0) return { problems: [...raw.problems], key: key() };
  if (name !== kind || !hasVersion(kind, apiVersion)) {
    const [field, expected] =
      name === kind ? ['apiVersion', KINDS[kind].apiVersions.join(' or ')] : ['kind', kind];
    const message = `expected ${expected}, found ${quote(raw.value[field])}`;
    return { problems: [problem([field], message)], key: key() };
  }

  const { data, error } = parse();
  if (!data) return { problems: problemsIn(raw, error), key: key() };
  const errors = 'warnings' in data ? data.warnings.filter(({ isError }) => isError) : [];
  if (errors.length === 0) return { object: data };
  const problems = errors.map(({ path, message }) => problem(path, message));
  return { problems, key: key(), closed: data };
}

/** Undefined for the core group, and for text that cannot be a group because it has no dot. */
function groupOf(apiVersion: unknown): string | undefined {
  return typeof apiVersion === 'string' ? /^([^/]+\.[^/]+)\//.exec(apiVersion)?.[1] : undefined;
}

function groupOfKind(kind: KindName): string | undefined {
  return groupOf(KINDS[kind].apiVersions[0]);
}

function hasVersion(kind: KindName, apiVersion: unknown): boolean {
  return KINDS[kind].apiVersions.some((known) => known === apiVersion);
}

/**
 * The kind that an object is, or is a misspelling of. A misspelt policy must be an error, because
 * skipping it would remove the policy. Another project's kind of the same name is skipped.
 */
function kindMeant(name: string, { value: { apiVersion, spec } }: RawObject): KindName | undefined {
  const group = groupOf(apiVersion);
  const named = KIND_NAMES.find((kind) => kind.toLowerCase() === name.toLowerCase());
  if (named && group && group === groupOfKind(named)) return named;
  if (isSiteKind(named) || named === 'AddressGroup')
    return String(apiVersion).startsWith('bitfence') ? named : undefined;
  const has = (fields: readonly string[]): boolean =>
    isRecord(spec) && fields.some((field) => field in spec);
  const isForRequests = has(['hosts']) && has(['authorization', 'authorizers', 'jwt']);
  if (named === 'RequestPolicy') return !group || isForRequests ? named : undefined;
  if (!named && group === groupOfKind('RequestPolicy') && isForRequests) return 'RequestPolicy';
  if (isOrderedKind(named)) {
    // Antrea and ClusterLink have kinds of these names, with no subject.
    const isOurs = !group || POLICY_GROUPS.has(group) || has(['subject']);
    return isOurs ? named : undefined;
  }
  if (named) {
    // Calico and others have kinds of the same names.
    const isOurs = !group || /^network|^discovery\.k8s|^geoblocking/.test(group);
    return isOurs || named === 'GeoBlocking' ? named : undefined;
  }
  const isShaped = has([
    'podSelector',
    'policyTypes',
    'subject',
    'ipRange',
    'countries',
    'feeds',
    'gbService',
  ]);
  return isShaped && group ? KIND_NAMES.find((kind) => hasVersion(kind, apiVersion)) : undefined;
}

/** A pod that has only a `generateName` has not been created, so it has no address. */
function isTemplate({ value }: RawObject): boolean {
  const { metadata: given, status } = value;
  return isRecord(given) && 'generateName' in given && !given.name && !status;
}

function keyOfRaw({ value }: RawObject, kind: KindName): string | undefined {
  const given = isRecord(value.metadata) ? value.metadata : {};
  const { name, namespace } =
    metadata.safeParse({ name: given.name, namespace: given.namespace }).data ?? {};
  if (name === undefined) return undefined;
  return keyOf({ kind, namespace: KINDS[kind].scope === 'Cluster' ? undefined : namespace, name });
}
