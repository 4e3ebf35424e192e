/** Schemas for the fields that several kinds share. */
import { z } from 'zod';

import { quote } from '../../errors/problem.js';
import { parseAddress } from '../../net/address.js';
import { parseCidr } from '../../net/cidr.js';
import { canonicalName, patternFault } from '../../net/domain-name.js';
import type { PortProtocol } from '../../net/protocol.js';
import { isRecord } from '../../source/object.js';

export type Labels = ReadonlyMap<string, string>;

/** Adds an issue at a path below the value that is being parsed. A transform returns the result. */
export function refuse(context: z.RefinementCtx, path: PropertyKey[], message: string): never {
  context.addIssue({ code: 'custom', path, message });
  return z.NEVER;
}

/** A string. YAML parses `version: 2` as a number, so numbers and booleans are converted back. */
export const text = z.preprocess(
  (value) => (typeof value === 'number' || typeof value === 'boolean' ? String(value) : value),
  z.string(),
);

/** A boolean. Also accepts the spellings of YAML 1.1, as kubectl does. */
export const flag = z.preprocess((value) => {
  if (typeof value !== 'string') return value ?? false;
  if (/^(true|yes|on|y)$/i.test(value)) return true;
  return /^(false|no|off|n)$/i.test(value) ? false : value;
}, z.boolean());

/** Kubernetes treats a missing, null or empty list the same. */
export function list<Item extends z.ZodType>(item: Item): z.ZodType<z.output<Item>[]> {
  return z.preprocess((value) => value ?? [], z.array(item));
}

/** A list of checks. It may be omitted, but null, as a template may leave it, is an error. */
export function optionalList<Item extends z.ZodType>(item: Item): z.ZodType<z.output<Item>[]> {
  return z.array(item).default([]);
}

/** For a list that would match everything, or nothing, if it were empty. */
export function nonEmptyList<Item extends z.ZodType>(
  item: Item,
  error = 'is empty',
): z.ZodType<z.output<Item>[]> {
  return z.array(item).min(1, { error });
}

/** An object with exactly one field set. The result is that field's value. */
export function exactlyOne<Value>(
  choices: Readonly<Record<string, z.ZodType<Value>>>,
): z.ZodType<Value> {
  const fields = Object.entries(choices).map(([name, schema]) => [name, schema.nullish()] as const);
  return z.strictObject(Object.fromEntries(fields)).transform((given, context) => {
    const [only, ...more] = Object.values(given).filter(
      (value) => value !== undefined && value !== null,
    );
    if (only !== undefined && more.length === 0) return only;
    return refuse(context, [], `needs exactly one of ${Object.keys(choices).join(', ')}`);
  });
}

/** An object whose fields are all optional, and which may itself be missing or null. */
export function section<Schema extends z.ZodType>(schema: Schema): z.ZodType<z.output<Schema>> {
  return z.preprocess((value) => value ?? {}, schema);
}

/** Returns a Map, because a key such as `constructor` is special in a plain object. */
export function textMap(
  key: z.ZodType<string> = z.string(),
  entry: z.ZodType<string> = text,
): z.ZodType<Labels> {
  return z.preprocess(
    (value) => (isRecord(value) ? new Map(Object.entries(value)) : (value ?? new Map())),
    z.map(
      key,
      z.preprocess((value) => value ?? '', entry),
    ),
  );
}

export function parsedText<Value>(
  parse: (text: string) => Value | undefined,
  what: string,
): z.ZodType<Value> {
  return text.transform((input, context) => {
    const value = parse(input);
    return value === undefined ? refuse(context, [], `${quote(input)} is not ${what}`) : value;
  });
}

export function textLike(pattern: RegExp, what: string): z.ZodType<string> {
  return parsedText((input) => (pattern.test(input) ? input : undefined), what);
}

export const address = parsedText(parseAddress, 'an IP address');
export const cidr = parsedText(parseCidr, 'a CIDR');

export const domainPattern = text.transform((input, context) => {
  const fault = patternFault(input);
  return fault ? refuse(context, [], `${quote(input)} ${fault}`) : canonicalName(input);
});

export function wholeNumber(min: number, max: number, what: string): z.ZodType<number> {
  return z.number().refine((value) => Number.isInteger(value) && value >= min && value <= max, {
    error: ({ input }) => `${quote(input)} is not ${what}`,
  });
}

export const portNumber = wholeNumber(1, 65535, 'a port from 1 to 65535');

/** Kubernetes writes an unset port as 0. */
export const optionalPort = z
  .preprocess((value) => (value === 0 ? null : value), portNumber.nullish())
  .transform((port) => port ?? undefined);

export const protocol = z
  .enum(['TCP', 'UDP', 'SCTP'])
  .nullish()
  .transform((name) => (name ?? 'TCP').toLowerCase() as PortProtocol);

export function priorityUpTo(max: number): z.ZodType<number> {
  return wholeNumber(0, max, `a whole number from 0 to ${max}`);
}

export const ruleName = textLike(/^.{0,100}$/su, 'a name of up to 100 characters')
  .nullish()
  .transform((name) => (name === '' ? undefined : (name ?? undefined)));

export const objectName = textLike(/^[\w.:-]{1,253}$/, 'a valid name');

export const DNS_LABEL = /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/;

export const namespaceName = textLike(
  DNS_LABEL,
  'a valid namespace: use up to 63 lower-case letters, digits and inner dashes',
);

const UNREAD_METADATA = [
  'annotations',
  'clusterName',
  'creationTimestamp',
  'deletionGracePeriodSeconds',
  'deletionTimestamp',
  'finalizers',
  'generateName',
  'generation',
  'managedFields',
  'ownerReferences',
  'resourceVersion',
  'selfLink',
  'uid',
];

/** Refuses unknown fields: with `namespace` or `labels` misspelt, a policy would miss its pods. */
export const metadata = z.strictObject({
  ...Object.fromEntries(UNREAD_METADATA.map((name) => [name, z.unknown().optional()])),
  name: objectName,
  namespace: z.preprocess(
    (value) => (value === '' ? 'default' : (value ?? 'default')),
    namespaceName,
  ),
  labels: textMap(),
});

export function isMetadataField(name: string): boolean {
  return Object.hasOwn(metadata.shape, name);
}

/** The top-level fields, for kinds that reject unknown fields such as a misspelt `spec`. */
export const envelope = {
  apiVersion: z.string(),
  kind: z.string(),
  metadata,
  status: z.unknown().optional(),
};
