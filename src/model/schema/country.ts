/** ISO 3166 country codes, and suggestions for invalid ones. */
import { iso31661 } from 'iso-3166/1.js';
import { z } from 'zod';

import { quote } from '../../errors/problem.js';

/** Kosovo's code is unofficial, but databases use it. */
const COUNTRIES = [...iso31661, { alpha2: 'XK', alpha3: 'XKX', name: 'Kosovo' }];
const CODES = new Set(COUNTRIES.map(({ alpha2 }) => alpha2));
const COMMON_MISTAKES = new Map([
  ['UK', 'GB'],
  ['EL', 'GR'],
  ['EN', 'GB'],
  ['JA', 'JP'],
  ['KO', 'KR'],
  ['ZH', 'CN'],
]);
const MAX_SUGGESTIONS = 4;

export function countryName(code: string): string {
  const isCode = /^[A-Z]{2}$/.test(code);
  return (isCode ? new Intl.DisplayNames('en', { type: 'region' }).of(code) : code) ?? code;
}

/** The countries that pass the first of these tests that any country passes. */
function suggestions(typed: string): string[] {
  const names = (country: (typeof COUNTRIES)[number]): string[] =>
    [country.name, countryName(country.alpha2)].map((name) => name.toUpperCase());
  const tests: ((country: (typeof COUNTRIES)[number]) => boolean)[] = [
    ({ alpha2, alpha3 }) => alpha3 === typed || COMMON_MISTAKES.get(typed) === alpha2,
    (country) => names(country).includes(typed),
    (country) => names(country).some((name) => name.startsWith(typed)),
    (country) => typed.length > 3 && names(country).some((name) => name.includes(typed)),
    ({ alpha2 }) => alpha2 === `${typed.charAt(1)}${typed.charAt(0)}` && typed.length === 2,
    (country) => typed.length > 3 && names(country).some((n) => n.startsWith(typed.slice(0, 3))),
    ({ alpha2 }) => alpha2.startsWith(typed.charAt(0)),
  ];
  const found = tests.map((test) => COUNTRIES.filter(test)).find(({ length }) => length > 0) ?? [];
  return found.slice(0, MAX_SUGGESTIONS).map(({ alpha2 }) => `${alpha2} (${countryName(alpha2)})`);
}

function errorIn(value: unknown): string {
  if (value === false) return 'false is not a country: kubectl reads NO so; write "NO" in quotes';
  const typed = typeof value === 'string' ? value.trim().toUpperCase() : '';
  const error = `${quote(value)} is not an ISO 3166 country code`;
  if (typed === 'EU') return `${error}; list the member countries`;
  if (/^[A-Z]{2}([\s,;]+[A-Z]{2})+$/.test(typed))
    return `${error}; give each as an item of the list`;
  const meant = typed === '' ? [] : suggestions(typed);
  return meant.length > 0 ? `${error}; did you mean ${meant.join(' or ')}?` : error;
}

/** Accepts any letter case, and returns upper case. */
export const countryCode = z.unknown().transform((value, context) => {
  const code = typeof value === 'string' ? value.trim().toUpperCase() : '';
  if (CODES.has(code)) return code;
  context.addIssue(errorIn(value));
  return z.NEVER;
});
