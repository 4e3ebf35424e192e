/** The keys of JWT providers: inline, from a ConfigMap, or fetched from a URL. */
import type { JWK } from 'jose';

import { messageOf } from '../errors/problem.js';
import { redact, request } from '../geo/download/http.js';
import { getOrCreate } from '../model/multimap.js';
import { type KeySource, NOT_A_KEY_SET, parseKeys } from '../model/schema/jwt.js';
import type { Cluster } from '../model/store/cluster.js';

const FETCH = { maxBytes: 2 ** 20, timeoutMs: 3000 };
/** How long expired keys stay in use while their server is down. */
const GRACE_MS = 3_600_000;

type RemoteSource = Extract<KeySource, { uri: string }>;

/** A string is the reason why there are no keys. */
export type Keys = readonly JWK[] | string;

class RemoteKeys {
  #keys: readonly JWK[] | undefined;
  #failure: string | undefined;
  #fetching: Promise<void> | undefined;
  /** In `performance.now()` time. */
  #fetchedAt = -Infinity;
  #nextFetchAt = -Infinity;

  async get(source: RemoteSource, kid: string | undefined, signal: AbortSignal): Promise<Keys> {
    const now = performance.now();
    const isFresh = now - this.#fetchedAt < source.cacheMs;
    const hasKey =
      this.#keys?.some((key) => kid === undefined || (key.kid ?? kid) === kid) ?? false;
    if (!(isFresh && hasKey) && !this.#fetching && now >= this.#nextFetchAt)
      this.#fetching = this.#fetch(source, isFresh, signal);
    // A server that is down must not delay requests that the cached keys can decide.
    const isInGrace = (): boolean =>
      performance.now() - this.#fetchedAt < source.cacheMs + GRACE_MS;
    if (!hasKey || !isInGrace() || (!isFresh && this.#failure === undefined)) await this.#fetching;
    return (isInGrace() ? this.#keys : undefined) ?? this.#failure ?? 'its keys have expired';
  }

  /** `isEarly`: a token names an unknown key. Anyone can cause that, so it is rate-limited. */
  async #fetch(
    { uri, retryMs }: RemoteSource,
    isEarly: boolean,
    signal: AbortSignal,
  ): Promise<void> {
    try {
      const { status, bytes } = await request({ url: uri, ...FETCH, signal });
      const keys = status === 200 ? parseKeys(bytes.toString()) : undefined;
      if (!keys)
        throw new Error(
          `${redact(uri)}: ${status === 200 ? `it ${NOT_A_KEY_SET}` : `HTTP ${status}`}`,
        );
      [this.#keys, this.#fetchedAt, this.#failure] = [keys, performance.now(), undefined];
    } catch (error) {
      this.#failure = messageOf(error);
    }
    if (isEarly || this.#failure !== undefined) this.#nextFetchAt = performance.now() + retryMs;
    this.#fetching = undefined;
  }
}

export class KeyStore {
  readonly #cluster: Cluster;
  readonly #home: string;
  readonly #signal: AbortSignal;
  /** By URL, so that an edit to a policy keeps its keys. */
  readonly #remotes = new Map<string, RemoteKeys>();
  readonly #parsed = new WeakMap<object, Keys>();

  /** `home` is the namespace of a ConfigMap that is named without one. */
  constructor(cluster: Cluster, home: string, signal: AbortSignal) {
    this.#cluster = cluster;
    this.#home = home;
    this.#signal = signal;
  }

  /** Drops the cached keys of every source but these. */
  keep(sources: readonly KeySource[]): void {
    const uris = new Set(sources.flatMap((source) => ('uri' in source ? source.uri : [])));
    for (const uri of this.#remotes.keys()) if (!uris.has(uri)) this.#remotes.delete(uri);
  }

  async keysOf(source: KeySource, kid: string | undefined): Promise<Keys> {
    if ('keys' in source) return source.keys;
    if ('uri' in source) {
      const remote = getOrCreate(this.#remotes, source.uri, () => new RemoteKeys());
      return remote.get(source, kid, this.#signal);
    }
    const { configMap: name, namespace = this.#home } = source;
    const found = this.#cluster.find('ConfigMap', name, namespace);
    if (!found) return `there is no ConfigMap ${namespace}/${name}`;
    const keys =
      this.#parsed.get(found) ??
      parseKeys(found.jwks ?? '') ??
      `ConfigMap ${namespace}/${name} ${NOT_A_KEY_SET}`;
    this.#parsed.set(found, keys);
    return keys;
  }
}
