/** The API resources that bitfence uses, and paginated listing. */
import { type KindName, KINDS, kindsWith } from '../kinds.js';
import { isRecord, keyOf } from '../object.js';
import { type ApiClient, type Json, statusOf } from './client.js';

const PAGE_SIZE = 500;

export interface Resource {
  readonly kind: string;
  readonly apiVersion: string;
  readonly plural: string;
  readonly namespace?: string;
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
  /** Its CRD may be installed later, or never. */
  readonly isCustom?: true;
  /** For a kind that a cluster may serve in any version: the known versions, newest first. */
  readonly apiVersions?: readonly string[];
  /** If `apiVersion` is unknown, the known version that objects are parsed as. */
  readonly readAs?: string;
}

const resources = new Map<KindName, Resource>();

/** Always the same object for a kind, because watches are looked up by their resource. */
export function resourceOf(kind: KindName): Resource {
  const { apiVersions, plural, definedBy } = KINDS[kind];
  const resource = resources.get(kind) ?? {
    kind,
    apiVersion: apiVersions[0],
    plural,
    ...(definedBy !== 'kubernetes' && { isCustom: true }),
    ...(definedBy === 'upstream' && { apiVersions }),
  };
  resources.set(kind, resource);
  return resource;
}

/** What every agent watches in full. */
export const RESOURCES = kindsWith('isWatched', true).map(resourceOf);
export const CLUSTER_POLICIES = kindsWith('role', 'orderedPolicy').map(resourceOf);

export const NAMESPACES = resourceOf('Namespace');
export const NODES = resourceOf('Node');
export const PODS = resourceOf('Pod');
export const SERVICES = resourceOf('Service');
export const CONFIG_MAPS = resourceOf('ConfigMap');
export const SECRETS = resourceOf('Secret');
export const ENDPOINT_SLICES = resourceOf('EndpointSlice');
export const NETWORK_POLICIES = resourceOf('NetworkPolicy');
export const GEO_BLOCKINGS = resourceOf('GeoBlocking');
export const ACCESS_POLICIES = resourceOf('AccessPolicy');
export const ADDRESS_GROUPS = resourceOf('AddressGroup');
export const REQUEST_POLICIES = resourceOf('RequestPolicy');
export const PEERS = resourceOf('Peer');
export const PEER_SLICES = resourceOf('PeerSlice');
export const EXPORTS = resourceOf('Export');
export const IMPORTS = resourceOf('Import');

export const API_SERVER_SLICES: Resource = {
  ...ENDPOINT_SLICES,
  namespace: 'default',
  labelSelector: 'kubernetes.io/service-name=kubernetes',
};

// The controller writes these two. They are not in the registry, because no schema reads them.
export const DEPLOYMENTS: Resource = {
  kind: 'Deployment',
  apiVersion: 'apps/v1',
  plural: 'deployments',
};
export const AUTHORIZATION_POLICIES: Resource = {
  kind: 'AuthorizationPolicy',
  apiVersion: 'security.istio.io/v1',
  plural: 'authorizationpolicies',
  isCustom: true,
};

export function oneConfigMap(namespace: string, name: string): Resource {
  return { ...CONFIG_MAPS, namespace, fieldSelector: `metadata.name=${name}` };
}

export function pathOf({ apiVersion, namespace, plural }: Omit<Resource, 'kind'>): string {
  const root = apiVersion.includes('/') ? '/apis' : '/api';
  const scope = namespace === undefined ? '' : `/namespaces/${encodeURIComponent(namespace)}`;
  return `${root}/${apiVersion}${scope}/${plural}`;
}

/** An unvalidated object from the API, with its key and its resourceVersion. */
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

/** Also sets `kind` and `apiVersion`, which the items of a list lack. */
export function identify(resource: Resource, value: unknown): ApiObject {
  const { kind, readAs: apiVersion = resource.apiVersion } = resource;
  const { namespace, name, resourceVersion: version = '' } = metadataOf(value);
  if (!isRecord(value) || !name) throw new Error(`the server sent a ${kind} without a name`);
  return { key: keyOf({ kind, namespace, name }), version, value: { ...value, kind, apiVersion } };
}

/**
 * Passes each object to `onObject` as its page arrives, so that only one page is in memory at a time.
 * Returns the list's resourceVersion, or undefined if the cluster does not have the kind.
 */
export async function list(
  client: ApiClient,
  resource: Resource,
  onObject: (object: ApiObject) => void,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const { labelSelector, fieldSelector } = resource;
  for (let next: string | undefined; ;) {
    // Omit resourceVersion to get current data. With "0", a lagging server could undo a change.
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
    // Reading a proxy's error page as an empty list would remove every policy.
    if (!Array.isArray(items) || !resourceVersion) throw new Error('the answer is not a list');
    for (const item of items) onObject(identify(resource, item));
    if (!more) return resourceVersion;
    next = more;
  }
}
