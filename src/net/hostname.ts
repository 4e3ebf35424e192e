/** Host names, as requests and policies write them. */
import { formatAddress, parseAddress } from './address.js';

const NAME = /^([\w-]+(?:\.[\w-]+)*)\.?(?::\d{0,5})?$/;
const LITERAL = /^\[([\da-f:.]+)\](?::\d{0,5})?$/i;
const MAX_LENGTH = 260;

/** The host in lower case, without a port or a final dot. Undefined if it is invalid. */
export function canonicalHost(authority: string): string | undefined {
  if (authority.length > MAX_LENGTH) return undefined;
  const name = NAME.exec(authority)?.[1];
  if (name !== undefined) return name.toLowerCase();
  const address = parseAddress(LITERAL.exec(authority)?.[1] ?? '');
  if (address === undefined) return undefined;
  const text = formatAddress(address);
  return text.includes(':') ? `[${text}]` : text;
}

/** The entry for the exact host, or else for the longest wildcard that matches it. */
export function findByHost<Value>(
  entries: ReadonlyMap<string, Value>,
  host: string,
): Value | undefined {
  let found = entries.get(host);
  let dot = -1;
  while (found === undefined && (dot = host.indexOf('.', dot + 1)) >= 0)
    found = entries.get(`*${host.slice(dot)}`);
  return found ?? entries.get('*');
}
