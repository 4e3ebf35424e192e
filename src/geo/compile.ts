/** Compiles lists and countries into the one address set that the kernel and authorizer block. */
import { createHash } from 'node:crypto';

import type { Countries } from '../model/kinds/geoblocking.js';
import {
  type AddressSet,
  difference,
  FULL_SET,
  setOf,
  setOfTexts,
  union,
} from '../net/address-set.js';
import { newRange, scanRange } from '../net/address-words.js';
import { isEmbedded } from '../net/embedded-ipv4.js';
import { countRows, FAMILIES, type RangeList } from '../net/range-list.js';
import { unwrapEntries } from './embedded-entries.js';
import { parseList } from './formats/address-list.js';
import { tagOf } from './formats/country-rows.js';
import { ListError } from './formats/unpack.js';

/** Private, shared, loopback, link-local, multicast, reserved. No country or feed blocks these. */
const NOT_PUBLIC = [
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16'],
  ...['172.16.0.0/12', '192.168.0.0/16', '224.0.0.0/3', '::/127', 'fc00::/6'],
  // Azure's health probes come from here, and it is routed nowhere else.
  '168.63.129.16',
];
export const PUBLIC: AddressSet = difference(FULL_SET, setOfTexts(NOT_PUBLIC));
export const PRIVATE = difference(FULL_SET, PUBLIC);

export interface ListInput {
  readonly action: 'allow' | 'block';
  /** The user wrote the list, so it may block private ranges. */
  readonly isOwn: boolean;
  readonly content: string | Uint8Array;
}

export interface CompileInput {
  readonly lists: readonly ListInput[];
  readonly countries?: Countries & { readonly ranges: RangeList };
  readonly trustedProxies?: readonly string[];
  /** Set to fail closed, when a list cannot be loaded. */
  readonly blocksAllPublic?: true;
}

/** The fields from `publicIPv4` on are computed only for downloaded lists. */
export interface ListStats {
  readonly entries: number;
  /** The 6to4 and NAT64 entries that have no effect, if any. */
  readonly skipped?: { readonly count: number; readonly firstLine: number };
  /** The number of public IPv4 addresses in the list. */
  readonly publicIPv4: number;
  /** A hash of the address set, which does not depend on comments or order. */
  readonly hash: string;
  readonly hasPrivate: boolean;
}

export interface Compiled {
  readonly blocked: AddressSet;
  readonly lists: readonly ListStats[];
  /** Warnings about the country database and the trusted proxies. */
  readonly warnings: readonly string[];
}

export interface CompileError {
  /** The index of the invalid list. Missing if the error is about the countries. */
  readonly list?: number;
  readonly line?: number;
  readonly message: string;
}

export function compile(input: CompileInput): Compiled | CompileError {
  const { lists, countries, blocksAllPublic, trustedProxies = [] } = input;
  const [allowed, userBlocked]: [AddressSet[], AddressSet[]] = [[], []];
  const external = blocksAllPublic ? [PUBLIC] : [];
  const counts = [];
  for (const [index, { action, isOwn, content }] of lists.entries()) {
    let ranges: RangeList;
    try {
      ranges = parseList(content, action);
    } catch (error) {
      if (!(error instanceof ListError)) throw error;
      return { list: index, line: error.line, message: error.message };
    }
    const { ranges: unwrapped, skipped } = unwrapEntries(ranges, PRIVATE);
    const [set, [firstLine]] = [setOf(unwrapped), skipped];
    (action === 'allow' ? allowed : isOwn ? userBlocked : external).push(set);
    counts.push({
      entries: countRows(ranges),
      ...(firstLine !== undefined && { skipped: { count: skipped.length, firstLine } }),
      ...(isOwn ? { publicIPv4: 0, hash: '', hasPrivate: false } : inspect(set)),
    });
  }

  const range = newRange();
  const warnings = trustedProxies
    .filter((cidr) => scanRange(cidr, 0, range) > 0 && isEmbedded(range))
    .map(
      (cidr) => `the nodes judge the trusted proxy ${cidr} by the IPv4 address inside: add that`,
    );
  if (countries) {
    const { action, codes, ranges } = countries;
    const [wanted, found] = [new Set(codes.map(tagOf)), new Set<number>()];
    const ofCountries = setOf(ranges, (tag) => wanted.has(tag) && Boolean(found.add(tag)));
    const absent = codes.filter((code) => !found.has(tagOf(code)));
    const lack = `the country database has no address in ${absent.join(', ')}`;
    if (action === 'allow' && found.size === 0) return { message: lack };
    if (absent.length > 0) warnings.push(lack);
    for (const family of FAMILIES.filter((name) => ranges[name].length === 0)) {
      const effect = action === 'allow' ? 'all of it is blocked' : 'no country blocks any of it';
      warnings.push(`the country database has no ${family.replace('ip', 'IP')}, so ${effect}`);
    }
    external.push(action === 'block' ? ofCountries : difference(PUBLIC, ofCountries));
  }
  // Blocking a trusted proxy would block all its clients, so only the user's own list may do so.
  const neverBlocked = union(PRIVATE, setOfTexts(trustedProxies));
  const listed = union(difference(union(...external), neverBlocked), ...userBlocked);
  const blocked = difference(listed, union(...allowed));
  return { blocked, lists: counts, warnings };
}

export function inspect(set: AddressSet): Omit<ListStats, 'entries' | 'skipped'> {
  const [inner, outer] = [difference(set, PUBLIC), difference(set, PRIVATE)];
  return {
    publicIPv4: outer.ipv4.reduce((sum, edge, index) => sum + (index % 2 ? edge : -edge), 0),
    hash: createHash('sha256').update(set.ipv4).update(set.ipv6).digest('hex').slice(0, 12),
    hasPrivate: inner.ipv4.length + inner.ipv6.length > 0,
  };
}
