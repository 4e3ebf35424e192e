/** Schemas for what the HTTP kinds share. */
import { RE2JS } from 're2js';
import { z } from 'zod';

import { messageOf, quote } from '../../errors/problem.js';
import { canonicalPath } from '../../net/http-path.js';
import { flag, nonEmptyList, parsedText, refuse, text, textLike } from './fields.js';

const MAX_PATH_LENGTH = 1024;
/** Matching takes time in proportion to this, and to the path's length. */
const MAX_PROGRAM_SIZE = 1000;

export const TOKEN = /^[\w!#$%&'*+.^`|~-]{1,256}$/;

/** Hop-by-hop headers and the proxies' own headers, which no policy or authorizer may set. */
export const RESERVED_HEADER =
  /^(host|connection|keep-alive|proxy-connection|te|trailer|transfer-encoding|upgrade|content-length|expect|x-envoy-auth-.*|x-bitfence-.*)$/;

/** Converts text to the form in which Node gives headers and paths: one character per byte. */
export function asBytes(value: string): string {
  return Buffer.from(value).toString('latin1');
}

export const headerName = textLike(TOKEN, 'a header name').transform((name) => name.toLowerCase());

export const settableHeader = headerName.refine((name) => !RESERVED_HEADER.test(name), {
  error: ({ input }) => `${quote(input)} is not a header that can be set`,
});

export const headerValue = textLike(/^[^\p{Cc}]{0,8192}$/u, 'one line of text').transform(asBytes);

const UNITS: Readonly<Record<string, number>> = { h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** In milliseconds. */
export const duration = parsedText((given) => {
  if (!/^(\d{1,5}(\.\d{1,3})?(ms|h|m|s)){1,4}$/.test(given)) return undefined;
  const parts = [...given.matchAll(/([\d.]+)(ms|h|m|s)/g)];
  const ms = parts.reduce(
    (sum, [, count, unit = '']) => sum + Number(count) * (UNITS[unit] ?? 0),
    0,
  );
  return ms >= 1 && ms < 2 ** 31 ? Math.round(ms) : undefined;
}, 'a duration, such as 500ms, 5s or 1h30m');

/** An Envoy Gateway field that is not implemented. Ignoring it would change verdicts. */
export const unsupported = z.undefined({ error: 'is not supported' }).optional();

export interface PathMatch {
  readonly type: 'PathPrefix' | 'Exact' | 'RegularExpression';
  /** Canonical, unless it is an expression. A prefix has no final slash. */
  readonly value: string;
  readonly invert: boolean;
  /** The number of RE2 instructions of an expression; otherwise 0. */
  readonly size: number;
}

export interface Operation {
  /** In upper case. */
  readonly methods?: readonly string[];
  readonly path?: PathMatch;
}

function errorInExpression(source: string): string | undefined {
  try {
    const isSmall = RE2JS.compile(source).programSize() <= MAX_PROGRAM_SIZE;
    return isSmall ? undefined : `compiles to more than ${MAX_PROGRAM_SIZE} instructions`;
  } catch (error) {
    return `is not an RE2 expression: ${messageOf(error).replace(/^error parsing regexp: /, '')}`;
  }
}

function errorInPath(type: PathMatch['type'], value: string): string | undefined {
  if (value.length > MAX_PATH_LENGTH) return `is longer than ${MAX_PATH_LENGTH} characters`;
  if (type === 'RegularExpression') return errorInExpression(value);
  if (!value.startsWith('/')) return 'does not start with /';
  if (/[?#]|\/\/|\/\.\.?(\/|$)/.test(value))
    return 'has a query, an empty segment or a dot segment';
  return value.endsWith('/*') ? 'has a wildcard; a PathPrefix covers all below it' : undefined;
}

const path = z
  .strictObject({
    type: z.enum(['PathPrefix', 'Exact', 'RegularExpression']).nullish(),
    value: text.nullish(),
    invert: flag,
  })
  .transform((given, context): PathMatch => {
    const [type, value] = [given.type ?? 'PathPrefix', given.value ?? '/'];
    const error = errorInPath(type, value);
    if (error) refuse(context, ['value'], `${quote(value)} ${error}`);
    const canonical = type === 'RegularExpression' ? value : canonicalPath(asBytes(value));
    return {
      type,
      value: type === 'PathPrefix' ? canonical.replace(/\/$/, '') : canonical,
      invert: given.invert,
      size: type === 'RegularExpression' && !error ? RE2JS.compile(value).programSize() : 0,
    };
  });

export const method = textLike(/^[A-Za-z-]{1,32}$/, 'an HTTP method').transform((name) =>
  name.toUpperCase(),
);

export const operation: z.ZodType<Operation> = z.strictObject({
  methods: nonEmptyList(method).optional(),
  path: path.optional(),
});
