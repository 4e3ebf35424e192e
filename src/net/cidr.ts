import IPCIDR from 'ip-cidr';

import { IPV4_BASE } from './address.js';
import { parsePrefix, type Prefix, prefixOf } from './prefix.js';

/** As lenient as the API server is with stored objects: host bits and leading zeros are allowed. */
export function parseCidr(sloppy: string): Prefix | undefined {
  const text = sloppy.replace(/(?<=^|[./])0+(?=\d+(?:[./]|$))/g, '');
  if (!/^[\da-f:.]+\/\d{1,3}$/i.test(text)) return undefined;
  // ip-cidr turns an IPv6 address that ends in a dotted quad into IPv4, and loses its length.
  if (text.includes(':') && text.includes('.')) return parsePrefix(text);
  if (!IPCIDR.isValidCIDR(text)) return undefined;

  const cidr = new IPCIDR(text);
  const start = cidr.start<bigint>({ type: 'bigInteger' });
  const length = Number(text.slice(text.indexOf('/') + 1));
  return text.includes(':') ? prefixOf(start, length) : prefixOf(IPV4_BASE + start, 96 + length);
}
