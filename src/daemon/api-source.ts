import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import type { Logger } from 'pino';

import type { Problem } from '../errors/problem.js';
import { elect } from '../geo/active-policy.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import { ApiIntake, readApiObject, type Reading } from '../model/store/api-store.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import type { ApiClient } from '../source/kube/client.js';
import { Watch } from '../source/kube/reflector.js';
import {
  CLUSTER_POLICIES,
  NAMESPACES,
  NETWORK_POLICIES,
  oneConfigMap,
  pathOf,
  type Resource,
} from '../source/kube/resources.js';
import { knownVersions, listFirst, versionProblems } from '../source/kube/versions.js';
import { keyOf } from '../source/object.js';
import type { Events } from './event-recorder.js';
import type { Instruments } from './metrics.js';
import type { Feed } from './object-source.js';

const POLL_MS = 50;
/** How long a starting pod waits for a server that may be down, before it goes by what is known. */
const CATCH_UP_MS = 3000;

export interface ApiFeedParts {
  readonly client: ApiClient;
  readonly resources: readonly Resource[];
  /** What else to follow, given the objects so far. */
  readonly extras?: (cluster: Cluster) => Resource[];
  /** Where a GeoBlocking counts. */
  readonly namespaces: readonly string[];
  readonly log: Logger;
  readonly instruments: Instruments;
  /** Without it, problems make no Events. */
  readonly events?: Events;
}

interface Extra {
  readonly watch: Watch<Reading>;
  readonly stop: AbortController;
  /** Its first list is in the cluster. */
  isTaken: boolean;
}

/** The cluster's objects, from its API server. */
export class ApiFeed implements Feed {
  readonly files = [];
  readonly warnings = [];
  readonly #parts: ApiFeedParts;
  readonly #intake = new ApiIntake();
  readonly #watches = new Map<Resource, Watch<Reading>>();
  /** Such as the GeoBlocking's ConfigMaps: to watch them all would need the right to read them all. */
  readonly #extras = new Map<string, Extra>();
  #arrived = new Map<string, Reading | undefined>();
  #onNews: (() => void) | undefined;
  readonly cluster = this.#intake.cluster;

  constructor(parts: ApiFeedParts) {
    this.#parts = parts;
    parts.instruments.followWatches(() => this.#all());
  }

  get isWaiting(): boolean {
    return [...this.#extras.values()].some(
      ({ watch, isTaken }) => !isTaken && (watch.lists > 0 || !watch.failure),
    );
  }

  /** No watch is failing, so the cluster is as current as it can be known to be. */
  get isFollowing(): boolean {
    return this.#all().every(({ failure }) => failure === undefined);
  }

  /** A watch of one of its own resources is failing. An extra may merely be forbidden. */
  get isCutOff(): boolean {
    return [...this.#watches.values()].some(({ failure }) => failure !== undefined);
  }

  has(resource: Resource): boolean {
    return this.#extras.get(idOf(resource))?.isTaken ?? false;
  }

  get problems(): Problem[] {
    const failures = this.#all().flatMap(({ resource, failure }) =>
      failure === undefined ? [] : { message: `cannot follow ${resource.plural}: ${failure}` },
    );
    const versions = this.#all().flatMap(({ served }) => (served ? versionProblems(served) : []));
    return [...this.#intake.problems, ...versions, ...failures];
  }

  /** Resolves once the cluster has every list, however long the server takes to come; or on the signal. */
  async sync(signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', () => {
      for (const { stop } of this.#extras.values()) stop.abort();
    });
    for (const resource of this.#parts.resources) {
      this.#watches.set(resource, this.#watch(resource, signal));
    }
    while (!signal.aborted) {
      this.take();
      // A list of addresses that cannot be read is no reason to leave pods without their policies.
      if (!this.isWaiting && [...this.#watches.values()].every(({ lists }) => lists > 0)) return;
      await sleep(POLL_MS);
    }
  }

  follow(_: AbortSignal, onNews: () => void): void {
    this.#onNews = onNews;
    onNews();
  }

  take(): Change[] {
    const arrived = this.#arrived;
    this.#arrived = new Map();
    const changes = this.#intake.accept(arrived);
    for (const extra of this.#extras.values()) extra.isTaken = extra.watch.lists > 0;
    this.#followExtras();
    return changes;
  }

  /** Each kind has its own watch, so a pod can be heard of before a policy that was made first. */
  async catchUp(namespace: string, signal: AbortSignal): Promise<void> {
    await Promise.all([
      this.#catchUpWith(NETWORK_POLICIES, namespace, signal),
      ...CLUSTER_POLICIES.map((resource) => this.#catchUpWith(resource, undefined, signal)),
    ]);
    const key = keyOf({ kind: 'Namespace', name: namespace });
    while (!this.#watches.get(NAMESPACES)?.versions.has(key))
      await sleep(POLL_MS, undefined, { signal });
  }

  publish(problems: readonly Problem[]): void {
    this.#parts.events?.publish(problems, this.#intake.references);
  }

  async #catchUpWith(
    resource: Resource,
    namespace: string | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const prefix = keyOf({ kind: resource.kind, namespace, name: '' });
    let answeredAt = performance.now();
    for (let pause = POLL_MS; ; pause = Math.min(2 * pause, CATCH_UP_MS / 3)) {
      const current = new Map<string, string>();
      const { served } = this.#watches.get(resource) ?? {};
      const isAnswered = await listFirst(
        this.#parts.client,
        knownVersions(resource, served).map((each) => ({ ...each, namespace })),
        ({ key, version }) => current.set(key, version),
        AbortSignal.timeout(CATCH_UP_MS),
      ).then(
        (listed) => listed !== undefined || !this.#watches.get(resource)?.versions.size,
        () => false,
      );
      if (isAnswered) answeredAt = performance.now();
      const known = [...(this.#watches.get(resource)?.versions ?? [])];
      const held = new Map(known.filter(([key]) => key.startsWith(prefix)));
      if (
        isAnswered
          ? isDeepStrictEqual(held, current)
          : performance.now() - answeredAt >= CATCH_UP_MS
      )
        return;
      await sleep(pause, undefined, { signal });
    }
  }

  #all(): Watch<Reading>[] {
    return [...this.#watches.values(), ...[...this.#extras.values()].map(({ watch }) => watch)];
  }

  #watch(resource: Resource, signal: AbortSignal): Watch<Reading> {
    const { client, instruments, log } = this.#parts;
    const watch = new Watch(client, resource, {
      read: readApiObject,
      onChanges: (changes) => {
        if (signal.aborted) return;
        for (const [key, reading] of changes) this.#arrived.set(key, reading);
        this.#onNews?.();
      },
      onHealth: (failure) => {
        if (failure !== undefined) instruments.countError('api');
        // Before the first sync there is no status to show it in.
        if (this.#onNews) this.#onNews();
        else if (failure) log.warn(`waiting for ${resource.plural}: ${failure}`);
      },
    });
    void watch.run(signal);
    return watch;
  }

  #followExtras(): void {
    const { active } = elect(this.cluster, this.#parts.namespaces);
    const { namespace = '', spec } = active ?? {};
    const lists = active ? [CACHE_NAME, spec?.configMap ?? CACHE_NAME] : [];
    const resources = [
      ...lists.map((name) => oneConfigMap(namespace, name)),
      ...(this.#parts.extras?.(this.cluster) ?? []),
    ];
    const wanted = new Map(resources.map((resource) => [idOf(resource), resource]));
    for (const [id, { watch, stop }] of this.#extras) {
      if (wanted.has(id)) continue;
      stop.abort();
      this.#extras.delete(id);
      for (const key of watch.versions.keys()) this.#arrived.set(key, undefined);
    }
    for (const [id, resource] of wanted) {
      if (this.#extras.has(id)) continue;
      const stop = new AbortController();
      this.#extras.set(id, { watch: this.#watch(resource, stop.signal), stop, isTaken: false });
    }
  }
}

function idOf(resource: Resource): string {
  return `${pathOf(resource)}?${resource.fieldSelector ?? ''}`;
}
