/** Keeps the blocklist up to date: gathers the inputs of `decide`, and carries out its decision. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { messageOf, type Problem } from '../errors/problem.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import { enforcedMode, type GeoBlocking } from '../model/kinds/geoblocking.js';
import { pause } from '../source/backoff.js';
import { keyOf } from '../source/object.js';
import { elect, type Election, identityOf } from './active-policy.js';
import { Builder, type Sources } from './builder.js';
import type { Blocklist, Cache, Snapshot } from './cache/entry.js';
import { adopt, decide, INITIAL_STATE, needsCache } from './decision.js';
import type { ListService } from './download/list-service.js';
import { fingerprint } from './lists.js';

/** How long a starting program waits for its downloads, before it goes on without. */
const PATIENCE_MS = 10_000;
const POLL_MS = 20;
const CACHE_RETRY_MS = 5000;
/** The cache is written again this often, in case someone has deleted any of it. */
const MEND_MS = 120_000;

export interface KeeperParts extends Sources {
  readonly namespaces: readonly string[];
  readonly cache: Cache;
  readonly writesCache: boolean;
  readonly service: ListService | undefined;
}

/** What a starting program knows of the time before it. */
export interface Past {
  /** The kernel still has a list. */
  readonly hasList: boolean;
  /** A GeoBlocking that is there at the start has been in force, whatever its status says. */
  readonly wasInForce: boolean;
}

export class GeoKeeper {
  state = INITIAL_STATE;
  election: Election = { passedOver: new Map() };
  cacheFailure: Problem | undefined;
  onNews: (() => void) | undefined;
  readonly #parts: KeeperParts;
  readonly #signal: AbortSignal;
  readonly #builder: Builder;
  #wasInForce = false;
  #isPatient = true;
  /** The objects as the last step saw them. Nothing, when another step is due anyway. */
  #seen: unknown[] | undefined;
  #isRunning = false;
  readonly #waiting: (() => void)[] = [];
  #saved: Snapshot | undefined;
  #mendTimer: NodeJS.Timeout | undefined;
  #retryTimer: NodeJS.Timeout | undefined;

  constructor(parts: KeeperParts, signal: AbortSignal) {
    const { downloader, countryDb } = parts;
    this.#parts = parts;
    this.#signal = signal;
    this.#builder = new Builder(parts, signal);
    if (downloader) downloader.onNews = this.#again;
    if (countryDb) countryDb.onNews = this.#again;
    signal.addEventListener('abort', () => {
      downloader?.follow(undefined);
      countryDb?.stop();
    });
  }

  get blocklist(): Blocklist | null | undefined {
    return this.state.blocklist;
  }

  get problems(): Problem[] {
    const { faults, failures } = this.state;
    return [...faults, ...failures, ...(this.cacheFailure ? [this.cacheFailure] : [])];
  }

  get warnings(): Problem[] {
    return [
      ...(this.blocklist?.warnings ?? []).map((message) => ({ message })),
      ...[...this.election.passedOver].map(([policy, why]) => ({
        message: `${keyOf(policy)} is not enforced: ${why}`,
      })),
    ];
  }

  /** Some source is being fetched for the first time. */
  get isPending(): boolean {
    const { downloader, countryDb } = this.#parts;
    return Boolean(downloader?.isPending) || Boolean(countryDb?.isPending);
  }

  /** Resolves with a blocklist, or with the best that there is in its place. */
  async start({ hasList, wasInForce }: Past, patienceMs = PATIENCE_MS): Promise<void> {
    this.state = { ...this.state, hasList };
    this.#wasInForce = wasInForce;
    await this.refresh();
    const deadline = performance.now() + patienceMs;
    while (this.isPending && this.state.faults.length === 0 && performance.now() < deadline) {
      if (this.#signal.aborted) return;
      await pause(POLL_MS, this.#signal);
    }
    this.#isPatient = false;
    if (!this.state.isCurrent) this.#seen = undefined;
    await this.refresh();
  }

  /**
   * Call after any change to the cluster: it costs little if that is none of its business. Resolves
   * after one step that has seen the change, since news may never stop coming.
   */
  refresh(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      if (!this.#isRunning) void this.#run();
    });
  }

  readonly #again = (): void => {
    this.#seen = undefined;
    void this.refresh();
  };

  async #run(): Promise<void> {
    this.#isRunning = true;
    // Each pause lets those who waited read the outcome before the next step changes it.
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
    const { cluster, namespaces } = this.#parts;
    const election = elect(cluster, namespaces);
    const { namespace, spec } = election.active ?? {};
    const maps = [spec?.configMap ?? '', CACHE_NAME].map((name) =>
      cluster.find('ConfigMap', name, namespace),
    );
    const seen = [...maps, ...cluster.all('GeoBlocking')];
    if (seen.length === this.#seen?.length && seen.every((each, n) => each === this.#seen?.[n]))
      return;
    this.#seen = seen;
    await this.#step(election).catch((error: unknown) => {
      const failures = [{ message: `the lists cannot be compiled: ${messageOf(error)}` }];
      this.state = { ...this.state, failures, isCurrent: false };
      this.#retry();
    });
    this.election = election;
    this.onNews?.();
  }

  async #step({ active: policy, tie }: Election): Promise<void> {
    const { cluster, downloader, countryDb, service } = this.#parts;
    if (this.state.established === undefined) {
      const presumed = this.#wasInForce ? policy?.spec?.mode : undefined;
      const mode = presumed ?? (policy && enforcedMode(policy));
      const established = policy && mode ? { identity: identityOf(policy), mode } : null;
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
    const isWaiting = this.isPending && this.#isPatient;
    const inputs = { active: policy, fingerprint: hash, build, isWaiting };
    const cached = needsCache(this.state, inputs)
      ? await this.#tryCache('read', () => this.#parts.cache.read(policy))
      : undefined;

    const { state, closeIn } = decide(this.state, { ...inputs, cached });
    this.state = state;
    if (closeIn) {
      const closed = await this.#builder.close(policy, closeIn);
      this.state = adopt(this.state, closed);
    } else if (build?.blocklist) {
      const { blocklist, downloads } = build;
      this.onNews?.();
      await this.#save(policy, { owner: identityOf(policy), spec: hash, blocklist, downloads });
    }
  }

  async #removeCache(): Promise<void> {
    const [{ active: gone }, { cache, writesCache }] = [this.election, this.#parts];
    this.#saved = undefined;
    if (gone && writesCache) await this.#tryCache('removed', () => cache.remove(gone));
  }

  /** A list that cannot be cached is used all the same. */
  async #save(policy: GeoBlocking, snapshot: Snapshot): Promise<void> {
    const { cache, writesCache } = this.#parts;
    if (!writesCache || isDeepStrictEqual(snapshot, this.#saved)) return;
    clearTimeout(this.#mendTimer);
    this.#mendTimer = setTimeout(() => {
      this.#saved = undefined;
      this.#again();
    }, MEND_MS).unref();
    this.#saved = await this.#tryCache('written', () =>
      cache.write(policy, snapshot).then(() => snapshot),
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
    this.#retryTimer = setTimeout(this.#again, CACHE_RETRY_MS * (1 + Math.random())).unref();
  }
}
