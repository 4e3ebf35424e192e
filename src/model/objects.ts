/** Raw objects to validated ones: which kinds are read, and how a fault in one is reported. */
import type { z } from 'zod';

import { keyOf } from '../source/key.js';
import type { RawObject } from '../source/documents.js';
import { isRecord } from '../source/record.js';
import { type FieldPath, type Origin, type Problem, quote } from '../source/problem.js';
import { accessPolicy } from './access-policy.js';
import {
  adminNetworkPolicy,
  baselineAdminNetworkPolicy,
  clusterNetworkPolicy,
} from './admin-policy.js';
import { type ConfigMap, configMap } from './config-map.js';
import { metadata } from './fields.js';
import { type GeoBlocking, geoBlocking } from './geoblocking.js';
import { type Export, type Import, serviceExport, serviceImport } from './import.js';
import { type Namespace, namespace, type Node, node } from './infrastructure.js';
import { problemsIn, REPORT_INPUT } from './issues.js';
import { type NetworkPolicy, networkPolicy } from './network-policy.js';
import { isOrderedKind, type OrderedKind, type OrderedPolicy } from './ordered-policy.js';
import { type Peer, peer, type PeerSlice, peerSlice } from './peer.js';
import { type Pod, pod } from './pod.js';
import { type RequestPolicy, requestPolicy } from './request-policy.js';
import { type Secret, secret } from './secret.js';
import { type EndpointSlice, endpointSlice, type Service, service } from './service.js';

export type ClusterObject =
  | ConfigMap
  | EndpointSlice
  | Export
  | GeoBlocking
  | Import
  | Namespace
  | NetworkPolicy
  | Node
  | { [Kind in OrderedKind]: OrderedPolicy<Kind> }[OrderedKind]
  | Peer
  | PeerSlice
  | Pod
  | RequestPolicy
  | Secret
  | Service;

export type Outcome =
  | { readonly object: ClusterObject }
  | {
      readonly problems: Problem[];
      /** Names the object that was meant, if that much could be read. */
      readonly key?: string;
      /** The object with its faulty rules failing closed, where its API says how they do. */
      readonly closed?: ClusterObject;
    }
  | { readonly skipped: true; readonly warning?: Problem };

interface Kind {
  readonly name: ClusterObject['kind'];
  readonly apiVersion: string;
  /** With the same schema. */
  readonly olderApiVersion?: string;
  readonly clusterScoped?: true;
  readonly parse: (raw: RawObject) => z.ZodSafeParseResult<ClusterObject>;
}

function plain(schema: z.ZodType<ClusterObject>): Kind['parse'] {
  return ({ value }) => schema.safeParse(value, REPORT_INPUT);
}

/** For kinds that are pointed at later. An origin keeps its file's text in memory. */
function located<Fields>(
  schema: z.ZodType<Fields>,
): (raw: RawObject) => z.ZodSafeParseResult<Fields & { origin: Origin }> {
  return ({ value, origin }) =>
    schema.transform((fields) => ({ ...fields, origin })).safeParse(value, REPORT_INPUT);
}

const OURS = 'bitfence.dev/v1alpha1';

/** Other projects have kinds of these names too. */
const SITE_KINDS: readonly Kind[] = [
  { name: 'Peer', apiVersion: OURS, clusterScoped: true, parse: plain(peer) },
  { name: 'PeerSlice', apiVersion: OURS, clusterScoped: true, parse: plain(peerSlice) },
  { name: 'Export', apiVersion: OURS, parse: plain(serviceExport) },
  { name: 'Import', apiVersion: OURS, parse: plain(serviceImport) },
];

export function isSiteKind(kind: unknown): boolean {
  return SITE_KINDS.some(({ name }) => name === kind);
}

const KINDS: readonly Kind[] = [
  { name: 'Pod', apiVersion: 'v1', parse: plain(pod) },
  { name: 'Namespace', apiVersion: 'v1', clusterScoped: true, parse: plain(namespace) },
  { name: 'Node', apiVersion: 'v1', clusterScoped: true, parse: plain(node) },
  { name: 'Service', apiVersion: 'v1', parse: plain(service) },
  { name: 'ConfigMap', apiVersion: 'v1', parse: located(configMap) },
  { name: 'Secret', apiVersion: 'v1', parse: plain(secret) },
  { name: 'EndpointSlice', apiVersion: 'discovery.k8s.io/v1', parse: plain(endpointSlice) },
  { name: 'NetworkPolicy', apiVersion: 'networking.k8s.io/v1', parse: located(networkPolicy) },
  {
    name: 'GeoBlocking',
    apiVersion: 'geoblocking.kyma-project.io/v1alpha1',
    parse: located(geoBlocking),
  },
  {
    name: 'AccessPolicy',
    apiVersion: OURS,
    clusterScoped: true,
    parse: located(accessPolicy),
  },
  {
    name: 'RequestPolicy',
    apiVersion: OURS,
    clusterScoped: true,
    parse: located(requestPolicy),
  },
  {
    name: 'ClusterNetworkPolicy',
    apiVersion: 'policy.networking.k8s.io/v1beta1',
    olderApiVersion: 'policy.networking.k8s.io/v1alpha2',
    clusterScoped: true,
    parse: located(clusterNetworkPolicy),
  },
  {
    name: 'AdminNetworkPolicy',
    apiVersion: 'policy.networking.k8s.io/v1alpha1',
    clusterScoped: true,
    parse: located(adminNetworkPolicy),
  },
  {
    name: 'BaselineAdminNetworkPolicy',
    apiVersion: 'policy.networking.k8s.io/v1alpha1',
    clusterScoped: true,
    parse: located(baselineAdminNetworkPolicy),
  },
  ...SITE_KINDS,
];

/** A kind from one of these is skipped like any other, but its author expects it to be enforced. */
const POLICY_GROUPS =
  /^(policy\.networking\.k8s\.io|bitfence\.dev|geoblocking\.kyma-project\.io)\//;

export function parseObject(raw: RawObject): Outcome {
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
      POLICY_GROUPS.test(String(apiVersion));
    const message = `${quote(name)} of ${quote(apiVersion)} is not enforced`;
    return { skipped: true, warning: isPolicy ? problem(['kind'], message) : undefined };
  }

  const key = (): string | undefined => keyOfRaw(raw, kind);
  if (kind.name === 'Pod' && isTemplate(raw)) return { skipped: true };
  // One that cannot be read is missing, which matters only to a GeoBlocking that names it.
  if (kind.name === 'Secret') {
    const { data } = kind.parse(raw);
    return data ? { object: data } : { skipped: true };
  }
  if (raw.problems.length > 0) return { problems: [...raw.problems], key: key() };
  if (name !== kind.name || !hasVersion(kind, apiVersion)) {
    const [field, expected] =
      name === kind.name ? ['apiVersion', versionsOf(kind).join(' or ')] : ['kind', kind.name];
    const message = `expected ${expected}, found ${quote(raw.value[field])}`;
    return { problems: [problem([field], message)], key: key() };
  }

  const { data, error } = kind.parse(raw);
  if (!data) return { problems: problemsIn(raw, error), key: key() };
  const faults = 'caveats' in data ? data.caveats.filter(({ isFault }) => isFault) : [];
  if (faults.length === 0) return { object: data };
  const problems = faults.map(({ path, message }) => problem(path, message));
  return { problems, key: key(), closed: data };
}

function versionsOf({ apiVersion, olderApiVersion }: Kind): string[] {
  return olderApiVersion ? [apiVersion, olderApiVersion] : [apiVersion];
}

function hasVersion(kind: Kind, apiVersion: unknown): boolean {
  return versionsOf(kind).some((known) => known === apiVersion);
}

/** The kind that an object is, or is a misspelling of. To skip one of those would remove a policy. */
function kindMeant(name: string, { value: { apiVersion, spec } }: RawObject): Kind | undefined {
  const group =
    typeof apiVersion === 'string' ? /^([^/]+\.[^/]+)\//.exec(apiVersion)?.[1] : undefined;
  const named = KINDS.find((kind) => kind.name.toLowerCase() === name.toLowerCase());
  if (isSiteKind(named?.name)) return String(apiVersion).startsWith('bitfence') ? named : undefined;
  const has = (fields: readonly string[]): boolean =>
    isRecord(spec) && fields.some((field) => field in spec);
  const isForRequests = has(['hosts']) && has(['authorization', 'authorizers', 'jwt']);
  if (named?.name === 'RequestPolicy' || (group === 'bitfence.dev' && !named && isForRequests))
    return !group || group === 'bitfence.dev' || isForRequests
      ? KINDS.find((kind) => kind.name === 'RequestPolicy')
      : undefined;
  if (named && isOrderedKind(named.name)) {
    // Antrea and ClusterLink have kinds of these names, with no subject.
    const isOurs = !group || POLICY_GROUPS.test(`${group}/`) || has(['subject']);
    return isOurs ? named : undefined;
  }
  if (named) {
    // Calico and others have kinds of the same names.
    const isOurs = !group || /^network|^discovery\.k8s|^geoblocking/.test(group);
    return isOurs || named.name === 'GeoBlocking' ? named : undefined;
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
  return isShaped && group ? KINDS.find((kind) => hasVersion(kind, apiVersion)) : undefined;
}

/** A pod that is yet to be given its name has no address either. */
function isTemplate({ value }: RawObject): boolean {
  return (
    isRecord(value.metadata) &&
    'generateName' in value.metadata &&
    !value.metadata.name &&
    !value.status
  );
}

function keyOfRaw({ value }: RawObject, kind: Kind): string | undefined {
  const given = isRecord(value.metadata) ? value.metadata : {};
  const { name, namespace } =
    metadata.safeParse({ name: given.name, namespace: given.namespace }).data ?? {};
  if (name === undefined) return undefined;
  return keyOf({ kind: kind.name, namespace: kind.clusterScoped ? undefined : namespace, name });
}
