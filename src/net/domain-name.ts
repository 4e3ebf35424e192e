/** Domain names, and the patterns by which rules match them. Both are lower case, with no final dot. */
import { parseAddress } from './address.js';

const MAX_NAME = 253;
const MAX_LABEL = 63;
const WILDCARD = '*.';

export function canonicalName(text: string): string {
  return text.replace(/\.$/, '').replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

/** The domain under which a wildcard matches. Undefined for an exact name. */
export function wildcardDomain(pattern: string): string | undefined {
  return pattern.startsWith(WILDCARD) ? pattern.slice(WILDCARD.length) : undefined;
}

/** Why a text is not an exact name or a wildcard, as the end of a sentence that begins with it. */
export function patternFault(text: string): string | undefined {
  const pattern = canonicalName(text);
  const name = wildcardDomain(pattern) ?? pattern;
  const labels = name.split('.');
  if (pattern.length > MAX_NAME) return `is longer than ${MAX_NAME} characters`;
  if (parseAddress(name.replace(/\/\d+$/, '')) !== undefined)
    return 'is an address, not a domain name';
  if (name.includes('*'))
    return 'has a misplaced *: a wildcard is "*." and then a domain, such as *.example.com';
  if (/[/:]/.test(name)) return 'is not a domain name: leave out the scheme, the port and the path';
  if (/\s/.test(name)) return 'is not a domain name: it has a space';
  if (/[^\0-\x7f]/.test(name)) return 'is not ASCII: write the name in its xn-- form';
  if (labels.some((label) => label.length > MAX_LABEL))
    return `has a label of more than ${MAX_LABEL} characters`;
  return labels.every((label) => /^[\w-]+$/.test(label)) ? undefined : 'is not a domain name';
}

/** The canonical forms of those texts that are valid patterns. */
export function validPatterns(texts: readonly string[]): string[] {
  return texts.filter((text) => patternFault(text) === undefined).map(canonicalName);
}

/**
 * Every pattern that matches a name, the most specific first. If `name` is itself a wildcard, these
 * are the patterns that match all of its names.
 */
export function patternsMatching(name: string): string[] {
  const patterns = new Set([name]);
  for (let dot = name.indexOf('.'); dot >= 0; dot = name.indexOf('.', dot + 1))
    patterns.add(`*${name.slice(dot)}`);
  return [...patterns];
}
