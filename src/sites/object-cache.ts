/** A watch cache of one kind, for a leader that writes those objects or their statuses. */
import { isDeepStrictEqual } from 'node:util';

import { z } from 'zod';

import {
  commonStatus,
  overall,
  patchStatus,
  type StatusCondition,
} from '../controller/conditions.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { applyObject, deleteObject, type ObjectTarget } from '../source/kube/objects.js';
import { Reflector } from '../source/kube/reflector.js';
import { identify, type Resource } from '../source/kube/resources.js';
import { isRecord, keyOf } from '../source/object.js';

const identity = z.object({
  namespace: z.string().optional(),
  name: z.string(),
  uid: z.string(),
  generation: z.number().optional(),
  creationTimestamp: z.string(),
});

export interface CachedObject extends z.output<typeof identity> {
  readonly key: string;
  readonly version: string;
  readonly value: Json;
}

export type Named = Pick<ObjectTarget, 'namespace' | 'name'>;

export function ownedBy({ name, uid, value: { apiVersion, kind } }: CachedObject): Json[] {
  return [{ apiVersion, kind, name, uid, controller: true }];
}

/** Whether `actual` has every value in `wanted`. The API server may have added defaults. */
function hasFields(actual: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted)) {
    const items: unknown[] = Array.isArray(actual) ? actual : [];
    return items.length === wanted.length && wanted.every((each, at) => hasFields(items[at], each));
  }
  if (!isRecord(wanted)) return actual === wanted;
  return (
    isRecord(actual) && Object.keys(wanted).every((key) => hasFields(actual[key], wanted[key]))
  );
}

export class ObjectCache {
  readonly objects = new Map<string, CachedObject>();
  readonly reflector: Reflector<CachedObject>;
  readonly #client: ApiClient;
  readonly #resource: Resource;

  constructor(client: ApiClient, resource: Resource, onChange: () => void) {
    this.#client = client;
    this.#resource = resource;
    this.reflector = new Reflector(client, resource, {
      read: ({ value }) => this.#read(value),
      onChanges: (changes) => {
        for (const [key, stored] of changes)
          if (stored) this.objects.set(key, stored);
          else this.objects.delete(key);
        onChange();
      },
      onHealth: onChange,
    });
  }

  get({ namespace, name }: Named): CachedObject | undefined {
    return this.objects.get(keyOf({ kind: this.#resource.kind, namespace, name }));
  }

  /** Applies the fields unless the object already has them and passes `isSame`, if given. */
  async apply(named: Named, fields: Json, isSame?: (value: Json) => boolean): Promise<void> {
    const before = this.get(named);
    if (before && hasFields(before.value, fields) && (isSame?.(before.value) ?? true)) return;
    const stored = this.#read(await applyObject(this.#client, this.#target(named), fields));
    // The watch may already have delivered this write, or a later one.
    if (this.get(named) === before) this.objects.set(stored.key, stored);
  }

  async remove(stored: CachedObject): Promise<void> {
    await deleteObject(this.#client, this.#target(stored));
    if (this.get(stored) === stored) this.objects.delete(stored.key);
  }

  async writeStatus(
    stored: CachedObject,
    conditions: readonly StatusCondition[],
    fields: Json = {},
  ): Promise<void> {
    const { generation, uid, value } = stored;
    const ready = overall(conditions.toSorted((a, b) => Number(!a.message) - Number(!b.message)));
    const wanted = { ...commonStatus(ready, conditions, generation, value.status), ...fields };
    // Drop undefined fields as the API server will, so that an unchanged status compares equal.
    const status = JSON.parse(JSON.stringify(wanted)) as Json;
    if (isDeepStrictEqual(status, value.status)) return;
    await patchStatus(this.#client, this.#target(stored), uid, status);
    if (this.get(stored) === stored)
      this.objects.set(stored.key, { ...stored, value: { ...value, status } });
  }

  #target({ namespace, name }: Named): ObjectTarget {
    return { ...this.#resource, namespace, name };
  }

  #read(whole: Json): CachedObject {
    const { key, version, value } = identify(this.#resource, whole);
    return { ...identity.parse(value.metadata), key, version, value };
  }
}
