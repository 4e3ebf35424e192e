/** Reading and writing single objects. */
import { isRecord } from '../object.js';
import { type ApiClient, type Json, unlessStatus } from './client.js';
import { metadataOf, pathOf, type Resource } from './resources.js';

export type ObjectTarget = Resource & { readonly name: string };

const MANAGER = 'bitfence';
const MANAGED_BY = 'app.kubernetes.io/managed-by';

/** The current time, with the six decimals that the API requires of a MicroTime. */
export function microTime(): string {
  return new Date().toISOString().replace('Z', '000Z');
}

export function pathOfObject(target: ObjectTarget): string {
  return `${pathOf(target)}/${encodeURIComponent(target.name)}`;
}

/** Undefined if the object or its kind does not exist. */
export function getObject(
  client: ApiClient,
  target: ObjectTarget,
  signal?: AbortSignal,
): Promise<Json | undefined> {
  return client.json({ path: pathOfObject(target), signal }).catch(unlessStatus(404));
}

export function labelsOf(object: Json): Json {
  const { labels } = isRecord(object.metadata) ? object.metadata : {};
  return isRecord(labels) ? labels : {};
}

export function isOurs(object: Json): boolean {
  return labelsOf(object)[MANAGED_BY] === MANAGER;
}

/** Server-side apply. Fields that an earlier call set and this one omits are removed. */
export function applyObject(client: ApiClient, target: ObjectTarget, fields: Json): Promise<Json> {
  const { apiVersion, kind, namespace, name } = target;
  const labels = { ...labelsOf(fields), [MANAGED_BY]: MANAGER };
  const metadata = { ...metadataOf(fields), namespace, name, labels };
  return client.json({
    method: 'PATCH',
    type: 'application/apply-patch+yaml',
    path: pathOfObject(target),
    query: { fieldManager: MANAGER, force: 'true' },
    body: { ...fields, apiVersion, kind, metadata },
  });
}

/** Deletes the object only if `applyObject` created it. Returns whether it did. */
export async function deleteObject(client: ApiClient, target: ObjectTarget): Promise<boolean> {
  const object = await getObject(client, target);
  if (!object || !isOurs(object)) return false;
  const body = { preconditions: { uid: metadataOf(object).uid }, propagationPolicy: 'Background' };
  await client
    .json({ method: 'DELETE', path: pathOfObject(target), body })
    .catch(unlessStatus(404));
  return true;
}
