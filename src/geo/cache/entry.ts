/** A cache entry, which is a compiled GeoBlocking with its downloads, and its stored format. */
import { createHash } from 'node:crypto';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';

import { z } from 'zod';

import { type GeoBlocking, type GeoMode, SERVICE_LIST } from '../../model/kinds/geoblocking.js';
import { type AddressSet, areEdges, countRanges } from '../../net/address-set.js';
import type { Family } from '../../net/range-list.js';

/** The version of the index and body. A change needs a new number, and a reader for the old one. */
const FORMAT = 1;

const MISMATCH = 'its index is not that of its body';

/** Milliseconds since 1970, up to the maximum of a Date. */
const time = z.number().min(0).max(8.64e15);
const size = z.number().int().nonnegative();
const action = z.enum(['allow', 'block']);

const summary = z.object({
  policy: z.string(),
  mode: z.enum(['Enforce', 'Audit']),
  /** `cached`: an earlier version, as the present one fails to load. `closed`: failing closed. */
  standing: z.enum(['current', 'cached', 'closed']),
  configMap: z.string().nullable(),
  countries: z.object({ action, codes: z.array(z.string()).readonly() }).nullable(),
  countryDatabase: z.object({ source: z.string(), builtAt: z.string() }).nullable(),
  lists: z.array(
    z.object({ name: z.string(), action, entries: z.number(), version: z.string().nullable() }),
  ),
  trustedProxies: z.array(z.string()).readonly(),
  warnings: z.array(z.string()),
});

const download = z.object({
  /** A hash of the URL, because the URL itself may hold a secret. */
  id: z.string(),
  version: z.string(),
  etag: z.string(),
  entries: z.number(),
  publicIPv4: z.number(),
  checkedAt: time,
  updatedAt: time,
});

const index = z.object({
  format: z.literal(FORMAT),
  owner: z.string(),
  spec: z.string(),
  blocklist: summary,
  downloads: z.array(download),
  /** Byte lengths in the gunzipped body: IPv4 edges, IPv6 edges (little-endian), each download. */
  parts: z.array(size),
  bytes: size,
  sha256: z.string(),
});

export type Index = z.output<typeof index>;
export type Download = Readonly<z.output<typeof download> & { bytes: Uint8Array }>;
export type Blocklist = Readonly<z.output<typeof summary> & { blocked: AddressSet }>;

/** A Blocklist for display: the number of ranges instead of the addresses. */
export type BlocklistSummary = Omit<Blocklist, 'blocked'> &
  Readonly<Record<'ipv4Ranges' | 'ipv6Ranges', number>>;

export interface CacheEntry {
  /** The identity of the GeoBlocking, and a hash of the spec and ConfigMap that were compiled. */
  readonly owner: string;
  readonly spec: string;
  readonly blocklist: Blocklist;
  readonly downloads: readonly Download[];
}

/** Evidence that a GeoBlocking has been in force. Nothing fails closed without it. */
export interface EnforcementRecord {
  readonly identity: string;
  readonly mode: GeoMode;
}

export interface ListCache {
  /** The record outlasts damage to the entry. Never throws. */
  recordOf(policy: GeoBlocking): Promise<EnforcementRecord | null>;
  /** Throws if an entry exists but cannot be read completely. */
  read(policy: GeoBlocking): Promise<CacheEntry | undefined>;
  write(policy: GeoBlocking, entry: CacheEntry): Promise<void>;
  remove(policy: Pick<GeoBlocking, 'namespace' | 'name'>): Promise<void>;
}

export function sha256(content: string | Uint8Array): string {
  return createHash('sha256').update(content).digest('hex');
}

const summaries = new WeakMap<Blocklist, BlocklistSummary>();

/** Returns the same object for the same blocklist, so callers detect a new list by identity. */
export function summarize(blocklist: Blocklist | null | undefined): BlocklistSummary | null {
  if (!blocklist) return null;
  const { blocked, ...rest } = blocklist;
  const [ipv4Ranges, ipv6Ranges] = [countRanges(blocked, 'ipv4'), countRanges(blocked, 'ipv6')];
  const made = summaries.get(blocklist) ?? { ...rest, ipv4Ranges, ipv6Ranges };
  summaries.set(blocklist, made);
  return made;
}

/** The version of the list service's list. */
export function versionOf(blocklist: Blocklist | null | undefined): string | null {
  return blocklist?.lists.find(({ name }) => name === SERVICE_LIST)?.version ?? null;
}

export async function encode(entry: CacheEntry): Promise<{ index: Index; body: Buffer }> {
  const { ipv4, ipv6 } = entry.blocklist.blocked;
  const parts = [ipv4, ipv6, ...entry.downloads.map(({ bytes }) => bytes)].map((part) =>
    Buffer.from(part.buffer, part.byteOffset, part.byteLength),
  );
  const body = await promisify(gzip)(Buffer.concat(parts));
  const sizes = { parts: parts.map(({ length }) => length), bytes: body.length };
  return {
    index: index.parse({ format: FORMAT, ...entry, ...sizes, sha256: sha256(body) }),
    body,
  };
}

export function parseIndex(text: string): Index {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (cause) {
    throw new Error('its index is damaged', { cause });
  }
  const { format } = z.object({ format: z.number() }).safeParse(value).data ?? {};
  if (format !== undefined && format > FORMAT)
    throw new Error(`it has format ${format}, from a later release`);
  const { data } = index.safeParse(value);
  if (!data) throw new Error('its index is damaged');
  return data;
}

/** The checksum does not cover the index, which says where each part ends. */
function edgesIn(part: Uint8Array, family: Family): Uint32Array {
  const edges = part.length % 4 === 0 ? new Uint32Array(part.buffer) : undefined;
  if (!edges || !areEdges(edges, family)) throw new Error(MISMATCH);
  return edges;
}

export async function decode(stored: Index, body: Buffer): Promise<CacheEntry> {
  if (sha256(body) !== stored.sha256) throw new Error('its checksum is wrong');
  const total = stored.parts.reduce((sum, length) => sum + length, 0);
  const whole = await promisify(gunzip)(body, { maxOutputLength: Math.max(total, 1) }).catch(
    () => undefined,
  );
  if (whole?.length !== total || stored.parts.length !== 2 + stored.downloads.length)
    throw new Error(MISMATCH);
  let at = 0;
  const parts = stored.parts.map((length) => new Uint8Array(whole.subarray(at, (at += length))));
  const part = (position: number): Uint8Array => parts[position] ?? new Uint8Array();
  const blocked = { ipv4: edgesIn(part(0), 'ipv4'), ipv6: edgesIn(part(1), 'ipv6') };
  return {
    owner: stored.owner,
    spec: stored.spec,
    blocklist: { ...stored.blocklist, blocked },
    downloads: stored.downloads.map((each, position) => ({ ...each, bytes: part(2 + position) })),
  };
}
