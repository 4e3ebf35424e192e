import { messageOf } from '../../errors/problem.js';
import { backoffs, pause } from '../backoff.js';
import { isRecord } from '../object.js';
import { type ApiClient, ApiError, IdleTimeoutError, statusOf } from './client.js';
import { type ApiObject, identify, metadataOf, pathOf, type Resource } from './resources.js';
import { listServed } from './versions.js';

export const BACKOFF_MS = { first: 500, most: 15_000 };
/** A watch that lasts this long resets the backoff, however it ends. */
const STEADY_MS = 10_000;
/** A watch's `timeoutSeconds`, as a fraction of the client's idle timeout. */
const WATCH_TIMEOUT_RATIO = { least: 0.6, most: 0.8 };
const MAX_WATCH_SECONDS = 600;
/** The watch after an idle timeout is short, to learn quickly whether the server is back. */
const PROBE_SECONDS = 5;

export interface ReflectorHandlers<Item> {
  /** Reduces an object to what is kept of it. */
  readonly read: (object: ApiObject) => Item;
  /** By object key; undefined means deleted. All the changes of one list arrive in one call. */
  readonly onChanges: (changes: ReadonlyMap<string, Item | undefined>) => void;
  /** Called after each failed request, and after the next successful one. */
  readonly onHealth: (failure: string | undefined) => void;
}

/**
 * Lists a resource, then watches it. Only a complete list or an event ever removes an object.
 * Servers need not send bookmarks, but they do end a watch after `timeoutSeconds`. Each watch is
 * therefore shorter than the client's idle timeout, and one that reaches that timeout is dead.
 */
export class Reflector<Item> {
  readonly resource: Resource;
  /** The resource in the API version of the last list, if the cluster has the kind. */
  served: Resource | undefined;
  /** The resourceVersion of each object that was passed to `onChanges`. */
  readonly versions = new Map<string, string>();
  /** The number of completed lists. */
  lists = 0;
  failure: string | undefined;
  /** When the server last responded, in `performance.now()` time. */
  heardAt = performance.now();
  readonly #client: ApiClient;
  readonly #handlers: ReflectorHandlers<Item>;
  /** The resourceVersion to resume from. Without one, the next request is a list. */
  #version: string | undefined;
  /** A request has failed, and nothing since has shown that the server knows `#version`. */
  #isVersionSuspect = false;
  /** The last failure was an idle timeout. Response headers alone do not clear that failure. */
  #wasIdleTimeout = false;

  constructor(client: ApiClient, resource: Resource, handlers: ReflectorHandlers<Item>) {
    this.#client = client;
    this.resource = resource;
    this.#handlers = handlers;
  }

  /** Runs until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    for (let delays = backoffs(BACKOFF_MS); !signal.aborted;) {
      const began = performance.now();
      let minDelayMs = 0;
      try {
        if (!this.#version) await this.#list(signal);
        const { served } = this;
        if (served && this.#version && (await this.#watch(served, this.#version, signal))) {
          delays = backoffs(BACKOFF_MS);
          continue;
        }
      } catch (error) {
        if (error instanceof ApiError) minDelayMs = Math.min(error.retryAfterMs, BACKOFF_MS.most);
        this.#recover(error, signal);
      }
      if (this.heardAt > began && performance.now() - began > STEADY_MS)
        delays = backoffs(BACKOFF_MS);
      await pause(minDelayMs + delays.next().value, signal);
    }
  }

  async #list(signal: AbortSignal): Promise<void> {
    const listed = new Map<string, string>();
    const changes = new Map<string, Item | undefined>();
    const onObject = (object: ApiObject): void => {
      const { key, version } = object;
      listed.set(key, version);
      if (!version || version !== this.versions.get(key))
        changes.set(key, this.#handlers.read(object));
    };
    const { served, version } =
      (await listServed(this.#client, this.resource, onObject, signal)) ?? {};
    // Objects are deleted before their CRD is, so this may be a server that is not ready.
    if (!version && this.versions.size > 0) throw new Error('the server no longer has this kind');

    for (const key of this.versions.keys()) if (!listed.has(key)) changes.set(key, undefined);
    this.versions.clear();
    for (const [key, objectVersion] of listed) this.versions.set(key, objectVersion);
    this.served = served;
    this.#version = version;
    this.#isVersionSuspect = false;
    this.lists++;
    this.#handlers.onChanges(changes);
    this.#markHeard();
  }

  /** Returns whether the watch lasted its full timeout, so that the next needs no backoff. */
  async #watch(served: Resource, resourceVersion: string, signal: AbortSignal): Promise<boolean> {
    const { labelSelector, fieldSelector } = served;
    const [began, watchSeconds] = [performance.now(), this.#watchSeconds()];
    const timeoutSeconds = String(watchSeconds);
    const query = { labelSelector, fieldSelector, resourceVersion, timeoutSeconds };
    const events = await this.#client.stream({
      path: pathOf(served),
      query: { ...query, watch: 'true', allowWatchBookmarks: 'true' },
      signal,
    });
    if (!this.#wasIdleTimeout) this.#markHeard();

    for await (const { type, object } of events) {
      if (type === 'ERROR') {
        const { code, message } = isRecord(object) ? object : {};
        this.#version = undefined;
        throw new ApiError(Number(code), message);
      }
      if (type !== 'BOOKMARK') this.#apply(identify(served, object), type === 'DELETED');
      this.#version = metadataOf(object).resourceVersion;
      this.#isVersionSuspect = false;
      this.#markHeard();
    }
    this.#markHeard();
    // A server that was restored from a backup waits silently for a resourceVersion it never had.
    // Also, only a list can discover that a known API version is served again.
    if (this.#isVersionSuspect || served.readAs) this.#version = undefined;
    return Math.round((performance.now() - began) / 1000) >= watchSeconds;
  }

  #watchSeconds(): number {
    const idleSeconds = Math.min(this.#client.idleTimeoutMs / 1000, MAX_WATCH_SECONDS);
    const { least, most } = WATCH_TIMEOUT_RATIO;
    const seconds = idleSeconds * (least + Math.random() * (most - least));
    const capped = this.#wasIdleTimeout ? Math.min(seconds, PROBE_SECONDS) : seconds;
    return Math.max(Math.floor(capped), 1);
  }

  #apply(object: ApiObject, isDeleted: boolean): void {
    const item = isDeleted ? undefined : this.#handlers.read(object);
    if (isDeleted) this.versions.delete(object.key);
    else this.versions.set(object.key, object.version);
    this.#handlers.onChanges(new Map([[object.key, item]]));
  }

  #markHeard(): void {
    this.heardAt = performance.now();
    this.#wasIdleTimeout = false;
    if (this.failure === undefined) return;
    this.failure = undefined;
    this.#handlers.onHealth(undefined);
  }

  #recover(error: unknown, signal: AbortSignal): void {
    if (signal.aborted) return;
    const status = statusOf(error);
    const isIdleTimeout = error instanceof IdleTimeoutError;
    const isStuck = error instanceof SyntaxError || status === 404 || status === 504;
    if (status === 410 || isStuck || (isIdleTimeout && this.#isVersionSuspect))
      this.#version = undefined;
    // It is normal for a resourceVersion to expire, and for an API version to be removed.
    if (status === 410 || (status === 404 && this.resource.apiVersions)) return;
    this.#isVersionSuspect = true;
    this.#wasIdleTimeout = isIdleTimeout;
    this.failure = messageOf(error);
    this.#handlers.onHealth(this.failure);
  }
}
