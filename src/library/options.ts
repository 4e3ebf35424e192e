/** The options of `load`, checked for callers that have no type checker. */
import { quote, UserError } from '../errors/problem.js';
import { suggestion } from '../errors/suggest.js';
import { isSiteKey } from '../model/attributes.js';
import { parseCidr } from '../net/cidr.js';
import { isRecord } from '../source/object.js';
import type { LoadOptions } from './types.js';

const isString = (value: unknown): boolean => typeof value === 'string';
const isStrings = (value: unknown): boolean => Array.isArray(value) && value.every(isString);
const isCidrs = (value: unknown): boolean =>
  Array.isArray(value) && value.every((text) => typeof text === 'string' && parseCidr(text));
const isSite = (value: unknown): boolean =>
  isRecord(value) &&
  !(value instanceof Map) &&
  Object.entries(value).every(([key, text]) => isSiteKey(key) && isString(text));

const EXPECTED: Record<keyof LoadOptions, [what: string, test: (value: unknown) => boolean]> = {
  paths: ['a list of paths', isStrings],
  text: ['a string', isString],
  objects: ['a list of objects', (value) => Array.isArray(value) && value.every(isRecord)],
  defaultNamespace: ['a string', isString],
  podCidrs: ['a list of CIDRs', isCidrs],
  otherProtocols: ['"allow" or "deny"', (value) => value === 'allow' || value === 'deny'],
  audit: ['true or false', (value) => typeof value === 'boolean'],
  site: ['site attributes, such as { "site:location": "eu-west" }', isSite],
  countryDb: ['a list of paths or URLs', isStrings],
};

export function checkOptions(options: unknown): void {
  if (!isRecord(options))
    throw new UserError(`expected options such as { paths: [...] }, found ${quote(options)}`);
  const expected = new Map(Object.entries(EXPECTED));
  for (const [field, value] of Object.entries(options)) {
    const [what, test] = expected.get(field) ?? [];
    if (!what || !test) {
      const message = `is not an option${suggestion(field, [...expected.keys()])}`;
      throw new UserError([{ field, message }]);
    }
    if (value !== undefined && !test(value))
      throw new UserError([{ field, message: `expected ${what}, found ${quote(value)}` }]);
  }
  if ((options.paths ?? options.text ?? options.objects) === undefined)
    throw new UserError('give paths, text or objects');
}
