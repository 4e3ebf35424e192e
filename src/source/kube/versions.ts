/** Finds the served API version of kinds whose CRDs are released by other projects. */
import type { Problem } from '../../errors/problem.js';
import { isRecord } from '../object.js';
import { type ApiClient, type Json, unlessStatus } from './client.js';
import { type ApiObject, list, type Resource } from './resources.js';

export interface Listed {
  /** The resource, in the API version that answered. */
  readonly served: Resource;
  /** The list's resourceVersion. */
  readonly version: string;
}

/** The version that was last served, if any; then the other known versions, the newest first. */
export function knownVersions(resource: Resource, served?: Resource): Resource[] {
  const { apiVersions = [resource.apiVersion] } = resource;
  const others = apiVersions.filter((apiVersion) => apiVersion !== served?.apiVersion);
  return [
    ...(served ? [served] : []),
    ...others.map((apiVersion) => ({ ...resource, apiVersion })),
  ];
}

export async function listFirst(
  client: ApiClient,
  candidates: readonly Resource[],
  onObject: (object: ApiObject) => void,
  signal?: AbortSignal,
): Promise<Listed | undefined> {
  for (const served of candidates) {
    const version = await list(client, served, onObject, signal);
    if (version) return { served, version };
  }
  return undefined;
}

/**
 * Lists the newest known version that is served, or else any served version. Skipping an unknown
 * version would remove every policy, whereas fields that the schemas cannot read fail closed.
 */
export async function listServed(
  client: ApiClient,
  resource: Resource,
  onObject: (object: ApiObject) => void,
  signal?: AbortSignal,
): Promise<Listed | undefined> {
  const listed = await listFirst(client, knownVersions(resource), onObject, signal);
  if (listed || !resource.apiVersions) return listed;
  return listFirst(client, await discoverVersions(client, resource, signal), onObject, signal);
}

export function versionProblems({ plural, apiVersion, readAs }: Resource): Problem[] {
  if (readAs === undefined) return [];
  const message = `${plural} are served only as ${apiVersion}, which this release does not know; they are read as ${readAs} and may be misread: upgrade bitfence`;
  return [{ message }];
}

/** Uses API discovery, which needs no RBAC permission. */
export async function isServed(
  client: ApiClient,
  { apiVersion, plural }: Resource,
  signal?: AbortSignal,
): Promise<boolean> {
  const kinds = await getDiscovery(client, apiVersion, 'resources', signal);
  return kinds.some(({ name }) => name === plural);
}

/** Every served version of the group. A known one may have appeared since it was tried. */
async function discoverVersions(
  client: ApiClient,
  resource: Resource,
  signal?: AbortSignal,
): Promise<Resource[]> {
  const [group = ''] = resource.apiVersion.split('/');
  const versions = await getDiscovery(client, group, 'versions', signal);
  return versions.map(({ groupVersion }) => {
    const apiVersion = String(groupVersion);
    const readAs = resource.apiVersions?.includes(apiVersion) ? undefined : resource.apiVersion;
    return { ...resource, apiVersion, readAs };
  });
}

async function getDiscovery(
  client: ApiClient,
  path: string,
  field: string,
  signal?: AbortSignal,
): Promise<Json[]> {
  const request = client.json({ path: `/apis/${path}`, signal });
  const entries = (await request.catch(unlessStatus(404)).catch(unlessStatus(403)))?.[field];
  return Array.isArray(entries) ? entries.filter(isRecord) : [];
}
