import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import type { Logger } from 'pino';

import type { Problem } from '../errors/problem.js';
import { findActivePolicy } from '../geo/active-policy.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import { ApiStore, type ParsedApiObject, readApiObject } from '../model/store/api-store.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import type { ApiClient } from '../source/kube/client.js';
import { Reflector } from '../source/kube/reflector.js';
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
import type { EventRecorder } from './event-recorder.js';
import type { DaemonMetrics } from './metrics.js';
import type { ObjectSource } from './object-source.js';

const POLL_MS = 50;
/** How long a starting pod waits for an unresponsive API server before cached policies apply. */
const CATCH_UP_MS = 3000;

export interface ApiSourceDeps {
  readonly client: ApiClient;
  readonly resources: readonly Resource[];
  /** Further resources to watch, which depend on the objects read so far. */
  readonly extras?: (cluster: Cluster) => Resource[];
  /** The namespaces in which a GeoBlocking takes effect. */
  readonly namespaces: readonly string[];
  readonly log: Logger;
  readonly metrics: DaemonMetrics;
  /** If missing, problems are not recorded as Events. */
  readonly events?: EventRecorder;
}

interface OnDemandReflector {
  readonly reflector: Reflector<ParsedApiObject>;
  readonly stop: AbortController;
  /** Whether `take` has applied its first list to the cluster. */
  isTaken: boolean;
}

/** Reads the cluster's objects from its API server. */
export class ApiSource implements ObjectSource {
  readonly files = [];
  readonly warnings = [];
  readonly #deps: ApiSourceDeps;
  readonly #store = new ApiStore();
  readonly #reflectors = new Map<Resource, Reflector<ParsedApiObject>>();
  /** Watched on demand. To watch all ConfigMaps, say, would need the right to read them all. */
  readonly #extras = new Map<string, OnDemandReflector>();
  #arrived = new Map<string, ParsedApiObject | undefined>();
  #onChange: (() => void) | undefined;
  readonly cluster = this.#store.cluster;

  constructor(deps: ApiSourceDeps) {
    this.#deps = deps;
    deps.metrics.trackReflectors(() => this.#allReflectors());
  }

  get isWaiting(): boolean {
    return [...this.#extras.values()].some(
      ({ reflector, isTaken }) => !isTaken && (reflector.lists > 0 || !reflector.failure),
    );
  }

  /** Whether every watch is healthy, including the on-demand ones. */
  get isFollowing(): boolean {
    return this.#allReflectors().every(({ failure }) => failure === undefined);
  }

  /** Whether a permanent watch is failing. An on-demand one may only lack RBAC permission. */
  get isDisconnected(): boolean {
    return [...this.#reflectors.values()].some(({ failure }) => failure !== undefined);
  }

  has(resource: Resource): boolean {
    return this.#extras.get(idOf(resource))?.isTaken ?? false;
  }

  get problems(): Problem[] {
    const failures = this.#allReflectors().flatMap(({ resource, failure }) =>
      failure === undefined ? [] : { message: `cannot follow ${resource.plural}: ${failure}` },
    );
    const versions = this.#allReflectors().flatMap(({ served }) =>
      served ? versionProblems(served) : [],
    );
    return [...this.#store.problems, ...versions, ...failures];
  }

  /** Resolves once every resource has been listed, or on the signal. It has no timeout. */
  async sync(signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', () => {
      for (const { stop } of this.#extras.values()) stop.abort();
    });
    for (const resource of this.#deps.resources) {
      this.#reflectors.set(resource, this.#startReflector(resource, signal));
    }
    while (!signal.aborted) {
      this.take();
      // An address list that cannot be read must not leave pods without their policies.
      if (!this.isWaiting && [...this.#reflectors.values()].every(({ lists }) => lists > 0)) return;
      await sleep(POLL_MS);
    }
  }

  follow(_: AbortSignal, onChange: () => void): void {
    this.#onChange = onChange;
    onChange();
  }

  take(): Change[] {
    const arrived = this.#arrived;
    this.#arrived = new Map();
    const changes = this.#store.apply(arrived);
    for (const extra of this.#extras.values()) extra.isTaken = extra.reflector.lists > 0;
    this.#followExtras();
    return changes;
  }

  /** Each kind has its own watch, so a pod can arrive before a policy that was created earlier. */
  async catchUp(namespace: string, signal: AbortSignal): Promise<void> {
    await Promise.all([
      this.#catchUpWith(NETWORK_POLICIES, namespace, signal),
      ...CLUSTER_POLICIES.map((resource) => this.#catchUpWith(resource, undefined, signal)),
    ]);
    const key = keyOf({ kind: 'Namespace', name: namespace });
    while (!this.#reflectors.get(NAMESPACES)?.versions.has(key))
      await sleep(POLL_MS, undefined, { signal });
  }

  publish(problems: readonly Problem[]): void {
    this.#deps.events?.publish(problems, this.#store.references);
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
      const { served } = this.#reflectors.get(resource) ?? {};
      const isAnswered = await listFirst(
        this.#deps.client,
        knownVersions(resource, served).map((each) => ({ ...each, namespace })),
        ({ key, version }) => current.set(key, version),
        AbortSignal.timeout(CATCH_UP_MS),
      ).then(
        (listed) => listed !== undefined || !this.#reflectors.get(resource)?.versions.size,
        () => false,
      );
      if (isAnswered) answeredAt = performance.now();
      const known = [...(this.#reflectors.get(resource)?.versions ?? [])];
      const cached = new Map(known.filter(([key]) => key.startsWith(prefix)));
      if (
        isAnswered
          ? isDeepStrictEqual(cached, current)
          : performance.now() - answeredAt >= CATCH_UP_MS
      )
        return;
      await sleep(pause, undefined, { signal });
    }
  }

  #allReflectors(): Reflector<ParsedApiObject>[] {
    return [
      ...this.#reflectors.values(),
      ...[...this.#extras.values()].map(({ reflector }) => reflector),
    ];
  }

  #startReflector(resource: Resource, signal: AbortSignal): Reflector<ParsedApiObject> {
    const { client, metrics, log } = this.#deps;
    const reflector = new Reflector(client, resource, {
      read: readApiObject,
      onChanges: (changes) => {
        if (signal.aborted) return;
        for (const [key, object] of changes) this.#arrived.set(key, object);
        this.#onChange?.();
      },
      onHealth: (failure) => {
        if (failure !== undefined) metrics.countError('api');
        // Before the first sync there is no status to report the failure in, so log it.
        if (this.#onChange) this.#onChange();
        else if (failure) log.warn(`waiting for ${resource.plural}: ${failure}`);
      },
    });
    void reflector.run(signal);
    return reflector;
  }

  #followExtras(): void {
    const { active } = findActivePolicy(this.cluster, this.#deps.namespaces);
    const { namespace = '', spec } = active ?? {};
    const lists = active ? [CACHE_NAME, spec?.configMap ?? CACHE_NAME] : [];
    const resources = [
      ...lists.map((name) => oneConfigMap(namespace, name)),
      ...(this.#deps.extras?.(this.cluster) ?? []),
    ];
    const wanted = new Map(resources.map((resource) => [idOf(resource), resource]));
    for (const [id, { reflector, stop }] of this.#extras) {
      if (wanted.has(id)) continue;
      stop.abort();
      this.#extras.delete(id);
      for (const key of reflector.versions.keys()) this.#arrived.set(key, undefined);
    }
    for (const [id, resource] of wanted) {
      if (this.#extras.has(id)) continue;
      const stop = new AbortController();
      this.#extras.set(id, {
        reflector: this.#startReflector(resource, stop.signal),
        stop,
        isTaken: false,
      });
    }
  }
}

function idOf(resource: Resource): string {
  return `${pathOf(resource)}?${resource.fieldSelector ?? ''}`;
}
