/**
 * The list cache on a cluster. One ConfigMap holds the index, which names one of two banks of
 * shards. A writer fills the other bank and then updates the index, so the named bank is complete.
 */
import { messageOf } from '../../errors/problem.js';
import { CACHE_NAME } from '../../model/kinds/config-map.js';
import { enforcedMode, type GeoBlocking } from '../../model/kinds/geoblocking.js';
import type { Cluster } from '../../model/store/cluster.js';
import type { ApiClient, Json } from '../../source/kube/client.js';
import {
  applyObject,
  deleteObject,
  getObject,
  type ObjectTarget,
} from '../../source/kube/objects.js';
import { CONFIG_MAPS } from '../../source/kube/resources.js';
import { isRecord } from '../../source/object.js';
import { identityOf } from '../active-policy.js';
import {
  type CacheEntry,
  decode,
  encode,
  type EnforcementRecord,
  type Index,
  type ListCache,
  parseIndex,
} from './entry.js';

/** A ConfigMap holds 1 MiB. The chart's roles name every shard that there can be. */
const SHARD_BYTES = 1_000_000;
const MAX_SHARDS = 32;
const BANKS = ['a', 'b'] as const;

type Bank = (typeof BANKS)[number];
type Head = Index & { readonly bank: Bank };

function parseHead(text: string): Head {
  return { ...parseIndex(text), bank: (JSON.parse(text) as Json).bank === 'b' ? 'b' : 'a' };
}

function shardsOf(namespace: string, bank: Bank, bytes = MAX_SHARDS * SHARD_BYTES): ObjectTarget[] {
  return Array.from({ length: Math.min(Math.ceil(bytes / SHARD_BYTES), MAX_SHARDS) }, (_, n) => ({
    ...CONFIG_MAPS,
    namespace,
    name: `${CACHE_NAME}-${bank}${n}`,
  }));
}

function fieldOf(object: Json | undefined, section: string, key: string): string {
  const fields = object?.[section];
  return isRecord(fields) && typeof fields[key] === 'string' ? fields[key] : '';
}

export class ConfigMapCache implements ListCache {
  readonly #client: ApiClient;
  readonly #cluster: Cluster;
  /** The last body read or written, so that a change to the index alone fetches no shards. */
  #lastBody: { sha256: string; body: Buffer } | undefined;

  /** `cluster` must include the index's ConfigMap. */
  constructor(client: ApiClient, cluster: Cluster) {
    this.#client = client;
    this.#cluster = cluster;
  }

  /** The record is the status, which the controller writes once the lists are in the cache. */
  recordOf(policy: GeoBlocking): Promise<EnforcementRecord | null> {
    const mode = enforcedMode(policy);
    return Promise.resolve(mode ? { identity: identityOf(policy), mode } : null);
  }

  async read({ namespace }: GeoBlocking): Promise<CacheEntry | undefined> {
    const text = this.#cluster.find('ConfigMap', CACHE_NAME, namespace)?.index;
    if (typeof text !== 'string') return undefined;
    try {
      const head = parseHead(text);
      const last = this.#lastBody;
      const body = last?.sha256 === head.sha256 ? last.body : await this.#fetch(namespace, head);
      const entry = await decode(head, body);
      this.#lastBody = { sha256: head.sha256, body };
      return entry;
    } catch (cause) {
      throw new Error(`ConfigMap ${namespace}/${CACHE_NAME}: ${messageOf(cause)}`, { cause });
    }
  }

  async write({ namespace }: GeoBlocking, entry: CacheEntry): Promise<void> {
    const { index, body } = await encode(entry);
    if (body.length > MAX_SHARDS * SHARD_BYTES)
      throw new Error(`the lists take more than ${(MAX_SHARDS * SHARD_BYTES) / 1e6} MB compressed`);
    const target = { ...CONFIG_MAPS, namespace, name: CACHE_NAME };
    const present = await getObject(this.#client, target);
    const before = tryHead(fieldOf(present, 'data', 'index'));
    // Read the shards back, so that one that someone has deleted is written again.
    const isIntact =
      before?.sha256 === index.sha256 && body.equals(await this.#fetch(namespace, before));
    const bank = isIntact ? before.bank : before?.bank === 'a' ? 'b' : 'a';

    if (!isIntact) {
      const shards = shardsOf(namespace, bank, body.length);
      for (const [n, shard] of shards.entries()) {
        const bytes = body.toString('base64', n * SHARD_BYTES, (n + 1) * SHARD_BYTES);
        await applyObject(this.#client, shard, { binaryData: { shard: bytes } });
      }
      await trim(this.#client, shardsOf(namespace, bank).slice(shards.length));
    }
    // These four fields are for people. They describe the list service's list, or the first feed.
    const [first] = entry.downloads;
    const data = {
      ...(first && {
        version: first.version,
        etag: first.etag,
        lastUpdateCheckTime: new Date(first.checkedAt).toISOString(),
        lastUpdateTime: new Date(first.updatedAt).toISOString(),
      }),
      index: JSON.stringify({ ...index, bank }),
    };
    const resourceVersion = fieldOf(present, 'metadata', 'resourceVersion') || undefined;
    await applyObject(this.#client, target, { metadata: { resourceVersion }, data });
    this.#lastBody = { sha256: index.sha256, body };
  }

  remove({ namespace }: { namespace: string }): Promise<void> {
    return removeCache(this.#client, namespace);
  }

  async #fetch(namespace: string, { bank, bytes }: Head): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (const shard of shardsOf(namespace, bank, bytes)) {
      const object = await getObject(this.#client, shard);
      parts.push(Buffer.from(fieldOf(object, 'binaryData', 'shard'), 'base64'));
    }
    return Buffer.concat(parts);
  }
}

export async function removeCache(client: ApiClient, namespace: string): Promise<void> {
  await deleteObject(client, { ...CONFIG_MAPS, namespace, name: CACHE_NAME });
  for (const bank of BANKS) await trim(client, shardsOf(namespace, bank));
}

async function trim(client: ApiClient, shards: readonly ObjectTarget[]): Promise<void> {
  for (const shard of shards) await deleteObject(client, shard);
}

function tryHead(text: string): Head | undefined {
  try {
    return parseHead(text);
  } catch {
    return undefined;
  }
}
