/** The protocol between sites: JSON Lines, in batches that each end with a commit. */
import { z } from 'zod';

import { formatField, quote } from '../errors/problem.js';
import { dnsLabel, strictLabels, type Workload, workload } from '../model/kinds/peer.js';
import { address, type Labels, list, portNumber, protocol } from '../model/schema/fields.js';
import { type Address, formatAddress } from '../net/address.js';
import type { PortProtocol } from '../net/protocol.js';
import { wholeLines } from '../source/http/lines.js';
import type { Json } from '../source/kube/client.js';

export const STREAM_PATH = '/v1/stream';
export const HEARTBEAT_MS = 1000;

export const LIMITS = {
  lineBytes: 2 ** 20,
  /** Bounds the time that the schema spends on an invalid line. */
  lineValues: 50_000,
  workloadBytes: 8 * 2 ** 10,
  /** The total for a site, as measured by `weightOf`. */
  siteBytes: 64 * 2 ** 20,
  workload: 50_000,
  export: 1000,
};

export interface ExportedPort {
  readonly protocol: PortProtocol;
  readonly port: number;
  /** The ready backends, by the port that they listen on. */
  readonly targets: readonly { readonly port: number; readonly addresses: readonly Address[] }[];
}

export interface Exported {
  readonly namespace: string;
  readonly name: string;
  readonly labels: Labels;
  readonly ports: readonly ExportedPort[];
}

export type Entry =
  | { readonly type: 'workload'; readonly workload: Workload }
  | { readonly type: 'export'; readonly export: Exported };

export type Message =
  Entry | { readonly type: 'gone'; readonly key: string } | { readonly type: 'commit' };

const target = z.object({ port: portNumber, addresses: list(address) });

/** Unknown fields are dropped: a later release may add some, and they must have no effect here. */
const message: z.ZodType<Message> = z.discriminatedUnion('type', [
  z.object({ type: z.literal('workload'), workload }),
  z.object({
    type: z.literal('export'),
    export: z.object({
      namespace: dnsLabel,
      name: dnsLabel,
      labels: strictLabels,
      ports: list(z.object({ protocol, port: portNumber, targets: list(target) })),
    }),
  }),
  z.object({ type: z.literal('gone'), key: z.string() }),
  z.object({ type: z.literal('commit') }),
]);

export function entryKey(type: Entry['type'], of: { namespace: string; name: string }): string {
  return `${type} ${of.namespace}/${of.name}`;
}

export function keyOfEntry(entry: Entry): string {
  return entryKey(entry.type, entry.type === 'workload' ? entry.workload : entry.export);
}

/** A line's bytes, plus 64 for each object in it, since objects take more memory than text. */
export function weightOf(line: string): number {
  return Buffer.byteLength(line.trimEnd()) + 64 * (line.split('{').length - 1);
}

/** Returns one line, including its line break. */
export function encode(value: Message): string {
  return `${stringify(value)}\n`;
}

/** Returns the workload as a PeerSlice stores it. */
export function workloadToJson(value: Workload): Json {
  return JSON.parse(stringify(value)) as Json;
}

function stringify(value: object): string {
  return JSON.stringify(value, function (this: Json, field, inner: unknown) {
    if (typeof inner === 'bigint') return formatAddress(inner);
    if (inner instanceof Map) return Object.fromEntries(inner) as Json;
    // A label may be named `protocol` too, but has no numeric `port` beside it.
    const isProtocol = field === 'protocol' && typeof this.port === 'number';
    return isProtocol ? String(inner).toUpperCase() : inner;
  });
}

/** Throws an error that names the invalid field. */
export function decode(line: string): Message {
  const bytes = Buffer.byteLength(line);
  if (bytes > LIMITS.lineBytes) throw new Error(`a line is longer than ${LIMITS.lineBytes} bytes`);
  if (line.split(',', LIMITS.lineValues + 1).length > LIMITS.lineValues)
    throw new Error(`a line has more than ${LIMITS.lineValues} values`);
  let value: unknown;
  try {
    value = JSON.parse(line);
  } catch {
    throw new Error(`${quote(line)} is not JSON`);
  }
  const { data, error } = message.safeParse(value);
  if (!data) {
    const [{ path, message } = { path: [], message: '' }] = error.issues;
    throw new Error(`${formatField(path).slice(0, 100) || 'message'}: ${message}`);
  }
  if (data.type === 'workload' && Buffer.byteLength(encode(data)) > LIMITS.workloadBytes)
    throw new Error(`${keyOfEntry(data)} is larger than ${LIMITS.workloadBytes} bytes`);
  return data;
}

export function linesOf(chunks: AsyncIterable<string>): AsyncIterable<string> {
  return wholeLines(chunks, LIMITS.lineBytes);
}

/** Counts what a site shares against the limits. The sender and the receiver both use it. */
export class Budget {
  readonly #used = { workload: 0, export: 0, bytes: 0 };

  add(type: Entry['type'], bytes: number, step: 1 | -1 = 1): void {
    this.#used[type] += step;
    this.#used.bytes += step * bytes;
  }

  /** The fraction used of the count limit for `type` or of the byte limit, whichever is larger. */
  fullnessFor(type: Entry['type']): number {
    return Math.max(this.#used[type] / LIMITS[type], this.#used.bytes / LIMITS.siteBytes);
  }

  /** The limit that is exceeded, if any. */
  get excess(): string | undefined {
    if (this.#used.bytes > LIMITS.siteBytes) return `more than ${LIMITS.siteBytes} bytes`;
    const type = (['workload', 'export'] as const).find((each) => this.#used[each] > LIMITS[each]);
    return type && `more than ${LIMITS[type]} ${type}s`;
  }
}
