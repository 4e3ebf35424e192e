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
  for (
    let dot = host.indexOf('.');
    found === undefined && dot >= 0;
    dot = host.indexOf('.', dot + 1)
  )
    found = entries.get(`*${host.slice(dot)}`);
  return found ?? entries.get('*');
}
