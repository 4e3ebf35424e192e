import { z } from 'zod';

import type { FieldPath, Origin } from '../../errors/problem.js';
import { metadata, section } from '../schema/fields.js';

/** The ConfigMap, in a GeoBlocking's namespace, in which the controller caches the lists. */
export const CACHE_NAME = 'ip-range-list-cache';

/** Most ConfigMaps are unrelated, so their data is validated only when a list is read from one. */
export interface ConfigMap {
  readonly kind: 'ConfigMap';
  readonly namespace: string;
  readonly name: string;
  readonly origin: Origin;
  /** Fields that look like address lists, but are not at `data.allow` or `data.block`. */
  readonly misplacedLists: readonly FieldPath[];
  /** Of `data` and `binaryData` together. */
  readonly values: ReadonlyMap<string, unknown>;
  /** The value of the key `jwks`, or else of the first key, if it looks like a JWKS. */
  readonly jwks: string | undefined;
  /** Set only for the ConfigMap named `CACHE_NAME`. */
  readonly index: unknown;
}

const LIST_NAMES = ['allow', 'block'];
const LIST_LINE =
  /^[ \t]*(- +)?["']?(\d+(\.\d+){3}|[\da-f]*:[\da-f:]*:[\da-f]*)(\/\d+)?["']?[ \t\r]*([#;]|$)/im;
const looksLikeList = (value: unknown): boolean =>
  typeof value === 'string' && LIST_LINE.test(value);
const fields = section(z.record(z.string(), z.unknown()));

/** kubectl puts a file in binaryData if it is gzip or UTF-16. */
function decoded(value: unknown): unknown {
  return typeof value === 'string' ? Buffer.from(value, 'base64') : value;
}

function keySetIn(data: Readonly<Record<string, unknown>>): string | undefined {
  const value = data.jwks ?? data[Object.keys(data).sort()[0] ?? ''];
  return typeof value === 'string' && value.includes('"keys"') ? value : undefined;
}

export const configMap: z.ZodType<Omit<ConfigMap, 'origin'>> = z
  .looseObject({ metadata, data: fields, binaryData: fields })
  .transform(({ metadata, data, binaryData, ...rest }) => ({
    kind: 'ConfigMap',
    namespace: metadata.namespace,
    name: metadata.name,
    values: new Map([
      ...Object.entries(binaryData).map(([key, value]) => [key, decoded(value)] as const),
      ...Object.entries(data),
    ]),
    jwks: keySetIn(data),
    index: metadata.name === CACHE_NAME ? data.index : undefined,
    misplacedLists: [
      ...Object.keys(data)
        .filter((key) => !LIST_NAMES.includes(key) && looksLikeList(data[key]))
        .map((key) => ['data', key]),
      ...Object.keys(binaryData)
        .filter((key) => !LIST_NAMES.includes(key) || key in data)
        .map((key) => ['binaryData', key]),
      ...LIST_NAMES.filter((key) => key in rest).map((key) => [key]),
    ],
  }));
