/** Finds a request's tokens, and verifies them. */
import {
  decodeJwt,
  decodeProtectedHeader,
  errors,
  type JWK,
  type JWTPayload,
  jwtVerify,
} from 'jose';

import { asBytes } from '../model/schema/http-fields.js';
import type { Jwt, JwtProvider } from '../model/schema/jwt.js';
import { claimOf } from './conditions.js';
import type { KeyStore } from './key-store.js';
import type { Decision, Headers } from './request.js';

const MAX_TOKEN_LENGTH = 16_384;
const MAX_TOKENS = 4;
/** Tolerance for an issuer whose clock is ahead. It does not extend a token's expiry. */
const SKEW_SECONDS = 60;
const KEY_TYPES: Readonly<Record<string, string>> = {
  RS: 'RSA',
  PS: 'RSA',
  ES: 'EC',
  Ed: 'OKP',
  HS: 'oct',
};

/** In order of severity. If several providers fail, the most severe failure is reported. */
const FAILURES = ['no_token', 'bad_token', 'no_keys'] as const;

class Failure {
  readonly reason: (typeof FAILURES)[number];
  readonly detail: string;

  constructor(reason: Failure['reason'], detail: string) {
    this.reason = reason;
    this.detail = detail;
  }
}

function hasPrefix(line: string, prefix = ''): boolean {
  return line.slice(0, prefix.length).toLowerCase() === prefix.toLowerCase();
}

function tokensOf(provider: JwtProvider, headers: Headers, query: string): string[] {
  const inHeaders = provider.headers.flatMap(({ name, valuePrefix = '' }) =>
    (headers.get(name) ?? [])
      .filter((line) => hasPrefix(line, valuePrefix))
      .map((line) => line.slice(valuePrefix.length).trim()),
  );
  const cookies =
    provider.cookies.length > 0 ? (headers.get('cookie') ?? []).join(';').split(';') : [];
  const inCookies = cookies.flatMap((cookie) => {
    const [name = '', ...value] = cookie.trim().split('=');
    return provider.cookies.includes(name) ? value.join('=').replace(/^"(.*)"$/, '$1') : [];
  });
  const inParams = provider.params.flatMap((name) => new URLSearchParams(query).getAll(name));
  return [...new Set([...inHeaders, ...inCookies, ...inParams])];
}

function describe(error: unknown): string {
  if (error instanceof errors.JWTExpired) return 'it has expired';
  if (error instanceof errors.JWTClaimValidationFailed)
    return `its ${error.claim} claim is not accepted`;
  return 'no key verifies it';
}

async function verifyWith(
  token: string,
  keys: readonly JWK[],
  { audiences }: JwtProvider,
): Promise<JWTPayload | Failure> {
  const options = {
    audience: audiences.length > 0 ? [...audiences] : undefined,
    clockTolerance: SKEW_SECONDS,
  };
  let lastError: unknown;
  for (const key of keys) {
    try {
      const { payload } = await jwtVerify(token, key, options);
      return (payload.exp ?? Infinity) > Date.now() / 1000
        ? payload
        : new Failure('bad_token', 'it has expired');
    } catch (error) {
      lastError = error;
      if (error instanceof errors.JWTExpired || error instanceof errors.JWTClaimValidationFailed)
        break;
    }
  }
  return new Failure('bad_token', describe(lastError));
}

async function verify(
  token: string,
  provider: JwtProvider,
  store: KeyStore,
): Promise<JWTPayload | Failure> {
  if (token.length > MAX_TOKEN_LENGTH)
    return new Failure('bad_token', `it has over ${MAX_TOKEN_LENGTH} characters`);
  let kid: unknown, alg: unknown, issuer: unknown;
  try {
    ({ kid, alg } = decodeProtectedHeader(token));
    issuer = decodeJwt(token).iss;
  } catch {
    return new Failure('bad_token', 'it is not a JWT');
  }
  if (provider.issuer !== undefined && issuer !== provider.issuer)
    return new Failure('bad_token', 'its iss claim is not accepted');

  const keys = await store.keysOf(provider.source, typeof kid === 'string' ? kid : undefined);
  if (typeof keys === 'string') return new Failure('no_keys', keys);
  // The token chooses its algorithm, so only keys of that algorithm's type are tried.
  const type = typeof alg === 'string' ? KEY_TYPES[alg.slice(0, 2)] : undefined;
  const candidates = keys.filter(
    (key) => key.kty === type && (kid === undefined || (key.kid ?? kid) === kid),
  );
  return verifyWith(token, candidates, provider);
}

/** Every token must be valid, since the application may read any one of them. */
async function verifyAll(
  tokens: readonly string[],
  provider: JwtProvider,
  store: KeyStore,
): Promise<JWTPayload | Failure> {
  if (tokens.length > MAX_TOKENS)
    return new Failure('bad_token', `there are over ${MAX_TOKENS} tokens`);
  const outcomes = await Promise.all(tokens.map((token) => verify(token, provider, store)));
  return (
    outcomes.find((outcome) => outcome instanceof Failure) ??
    outcomes[0] ??
    new Failure('no_token', 'there is no token')
  );
}

/** Returns the claims from each provider that accepts the request's token, or a denial. */
export async function authenticate(
  { providers, tolerates }: Jwt,
  { headers, query }: { readonly headers: Headers; readonly query: string },
  store: KeyStore,
): Promise<Map<string, JWTPayload> | Decision> {
  const claims = new Map<string, JWTPayload>();
  let worst: Failure | undefined;
  const outcomes = await Promise.all(
    providers.map(async (provider) => ({
      name: provider.name,
      outcome: await verifyAll(tokensOf(provider, headers, query), provider, store),
    })),
  );
  for (const { name, outcome } of outcomes) {
    if (!(outcome instanceof Failure)) claims.set(name, outcome);
    else if (!worst || FAILURES.indexOf(outcome.reason) > FAILURES.indexOf(worst.reason))
      worst =
        outcome.reason === 'no_token'
          ? outcome
          : new Failure(outcome.reason, `${name}: ${outcome.detail}`);
  }
  if (!worst || claims.size > 0 || tolerates === 'invalid') return claims;
  const { reason, detail } = worst;
  if (reason === 'no_token' && tolerates === 'missing') return claims;
  const challenge = reason === 'no_token' ? 'Bearer' : 'Bearer error="invalid_token"';
  return { status: 401, reason, detail, headers: new Map([['www-authenticate', [challenge]]]) };
}

/** Whether a header holds nothing but tokens that a provider has accepted. */
export function isVerified(
  { providers }: Jwt,
  claims: ReadonlyMap<string, JWTPayload>,
  name: string,
  headers: Headers,
): boolean {
  return providers
    .flatMap((provider) => (claims.has(provider.name) ? provider.headers : []))
    .some(
      (place) =>
        place.name === name &&
        headers.get(name)?.every((line) => hasPrefix(line, place.valuePrefix)),
    );
}

/** A claim that is not a scalar, or that no header can hold, is left out. */
export function claimHeaders({ providers }: Jwt, claims: ReadonlyMap<string, JWTPayload>): Headers {
  const headers: Headers = new Map();
  for (const { name, claimToHeaders } of providers) {
    for (const { header, claim } of claimToHeaders) {
      const value = claimOf(claims.get(name) ?? {}, claim);
      const isScalar =
        typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
      if (isScalar && !/\p{Cc}/u.test(String(value))) headers.set(header, [asBytes(String(value))]);
    }
  }
  return headers;
}
