/** What is read from the API, and how a whole list of it is fetched. */
import { type ApiClient, type Json, statusOf } from './api-client.js';
import { isRecord } from './record.js';
import { keyOf } from './key.js';

const PAGE_SIZE = 500;

export interface Resource {
  readonly kind: string;
  readonly apiVersion: string;
  readonly plural: string;
  readonly namespace?: string;
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
  /** Its definition may be installed later, or never. */
  readonly isCustom?: true;
  /** All that are known, the newest first, of a kind that a cluster may serve in any version. */
  readonly apiVersions?: readonly string[];
  /** The known version that stands in for an `apiVersion` that is not. */
  readonly readAs?: string;
}

export const NAMESPACES: Resource = { kind: 'Namespace', apiVersion: 'v1', plural: 'namespaces' };

export const NETWORK_POLICIES: Resource = {
  kind: 'NetworkPolicy',
  apiVersion: 'networking.k8s.io/v1',
  plural: 'networkpolicies',
};

export const ENDPOINT_SLICES: Resource = {
  kind: 'EndpointSlice',
  apiVersion: 'discovery.k8s.io/v1',
  plural: 'endpointslices',
};

export const API_SERVER_SLICES: Resource = {
  ...ENDPOINT_SLICES,
  namespace: 'default',
  labelSelector: 'kubernetes.io/service-name=kubernetes',
};

export const PODS: Resource = { kind: 'Pod', apiVersion: 'v1', plural: 'pods' };
export const NODES: Resource = { kind: 'Node', apiVersion: 'v1', plural: 'nodes' };
export const SERVICES: Resource = { kind: 'Service', apiVersion: 'v1', plural: 'services' };
export const DEPLOYMENTS: Resource = {
  kind: 'Deployment',
  apiVersion: 'apps/v1',
  plural: 'deployments',
};
export const CONFIG_MAPS: Resource = { kind: 'ConfigMap', apiVersion: 'v1', plural: 'configmaps' };

export const SECRETS: Resource = { kind: 'Secret', apiVersion: 'v1', plural: 'secrets' };

export const GEO_BLOCKINGS: Resource = {
  kind: 'GeoBlocking',
  apiVersion: 'geoblocking.kyma-project.io/v1alpha1',
  plural: 'geoblockings',
  isCustom: true,
};

export const ACCESS_POLICIES = policyResource('AccessPolicy', 'bitfence.dev/v1alpha1');
export const REQUEST_POLICIES = policyResource('RequestPolicy', 'bitfence.dev/v1alpha1');

export const PEERS: Resource = { ...ACCESS_POLICIES, kind: 'Peer', plural: 'peers' };
export const PEER_SLICES: Resource = { ...PEERS, kind: 'PeerSlice', plural: 'peerslices' };
export const EXPORTS: Resource = { ...PEERS, kind: 'Export', plural: 'exports' };
export const IMPORTS: Resource = { ...PEERS, kind: 'Import', plural: 'imports' };

export const AUTHORIZATION_POLICIES = policyResource('AuthorizationPolicy', 'security.istio.io/v1');

/** A custom kind whose name ends in "Policy". */
export function policyResource(kind: string, apiVersion: string): Resource {
  return { kind, apiVersion, plural: kind.toLowerCase().replace(/y$/, 'ies'), isCustom: true };
}

function upstreamPolicies(kind: string, newest: string, ...older: string[]): Resource {
  const inGroup = (version: string): string => `policy.networking.k8s.io/${version}`;
  return { ...policyResource(kind, inGroup(newest)), apiVersions: [newest, ...older].map(inGroup) };
}

/** The kinds of network policy that belong to no namespace. */
export const CLUSTER_POLICIES: readonly Resource[] = [
  ACCESS_POLICIES,
  upstreamPolicies('ClusterNetworkPolicy', 'v1beta1', 'v1alpha2'),
  upstreamPolicies('AdminNetworkPolicy', 'v1alpha1'),
  upstreamPolicies('BaselineAdminNetworkPolicy', 'v1alpha1'),
];

/** All but the slices, of which the agent needs few, and a GeoBlocking's ConfigMaps. */
export const RESOURCES: readonly Resource[] = [
  NAMESPACES,
  NETWORK_POLICIES,
  NODES,
  PODS,
  SERVICES,
  GEO_BLOCKINGS,
  ...CLUSTER_POLICIES,
];

export function oneConfigMap(namespace: string, name: string): Resource {
  return { ...CONFIG_MAPS, namespace, fieldSelector: `metadata.name=${name}` };
}

export function pathOf({ apiVersion, namespace, plural }: Omit<Resource, 'kind'>): string {
  const root = apiVersion.includes('/') ? '/apis' : '/api';
  const scope = namespace === undefined ? '' : `/namespaces/${encodeURIComponent(namespace)}`;
  return `${root}/${apiVersion}${scope}/${plural}`;
}

/** An object as the server has it, with what identifies it and this version of it. */
export interface ApiObject {
  readonly key: string;
  readonly version: string;
  readonly value: Json;
}

export function metadataOf(value: unknown): Partial<Record<string, string>> {
  return isRecord(value) && isRecord(value.metadata)
    ? (value.metadata as Record<string, string>)
    : {};
}

/** The items of a list lack their kind. */
export function identify(resource: Resource, value: unknown): ApiObject {
  const { kind, readAs: apiVersion = resource.apiVersion } = resource;
  const { namespace, name, resourceVersion: version = '' } = metadataOf(value);
  if (!isRecord(value) || !name) throw new Error(`the server sent a ${kind} without a name`);
  return { key: keyOf({ kind, namespace, name }), version, value: { ...value, kind, apiVersion } };
}

/**
 * Passes each object on as its page arrives, so that no more than a page is ever held whole. Returns
 * the list's version; or nothing, if the cluster has no such kind.
 */
export async function list(
  client: ApiClient,
  resource: Resource,
  take: (object: ApiObject) => void,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const { labelSelector, fieldSelector } = resource;
  for (let next: string | undefined; ;) {
    // Without a resourceVersion the list is current. With "0", a server that lags could undo a change.
    const query = { labelSelector, fieldSelector, limit: String(PAGE_SIZE), continue: next };
    let page: Json;
    try {
      page = await client.json({ path: pathOf(resource), query, signal });
    } catch (error) {
      if (resource.isCustom && !next && statusOf(error) === 404) return undefined;
      throw error;
    }
    const { resourceVersion, continue: more } = metadataOf(page);
    const items = page.items === null ? [] : page.items;
    // To take a proxy's error page for an empty list would remove every policy.
    if (!Array.isArray(items) || !resourceVersion) throw new Error('the answer is not a list');
    for (const item of items) take(identify(resource, item));
    if (!more) return resourceVersion;
    next = more;
  }
}
