/** One term as the leader: runs a reconciler for each Peer, then handles Imports and Exports. */
import type { Logger } from 'pino';

import type { Snapshot } from '../analysis/explain/explain.js';
import { formatErrors } from '../controller/conditions.js';
import { ChangeLogger } from '../daemon/log.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { readApiObject } from '../model/store/api-store.js';
import type { ApiClient } from '../source/kube/client.js';
import {
  ENDPOINT_SLICES,
  EXPORTS,
  IMPORTS,
  PEER_SLICES,
  PEERS,
  type Resource,
  SERVICES,
} from '../source/kube/resources.js';
import { conditionOf } from './conditions.js';
import type { TlsCredentials } from './credentials.js';
import { type Attempt, reconcileImports } from './imports/reconciler.js';
import { IMPORT_LABEL, OWN_SLICES } from './imports/services.js';
import { type CachedObject, ObjectCache } from './object-cache.js';
import { admit } from './peers/range-admission.js';
import { type PeerConfig, PeerReconciler } from './peers/reconciler.js';
import { type CatalogVersion, isShared, SHARE_LABEL } from './publish/catalog.js';
import { ThrottledLoop } from './throttled-loop.js';
import { entryKey } from './wire.js';

const RESYNC_MS = 5000;

export interface LeaderDeps {
  readonly client: ApiClient;
  readonly log: Logger;
  /** This site's name. */
  readonly name: string;
  readonly snapshot: Snapshot;
  readonly credentials: () => TlsCredentials | undefined;
  /** Undefined before the first sync, and while a watch is failing. */
  readonly catalogVersion: () => CatalogVersion | undefined;
}

interface Running {
  readonly reconciler: PeerReconciler;
  readonly stop: AbortController;
  readonly ended: Promise<void>;
}

export class Leader {
  readonly #deps: LeaderDeps;
  readonly #loop = new ThrottledLoop(RESYNC_MS);
  readonly #caches: Record<
    'peers' | 'slices' | 'exports' | 'imports' | 'services' | 'endpoints',
    ObjectCache
  >;
  /** By the Peer's name. */
  readonly #running = new Map<string, Running>();

  readonly wake = this.#loop.wake;

  constructor(deps: LeaderDeps) {
    this.#deps = deps;
    const cache = (resource: Resource): ObjectCache =>
      new ObjectCache(deps.client, resource, this.wake);
    this.#caches = {
      peers: cache(PEERS),
      slices: cache(PEER_SLICES),
      exports: cache(EXPORTS),
      imports: cache(IMPORTS),
      services: cache({ ...SERVICES, labelSelector: IMPORT_LABEL }),
      endpoints: cache({ ...ENDPOINT_SLICES, labelSelector: OWN_SLICES }),
    };
  }

  get reconcilers(): PeerReconciler[] {
    return [...this.#running.values()].map(({ reconciler }) => reconciler);
  }

  /** Runs until the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const changeLogger = new ChangeLogger(this.#deps.log);
    const reflectors = Object.values(this.#caches).map(({ reflector }) => reflector);
    const followed = reflectors.map((reflector) => reflector.run(signal));
    await this.#loop.run(signal, async () => {
      const catalogVersion = this.#deps.catalogVersion();
      const problems = reflectors.flatMap(({ resource, failure }): Problem[] =>
        failure ? [{ message: `cannot follow ${resource.plural}: ${failure}` }] : [],
      );
      if (catalogVersion && reflectors.every(({ lists }) => lists > 0))
        problems.push(...(await this.#reconcile(catalogVersion)));
      if (!signal.aborted) changeLogger.problems('warn', problems);
    });
    for (const name of this.#running.keys()) await this.#stop(name);
    await Promise.all(followed);
  }

  async #reconcile(catalogVersion: CatalogVersion): Promise<Problem[]> {
    const { snapshot } = this.#deps;
    const problems: Problem[] = [];
    const attempt: Attempt = ({ key }, work) =>
      work.catch((error: unknown) => problems.push({ object: key, message: messageOf(error) }));
    await this.#reconcilePeers(attempt);
    snapshot.cluster.refreshSites();
    const reconcilerOf = (peer: string): PeerReconciler | undefined =>
      this.#running.get(peer)?.reconciler;
    await reconcileImports({ ...this.#caches, snapshot, reconcilerOf }, attempt);
    for (const stored of [...this.#caches.exports.objects.values()])
      await attempt(stored, this.#reportExport(stored, catalogVersion));
    return [
      ...problems,
      ...this.reconcilers.flatMap(({ config, failure, stream }) =>
        [config.refusal, failure, stream.failure].flatMap((message) =>
          message ? { object: config.stored.key, message } : [],
        ),
      ),
    ];
  }

  async #reconcilePeers(attempt: Attempt): Promise<void> {
    const { name: site, snapshot, credentials } = this.#deps;
    const { peers, slices } = this.#caches;
    const read: Omit<PeerConfig, 'ranges'>[] = [];
    for (const stored of [...peers.objects.values()].sort(byAge)) {
      const { object, problems } = readApiObject(stored);
      const { config } = this.#running.get(stored.name)?.reconciler ?? {};
      const last = config?.stored.uid === stored.uid ? config : undefined;
      const peer = object?.kind === 'Peer' ? object : last?.peer;
      const invalid = formatErrors(problems);
      // The ranges that were last admitted may not be in the Peer's status yet.
      if (peer)
        read.push({ stored, invalid, peer: { ...peer, ranges: last?.ranges ?? peer.ranges } });
      else
        await attempt(
          stored,
          peers.writeStatus(stored, [conditionOf('Accepted', 'Invalid', invalid)]),
        );
    }
    for (const [name, { reconciler }] of this.#running)
      if (!read.some(({ stored }) => stored.uid === reconciler.config.stored.uid))
        await this.#stop(name);

    const peerDeps = { peers, slices, credentials, onChange: this.wake };
    const oldestFirst = read.map(({ peer }) => peer);
    const admitted = admit(snapshot.cluster, site, oldestFirst);
    for (const each of read) {
      const config = { ...each, ranges: [], ...admitted.get(each.peer.name) };
      const running = this.#running.get(each.peer.name);
      running?.reconciler.reconfigure(config);
      if (running) continue;
      const reconciler = new PeerReconciler(config, peerDeps);
      const stop = new AbortController();
      this.#running.set(each.peer.name, { reconciler, stop, ended: reconciler.run(stop.signal) });
    }
    for (const slice of [...slices.objects.values()])
      if (!this.#running.has(slice.name.replace(/\..*/, '')))
        await attempt(slice, slices.remove(slice));
  }

  async #stop(name: string): Promise<void> {
    const running = this.#running.get(name);
    this.#running.delete(name);
    running?.stop.abort();
    await running?.ended;
  }

  #reportExport(stored: CachedObject, { lines, problems }: CatalogVersion): Promise<void> {
    const { cluster } = this.#deps.snapshot;
    const { namespace = '', name } = stored;
    const key = entryKey('export', { namespace, name });
    const causes = [
      formatErrors(readApiObject(stored).problems),
      !isShared(cluster, namespace) && `its namespace lacks the label ${SHARE_LABEL}=true`,
      !cluster.find('Service', name, namespace) && 'there is no Service of its name',
      (problems.find(({ object }) => object === key) ?? problems.find(({ object }) => !object))
        ?.message,
    ];
    const [cause] = lines.has(key) ? [] : causes.filter((each) => typeof each === 'string');
    // A missing entry with no cause means only that the catalog has not caught up.
    if (!lines.has(key) && cause === undefined) return Promise.resolve();
    return this.#caches.exports.writeStatus(stored, [conditionOf('Shared', 'NotShared', cause)]);
  }
}

function byAge(a: CachedObject, b: CachedObject): number {
  return a.creationTimestamp + a.name < b.creationTimestamp + b.name ? -1 : 1;
}
