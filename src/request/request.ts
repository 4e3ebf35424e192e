/** The request to evaluate, and the decision on it. */
import type { JWTPayload } from 'jose';

import type { Pod } from '../model/kinds/pod.js';
import type { AddressWords } from '../net/address-words.js';
import type { Certificate } from './certificate.js';

export interface Request {
  readonly method: string;
  /** As the client wrote it. */
  readonly authority: string;
  /** The path and the query. */
  readonly target: string;
  /** The client's address according to the proxy, if it gave one. */
  readonly client: AddressWords | undefined;
  /** Alternating names and values, as received. */
  readonly rawHeaders: readonly string[];
}

/** The bytes of the target and the header lines, each with its ": " and its line ending. */
export function headSize(target: string, rawHeaders: readonly string[]): number {
  let size = target.length;
  for (const text of rawHeaders) size += text.length + 2;
  return size;
}

/** The lines of each header, by its name in lower case. */
export type Headers = Map<string, string[]>;

export function headersOf(raw: readonly string[]): Headers {
  const headers: Headers = new Map();
  for (let at = 0; at < raw.length; at += 2)
    addHeader(headers, (raw[at] ?? '').toLowerCase(), raw[at + 1] ?? '');
  return headers;
}

export function addHeader(headers: Headers, name: string, value: string): void {
  const lines = headers.get(name);
  if (lines) lines.push(value);
  else headers.set(name, [value]);
}

/** What rules match on. Only the attributes that some rule of the policy needs are computed. */
export interface RequestAttributes {
  readonly method: string;
  readonly rawPath: string;
  /** The variants that the path may be normalized to, the most literal first. */
  readonly paths: readonly string[];
  /** With its question mark, if there is one. */
  readonly query: string;
  readonly client: AddressWords | undefined;
  readonly country: string | undefined;
  readonly pod: Pod | undefined;
  readonly certificate: Certificate | undefined;
  readonly headers: Headers | undefined;
  /** By provider. */
  claims: ReadonlyMap<string, JWTPayload> | undefined;
}

export const ALLOWING = ['allow_rule', 'default_allow'] as const;
export const DENYING = [
  'deny_rule',
  'default_deny',
  'no_token',
  'bad_token',
  'no_keys',
  'authorizer_denied',
  'authorizer_error',
  'no_request',
  'bad_host',
  'bad_path',
  'bad_certificate',
  'no_address',
  'bad_request',
  'not_ready',
] as const;

export interface Decision {
  /** 200 allows. */
  readonly status: number;
  readonly reason: (typeof ALLOWING)[number] | (typeof DENYING)[number];
  /** An index into the policy's rules. */
  readonly rule?: number;
  /** The Log rules that matched. */
  readonly logged?: readonly number[];
  /** The path variant on which the rules decided. */
  readonly path?: string;
  /** For logs. It never quotes a token or a header. */
  readonly detail?: string;
  readonly headers?: Headers;
  readonly body?: Buffer;
}

export function denial(reason: (typeof DENYING)[number], detail: string): Decision {
  return { status: 403, reason, detail };
}
