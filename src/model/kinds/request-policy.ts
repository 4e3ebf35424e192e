import { domainToASCII } from 'node:url';

import { z } from 'zod';

import { type Origin, quote } from '../../errors/problem.js';
import { canonicalHost } from '../../net/hostname.js';
import type { Prefix } from '../../net/prefix.js';
import { attributeSelector } from '../schema/attributes.js';
import {
  authorizerFields,
  type ExternalAuthorizer,
  readAuthorizer,
  refuseDuplicates,
  SUBSTITUTION,
} from '../schema/authorizer.js';
import { countryCode } from '../schema/country.js';
import {
  cidr,
  envelope,
  list,
  nonEmptyList,
  optionalList,
  parsedText,
  refuse,
  text,
  textLike,
} from '../schema/fields.js';
import {
  headerName,
  headerValue,
  operation,
  type Operation,
  unsupported,
} from '../schema/http-fields.js';
import { jwt, type Jwt, jwtCondition, type JwtCondition } from '../schema/jwt.js';
import type { Selector } from '../selector.js';
import type { Verdict } from './ordered-policy.js';

const MAX_RULES = 1024;
const MAX_AUTHORIZERS = 8;

export const CERTIFICATE_FIELDS = ['uri', 'dns', 'subject', 'hash'] as const;
export type CertificateMatch = Readonly<
  Partial<Record<(typeof CERTIFICATE_FIELDS)[number], string>>
>;

/** A request must match every field that is present. */
export interface Principal {
  readonly clientCIDRs?: readonly Prefix[];
  readonly countries?: readonly string[];
  readonly headers?: readonly { readonly name: string; readonly values: readonly string[] }[];
  readonly jwt?: JwtCondition;
  readonly clientCertificates?: readonly CertificateMatch[];
  readonly workloads?: Selector;
}

export interface RequestRule {
  readonly name?: string;
  readonly action: Verdict | 'log';
  readonly principal: Principal;
  readonly operation?: Operation;
}

export interface RequestPolicy {
  readonly kind: 'RequestPolicy';
  readonly name: string;
  readonly origin: Origin;
  readonly createdAt: string;
  /** Canonical; each may start with `*.`, or be `*`. */
  readonly hosts: readonly string[];
  readonly jwt: Jwt;
  readonly authorizers: readonly (ExternalAuthorizer & { readonly operation?: Operation })[];
  /** If absent, every request that passes the other checks is allowed. */
  readonly authorization?: {
    readonly defaultAction: Verdict;
    readonly rules: readonly RequestRule[];
  };
}

export function principalsOf({ authorization }: RequestPolicy): Principal[] {
  return (authorization?.rules ?? []).map(({ principal }) => principal);
}

export const hostPattern = parsedText((given) => {
  if (given === '*') return given;
  const [wildcard, name] = given.startsWith('*.') ? ['*.', given.slice(2)] : ['', given];
  if (/:\d*$/.test(name)) return undefined;
  const host = canonicalHost(/^[!-~]*$/.test(name) ? name : domainToASCII(name));
  return host && wildcard + host;
}, 'a host name without a scheme or a port, such as app.example.com or *.example.com');

const location = z
  .strictObject({
    country: countryCode,
    region: unsupported,
    city: unsupported,
    isp: unsupported,
    asn: unsupported,
    anonymous: unsupported,
  })
  .transform(({ country }) => country);

const isFilled = (fields: object): boolean =>
  Object.values(fields).some((value) => value !== undefined);

const certificate = z
  .strictObject({
    uri: headerValue.optional(),
    dns: headerValue.transform((name) => name.toLowerCase()).optional(),
    subject: headerValue.optional(),
    hash: textLike(/^[\da-f]{64}$/i, 'a SHA-256 in hexadecimal')
      .transform((hash) => hash.toLowerCase())
      .optional(),
  })
  .refine(isFilled, `needs one of ${CERTIFICATE_FIELDS.join(', ')}`);

const header = z
  .strictObject({ name: headerName, values: nonEmptyList(headerValue) })
  .transform(({ name, values }) => ({
    name,
    values: name === 'host' ? values.map((value) => canonicalHost(value) ?? value) : values,
  }));

const principal = z
  .strictObject({
    clientCIDRs: nonEmptyList(cidr).optional(),
    clientIPGeoLocations: nonEmptyList(location).optional(),
    headers: nonEmptyList(header).optional(),
    jwt: jwtCondition.optional(),
    clientCertificates: nonEmptyList(certificate).optional(),
    workloads: attributeSelector.optional(),
  })
  .refine(isFilled, 'is empty; for everyone, write clientCIDRs: [0.0.0.0/0, "::/0"]')
  .transform(({ clientIPGeoLocations: countries, ...rest }): Principal => ({ ...rest, countries }));

const rule = z
  .strictObject({
    name: textLike(/^.{1,253}$/su, 'a name of up to 253 characters').optional(),
    action: z
      .enum(['Allow', 'Deny', 'Log'])
      .transform((name) => name.toLowerCase() as RequestRule['action']),
    principal: principal.optional(),
    operation: operation.optional(),
    cel: unsupported,
  })
  .transform(({ name, action, principal, operation }, context): RequestRule => {
    if (!principal) return refuse(context, ['principal'], 'is required');
    return { name, action, principal, operation };
  });

const authorizer = z
  .strictObject({ ...authorizerFields, operation: operation.optional() })
  .superRefine(({ headers }, context) => {
    for (const [name, value] of headers.inCheck.add) {
      const [other] = /%[A-Z_]{3,}(\([^)]*\))?(:\d+)?%/.exec(value.replace(SUBSTITUTION, '')) ?? [];
      const message = `${quote(other)} is not supported; only %REQ(NAME)% and %REQ(NAME?OTHER)% are`;
      if (other) refuse(context, ['headers', 'inCheck', 'add', name], message);
    }
  })
  .transform((fields) => ({ ...readAuthorizer(fields), operation: fields.operation }));

const spec = z
  .strictObject({
    hosts: nonEmptyList(hostPattern),
    jwt: z.preprocess((given) => (given === undefined ? {} : given), jwt),
    authorization: z
      .strictObject({
        defaultAction: z
          .enum(['Allow', 'Deny'])
          .nullish()
          .transform((name): Verdict => (name === 'Allow' ? 'allow' : 'deny')),
        rules: list(rule).refine(({ length }) => length <= MAX_RULES, `has more than ${MAX_RULES}`),
      })
      .optional(),
    authorizers: optionalList(authorizer)
      .refine(({ length }) => length <= MAX_AUTHORIZERS, `has more than ${MAX_AUTHORIZERS}`)
      .superRefine(refuseDuplicates),
  })
  .transform((fields, context) => {
    fields.authorization?.rules.forEach(({ principal }, index) => {
      const { provider } = principal.jwt ?? {};
      if (provider === undefined || fields.jwt.providers.some(({ name }) => name === provider))
        return;
      const path = ['authorization', 'rules', index, 'principal', 'jwt', 'provider'];
      refuse(context, path, `${quote(provider)} is not in spec.jwt.providers`);
    });
    return fields;
  });

export const requestPolicy: z.ZodType<Omit<RequestPolicy, 'origin'>> = z
  .strictObject({
    ...envelope,
    metadata: envelope.metadata.extend({ creationTimestamp: text.nullish() }),
    spec,
  })
  .transform(({ metadata, spec }) => ({
    kind: 'RequestPolicy',
    name: metadata.name,
    createdAt: metadata.creationTimestamp ?? '',
    ...spec,
  }));
