/** An AddressGroup gives a name to an address list, so that AccessPolicies can refer to it. */
import { gunzipSync, gzipSync } from 'node:zlib';

import { z } from 'zod';

import type { Origin } from '../../errors/problem.js';
import { PrefixSet } from '../../net/prefix-set.js';
import { isRecord } from '../../source/object.js';
import {
  envelope,
  namespaceName,
  nonEmptyList,
  objectName,
  text,
  textLike,
} from '../schema/fields.js';
import { acceptedHashes, listOwner, listUrl, refreshInSeconds } from './geoblocking.js';

/** After merging. The `cidrs` map has room for two such groups, and a status for one. */
export const MAX_GROUP_PREFIXES = 50_000;
export const MAX_PACKED_LENGTH = 1_000_000;
const LONGEST_LINE = 44;

/** Chooses among the entries of a cloud's list. */
export type ListFilter = Readonly<Partial<Record<'services' | 'regions', readonly string[]>>>;

export interface GroupSpec {
  readonly configMap?: Readonly<Record<'namespace' | 'name' | 'key', string>>;
  readonly feed?: { readonly url: string; readonly refreshInSeconds: number };
  readonly filter: ListFilter;
}

const time = z.number().min(0).max(8.64e15);

/** The last good version of a group, in its status or in a cache file. A change needs a new format. */
const storedList = z.object({
  format: z.literal(1),
  /** A hash of the source and filter that gave this version. The URL itself may hold a secret. */
  source: z.string(),
  etag: z.string(),
  entries: z.number(),
  publicIPv4: z.number(),
  checkedAt: time,
  updatedAt: time,
  /** One CIDR on each line, in gzip and base64. */
  data: z.string().max(MAX_PACKED_LENGTH),
});

export type LoadedList = Readonly<
  Omit<z.output<typeof storedList>, 'format' | 'data'> & { prefixes: PrefixSet }
>;

export interface GroupState {
  /** The last good version, if there has been one. */
  readonly loaded: LoadedList | undefined;
  /** Why the source cannot be loaded at present. */
  readonly failure: string | undefined;
}

export interface AddressGroup extends GroupState {
  readonly kind: 'AddressGroup';
  readonly name: string;
  readonly origin: Origin;
  /** Empty in a manifest that no API server has stored. */
  readonly uid: string;
  readonly generation: number;
  readonly accepted: readonly string[];
  /** Undefined if the stored spec is invalid. The last good version is then still in force. */
  readonly spec: GroupSpec | undefined;
  /** As the controller last wrote it, but without the list. */
  readonly status: unknown;
}

export function packPrefixes(prefixes: PrefixSet): string {
  return gzipSync(prefixes.toString()).toString('base64');
}

export function storeList({ prefixes, ...rest }: LoadedList): Record<string, unknown> {
  return { format: 1, ...rest, prefixes: prefixes.size, data: packPrefixes(prefixes) };
}

/** Undefined if the value is damaged, or has a later format. */
export function loadList(stored: unknown): LoadedList | undefined {
  try {
    const { source, etag, entries, publicIPv4, checkedAt, updatedAt, data } =
      storedList.parse(stored);
    const maxOutputLength = MAX_GROUP_PREFIXES * LONGEST_LINE;
    const lines = gunzipSync(Buffer.from(data, 'base64'), { maxOutputLength }).toString();
    const prefixes = PrefixSet.parse(lines);
    return { source, etag, entries, publicIPv4, checkedAt, updatedAt, prefixes };
  } catch {
    return undefined;
  }
}

const choices = nonEmptyList(text, 'is empty; leave it out to mean all').optional();

const spec = z
  .strictObject({
    configMap: z
      .strictObject({
        namespace: namespaceName,
        name: objectName,
        key: textLike(/^[\w.-]+$/, 'a key of a ConfigMap'),
      })
      .nullish(),
    feed: z.strictObject({ url: listUrl, refreshInSeconds }).nullish(),
    services: choices,
    regions: choices,
  })
  .refine(({ configMap, feed }) => !configMap !== !feed, 'needs exactly one of configMap, feed')
  .transform(({ configMap, feed, services, regions }): GroupSpec => ({
    configMap: configMap ?? undefined,
    feed: feed ?? undefined,
    filter: { services, regions },
  }));

function build(
  { metadata, status }: z.output<typeof listOwner>,
  groupSpec?: GroupSpec,
): Omit<AddressGroup, 'origin'> {
  const { list, ...rest } = isRecord(status) ? status : {};
  const hasFailed = rest.state === 'Error' && typeof rest.description === 'string';
  return {
    kind: 'AddressGroup',
    name: metadata.name,
    uid: metadata.uid ?? '',
    generation: metadata.generation ?? 0,
    accepted: acceptedHashes(metadata),
    spec: groupSpec,
    loaded: loadList(list),
    failure: hasFailed ? String(rest.description) : undefined,
    status: rest,
  };
}

export const addressGroup: z.ZodType<Omit<AddressGroup, 'origin'>> = z
  .strictObject({ ...envelope, ...listOwner.shape, spec })
  .transform((fields) => build(fields, fields.spec));

export const unreadableAddressGroup = listOwner.transform((fields) => build(fields));
