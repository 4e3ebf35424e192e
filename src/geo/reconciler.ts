/** Keeps the blocklist up to date: gathers the inputs of `decide`, and carries out its decision. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { messageOf, type Problem } from '../errors/problem.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import type { GeoBlocking, GeoMode } from '../model/kinds/geoblocking.js';
import { pause } from '../source/backoff.js';
import { keyOf } from '../source/object.js';
import { type ActivePolicy, findActivePolicy, identityOf } from './active-policy.js';
import { BlocklistBuilder, type BlocklistSources } from './builder.js';
import type { Blocklist, CacheEntry, ListCache } from './cache/entry.js';
import { adopt, decide, INITIAL_STATE, isUnprotected, needsCache } from './decision.js';
import type { ListService } from './download/list-service.js';
import { fingerprint } from './lists.js';

/** How long a starting program waits for its downloads before it continues without them. */
const STARTUP_WAIT_MS = 10_000;
const POLL_MS = 20;
const CACHE_RETRY_MS = 5000;
/** The cache is written again this often, in case someone has deleted any of it. */
const CACHE_REWRITE_MS = 120_000;

export interface GeoReconcilerDeps extends BlocklistSources {
  readonly namespaces: readonly string[];
  readonly cache: ListCache;
  readonly writesCache: boolean;
  readonly service: ListService | undefined;
}

export class GeoReconciler {
  state = INITIAL_STATE;
  activePolicy: ActivePolicy = { inactive: new Map() };
  cacheFailure: Problem | undefined;
  onChange: (() => void) | undefined;
  readonly #deps: GeoReconcilerDeps;
  readonly #signal: AbortSignal;
  readonly #builder: BlocklistBuilder;
  #kernelMode: GeoMode | undefined;
  #isStarting = true;
  /** The objects that the last step saw. Undefined forces another step. */
  #seen: unknown[] | undefined;
  #isRunning = false;
  readonly #waiting: (() => void)[] = [];
  #saved: CacheEntry | undefined;
  #rewriteTimer: NodeJS.Timeout | undefined;
  #retryTimer: NodeJS.Timeout | undefined;

  constructor(deps: GeoReconcilerDeps, signal: AbortSignal) {
    const { downloader, countryDb } = deps;
    this.#deps = deps;
    this.#signal = signal;
    this.#builder = new BlocklistBuilder(deps, signal);
    if (downloader) downloader.onChange = this.#requeue;
    if (countryDb) countryDb.onChange = this.#requeue;
    signal.addEventListener('abort', () => {
      downloader?.follow(undefined);
      countryDb?.stop();
    });
  }

  get blocklist(): Blocklist | null | undefined {
    return this.state.blocklist;
  }

  get problems(): Problem[] {
    const { errors, failures } = this.state;
    return [...errors, ...failures, ...(this.cacheFailure ? [this.cacheFailure] : [])];
  }

  /** Set while a GeoBlocking that should be enforced has no list enforced. */
  get missingProtection(): Problem | undefined {
    const { active } = this.activePolicy;
    return active && isUnprotected(this.state, active, this.#kernelMode)
      ? { message: `${keyOf(active)} is not enforced until all its sources have loaded` }
      : undefined;
  }

  get warnings(): Problem[] {
    return [
      ...(this.blocklist?.warnings ?? []).map((message) => ({ message })),
      ...[...this.activePolicy.inactive].map(([policy, why]) => ({
        message: `${keyOf(policy)} is not enforced: ${why}`,
      })),
    ];
  }

  /** Some source is being fetched for the first time. */
  get isPending(): boolean {
    const { downloader, countryDb } = this.#deps;
    return Boolean(downloader?.isPending) || Boolean(countryDb?.isPending);
  }

  /**
   * Resolves once the blocklist is loaded, or a fallback for it has been chosen. `kernelMode` is
   * that of the list which the kernel still has, if any. The fail-closed list does not count.
   */
  async start(kernelMode?: GeoMode, waitMs = STARTUP_WAIT_MS): Promise<void> {
    this.state = { ...this.state, hasList: kernelMode !== undefined };
    this.#kernelMode = kernelMode;
    await this.refresh();
    const deadline = performance.now() + waitMs;
    while (this.isPending && this.state.errors.length === 0 && performance.now() < deadline) {
      if (this.#signal.aborted) return;
      await pause(POLL_MS, this.#signal);
    }
    this.#isStarting = false;
    if (!this.state.isCurrent) this.#seen = undefined;
    await this.refresh();
  }

  /**
   * Call after any change to the cluster; an unrelated change costs little. Resolves after the
   * first step that has seen the change. It does not wait for idleness, since changes may never
   * stop.
   */
  refresh(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      if (!this.#isRunning) void this.#run();
    });
  }

  readonly #requeue = (): void => {
    this.#seen = undefined;
    void this.refresh();
  };

  async #run(): Promise<void> {
    this.#isRunning = true;
    // Each `nextTurn` lets callers of `refresh` read the state before the next step changes it.
    await nextTurn();
    while (this.#waiting.length > 0) {
      const waiting = this.#waiting.splice(0);
      if (!this.#signal.aborted) await this.#stepIfDue();
      for (const resolve of waiting) resolve();
      await nextTurn();
    }
    this.#isRunning = false;
  }

  async #stepIfDue(): Promise<void> {
    const { cluster, namespaces } = this.#deps;
    const activePolicy = findActivePolicy(cluster, namespaces);
    const { namespace, spec } = activePolicy.active ?? {};
    const maps = [spec?.configMap ?? '', CACHE_NAME].map((name) =>
      cluster.find('ConfigMap', name, namespace),
    );
    const seen = [...maps, ...cluster.all('GeoBlocking')];
    if (seen.length === this.#seen?.length && seen.every((each, n) => each === this.#seen?.[n]))
      return;
    this.#seen = seen;
    await this.#step(activePolicy).catch((error: unknown) => {
      const failures = [{ message: `the lists cannot be compiled: ${messageOf(error)}` }];
      this.state = { ...this.state, failures, isCurrent: false };
      this.#retry();
    });
    this.activePolicy = activePolicy;
    this.onChange?.();
  }

  async #step({ active: policy, tie }: ActivePolicy): Promise<void> {
    const { cluster, downloader, countryDb, service } = this.#deps;
    if (this.state.established === undefined) {
      const established = policy ? await this.#deps.cache.recordOf(policy) : null;
      this.state = { ...this.state, established };
    }
    if (!tie && (!policy || policy.spec)) {
      service?.follow(policy);
      downloader?.follow(policy);
      if (!policy?.spec?.countries) countryDb?.stop();
    }
    this.cacheFailure = undefined;
    if (!policy) {
      this.state = decide(this.state, { tie }).state;
      if (!tie) await this.#removeCache();
      return;
    }

    const { spec } = policy;
    const hash = fingerprint(cluster, policy);
    const build =
      spec && this.#builder.canBuild(spec) ? await this.#builder.build(policy, spec) : undefined;
    const isWaiting = this.isPending && this.#isStarting;
    const inputs = { active: policy, fingerprint: hash, build, isWaiting };
    const cached = needsCache(this.state, inputs)
      ? await this.#tryCache('read', () => this.#deps.cache.read(policy))
      : undefined;

    const { state, closeIn } = decide(this.state, { ...inputs, cached });
    this.state = state;
    if (closeIn) {
      const closed = await this.#builder.failClosed(policy, closeIn);
      this.state = adopt(this.state, closed);
    } else if (build?.blocklist) {
      const { blocklist, downloads } = build;
      this.onChange?.();
      await this.#save(policy, { owner: identityOf(policy), spec: hash, blocklist, downloads });
    }
  }

  async #removeCache(): Promise<void> {
    const [{ active: gone }, { cache, writesCache }] = [this.activePolicy, this.#deps];
    this.#saved = undefined;
    if (gone && writesCache) await this.#tryCache('removed', () => cache.remove(gone));
  }

  /** A list that cannot be cached is still enforced. */
  async #save(policy: GeoBlocking, entry: CacheEntry): Promise<void> {
    const { cache, writesCache } = this.#deps;
    if (!writesCache || isDeepStrictEqual(entry, this.#saved)) return;
    clearTimeout(this.#rewriteTimer);
    this.#rewriteTimer = setTimeout(() => {
      this.#saved = undefined;
      this.#requeue();
    }, CACHE_REWRITE_MS).unref();
    this.#saved = await this.#tryCache('written', () =>
      cache.write(policy, entry).then(() => entry),
    );
  }

  async #tryCache<Result>(verb: string, use: () => Promise<Result>): Promise<Result | undefined> {
    try {
      return await use();
    } catch (error) {
      this.cacheFailure = { message: `the cache of lists cannot be ${verb}: ${messageOf(error)}` };
      this.#retry();
      return undefined;
    }
  }

  #retry(): void {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = setTimeout(this.#requeue, CACHE_RETRY_MS * (1 + Math.random())).unref();
  }
}
