/** The different ways in which servers interpret a request's path. */

/** Has one variant: no escape, parameter, backslash, empty segment or segment-initial dot. */
const PLAIN = /^(?:\/[\w~!$&'()*+,=:@-][\w~!$&'()*+,=:@.-]*)*\/?$/;
const MAX_PATH_VARIANTS = 64;
const LITERAL = /[\w~!$&'()*+,=:@.-]/;
const MALFORMED = /%(?![\da-f]{2})|%00|[^!-~\x80-\xff]/i;

/** Percent-encodes exactly the bytes that need it. The separators /, \ and ; are left alone. */
export function canonicalPath(bytes: string): string {
  return bytes.replace(/%[\da-f]{2}|[^/\\;]/gi, (text) => {
    const code = text.length === 1 ? text.charCodeAt(0) : parseInt(text.slice(1), 16);
    const character = String.fromCharCode(code);
    return LITERAL.test(character)
      ? character
      : `%${code.toString(16).toUpperCase().padStart(2, '0')}`;
  });
}

const mergeSlashes = (path: string): string => path.replace(/\/{2,}/g, '/');

function resolveDots(path: string): string {
  const [segments, kept] = [path.split('/').slice(1), [] as string[]];
  for (const segment of segments) {
    if (segment === '..') kept.pop();
    else if (segment !== '.') kept.push(segment);
  }
  if (/^\.\.?$/.test(segments.at(-1) ?? '')) kept.push('');
  return `/${kept.join('/')}`;
}

/** Servers differ in which of these they apply, and in what order. */
const NORMALIZATIONS: readonly ((path: string) => string)[] = [
  (path) => canonicalPath(path.replace(/%25(?=[\da-f]{2})/gi, '%')),
  (path) => path.replaceAll('%2F', '/').replaceAll('%5C', '\\').replaceAll('%3B', ';'),
  (path) => path.replaceAll('\\', '/'),
  (path) => path.replace(/;[^/]*/g, ''),
  // A URL parser reads the text after two leading slashes as a host.
  (path) => path.replace(/^\/{2,}[^/]*\/?/, '/'),
  mergeSlashes,
  resolveDots,
];

/** The path's variants, most literal first. Undefined if it is malformed or has too many. */
export function pathVariantsOf(path: string): string[] | undefined {
  if (!path.startsWith('/')) return undefined;
  if (PLAIN.test(path)) return [path];
  if (MALFORMED.test(path)) return undefined;
  const variants = new Set([canonicalPath(path)]);
  for (const variant of variants) {
    for (const normalize of NORMALIZATIONS) variants.add(normalize(variant));
    if (variants.size > MAX_PATH_VARIANTS) return undefined;
  }
  return [...new Set([...variants].map(mergeSlashes))];
}
