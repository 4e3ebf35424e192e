/** The `jwt` block of Envoy Gateway's SecurityPolicy. */
import type { JWK } from 'jose';
import { z } from 'zod';

import { refuseDuplicates } from './authorizer.js';
import {
  flag,
  list,
  nonEmptyList,
  objectName,
  optionalList,
  parsedText,
  refuse,
  section,
  text,
  textLike,
} from './fields.js';
import { duration, headerName, settableHeader, unsupported } from './http-fields.js';

const MAX_PROVIDERS = 16;
const MAX_KEYS = 100;
const DEFAULT_MS = { cache: 300_000, retry: 1000 };

export type KeySource =
  | { readonly uri: string; readonly cacheMs: number; readonly retryMs: number }
  | { readonly keys: readonly JWK[] }
  | { readonly configMap: string; readonly namespace?: string };

export interface JwtProvider {
  readonly name: string;
  readonly issuer?: string;
  readonly audiences: readonly string[];
  readonly source: KeySource;
  readonly headers: readonly { readonly name: string; readonly valuePrefix?: string }[];
  readonly cookies: readonly string[];
  readonly params: readonly string[];
  readonly claimToHeaders: readonly { readonly header: string; readonly claim: string }[];
}

export interface Jwt {
  readonly providers: readonly JwtProvider[];
  /** Which requests pass without a valid token. They have no claims. */
  readonly tolerates: 'nothing' | 'missing' | 'invalid';
}

const keySet = z.object({
  keys: z
    .array(z.looseObject({ kty: z.string() }))
    .min(1)
    .max(MAX_KEYS),
});

export const NOT_A_KEY_SET = `is not a JWKS: JSON with from 1 to ${MAX_KEYS} "keys"`;

export function parseKeys(json: string): JWK[] | undefined {
  try {
    return keySet.parse(JSON.parse(json.trim())).keys;
  } catch {
    return undefined;
  }
}

const shortText = textLike(/^.{1,2048}$/, 'from 1 to 2,048 characters');

const remoteJWKS = z
  .strictObject({
    uri: parsedText(
      (uri) => (/^https?:\/\//i.test(uri) && URL.canParse(uri) ? uri : undefined),
      'an http or https URL',
    ),
    cacheDuration: duration.optional(),
    failedRefetchDuration: duration.optional(),
    backendRefs: unsupported,
    backendRef: unsupported,
    backendSettings: unsupported,
  })
  .transform(({ uri, cacheDuration, failedRefetchDuration }): KeySource => ({
    uri,
    cacheMs: cacheDuration ?? DEFAULT_MS.cache,
    retryMs: failedRefetchDuration ?? DEFAULT_MS.retry,
  }));

const localJWKS = z
  .strictObject({
    type: z.enum(['Inline', 'ValueRef']).optional(),
    inline: text.optional(),
    valueRef: z
      .strictObject({
        group: z.literal('').optional(),
        kind: z.literal('ConfigMap', { error: 'only a ConfigMap is supported' }).optional(),
        name: objectName,
        namespace: objectName.optional(),
      })
      .optional(),
  })
  .transform(
    ({ inline, valueRef, type = valueRef ? 'ValueRef' : 'Inline' }, context): KeySource => {
      if (type === 'ValueRef' && valueRef && inline === undefined)
        return { configMap: valueRef.name, namespace: valueRef.namespace };
      const isInline = type === 'Inline' && inline !== undefined && !valueRef;
      // The text is not quoted, since it may hold a secret key.
      const keys = isInline ? parseKeys(inline) : undefined;
      if (keys) return { keys };
      if (isInline) return refuse(context, ['inline'], NOT_A_KEY_SET);
      return refuse(context, [], 'needs exactly one of inline and valueRef, as its type says');
    },
  );

const provider = z
  .strictObject({
    name: shortText,
    issuer: shortText.optional(),
    audiences: optionalList(shortText),
    remoteJWKS: remoteJWKS.optional(),
    localJWKS: localJWKS.optional(),
    extractFrom: section(
      z.strictObject({
        headers: list(z.strictObject({ name: headerName, valuePrefix: text.optional() })),
        cookies: list(shortText),
        params: list(shortText),
      }),
    ),
    claimToHeaders: list(z.strictObject({ header: settableHeader, claim: shortText })),
    recomputeRoute: flag.refine((isSet) => !isSet, 'is not supported'),
  })
  .transform((fields, context): JwtProvider => {
    const { name, issuer, audiences, remoteJWKS, localJWKS, extractFrom, claimToHeaders } = fields;
    const source = remoteJWKS ?? localJWKS;
    if (!source || (remoteJWKS && localJWKS))
      return refuse(context, [], 'needs exactly one of remoteJWKS and localJWKS');
    const defaults = {
      headers: [{ name: 'authorization', valuePrefix: 'Bearer ' }],
      cookies: [],
      params: ['access_token'],
    };
    const hasLocations = Object.values(extractFrom).some(({ length }) => length > 0);
    const locations = hasLocations ? extractFrom : defaults;
    return { name, issuer, audiences, source, ...locations, claimToHeaders };
  });

export const jwt: z.ZodType<Jwt> = z
  .strictObject({
    providers: optionalList(provider)
      .refine(({ length }) => length <= MAX_PROVIDERS, `has more than ${MAX_PROVIDERS}`)
      .superRefine(refuseDuplicates),
    optional: flag,
    failOpen: flag,
  })
  .refine(({ optional, failOpen }) => !(optional && failOpen), {
    path: ['failOpen'],
    error: 'cannot be set together with optional',
  })
  .transform(({ providers, optional, failOpen }) => ({
    providers,
    tolerates: failOpen ? 'invalid' : optional ? 'missing' : 'nothing',
  }));

export interface JwtCondition {
  readonly provider: string;
  readonly claims: readonly {
    readonly name: string;
    readonly isArray: boolean;
    readonly values: readonly string[];
  }[];
  readonly scopes: readonly string[];
}

const claim = z
  .strictObject({
    name: shortText,
    valueType: z.enum(['String', 'StringArray']).optional(),
    values: nonEmptyList(text),
  })
  .transform(({ name, valueType, values }) => ({
    name,
    isArray: valueType === 'StringArray',
    values,
  }));

export const jwtCondition: z.ZodType<JwtCondition> = z
  .strictObject({
    provider: shortText,
    claims: optionalList(claim),
    scopes: optionalList(shortText),
  })
  .refine(({ claims, scopes }) => claims.length + scopes.length > 0, 'needs claims or scopes');
