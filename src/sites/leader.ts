/** One term of the leader: a keeper for each Peer, then the Imports and the statuses of Exports. */
import type { Logger } from 'pino';

import type { World } from '../analysis/explain/explain.js';
import { faultsIn } from '../controller/conditions.js';
import { Journal } from '../daemon/log.js';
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
import { checked } from './conditions.js';
import type { Credentials } from './credentials.js';
import { type Attempt, keepImports } from './imports/reconciler.js';
import { IMPORT_LABEL, OWN_SLICES } from './imports/services.js';
import { Mirror, type Stored } from './object-cache.js';
import { admit } from './peers/range-admission.js';
import { PeerKeeper, type Terms } from './peers/reconciler.js';
import { type Edition, isShared, SHARE_LABEL } from './publish/catalog.js';
import { Pacer } from './throttled-loop.js';
import { entryKey } from './wire.js';

const RESYNC_MS = 5000;

export interface LeaderParts {
  readonly client: ApiClient;
  readonly log: Logger;
  /** This site's. */
  readonly name: string;
  readonly world: World;
  readonly credentials: () => Credentials | undefined;
  /** Missing until the world is whole, and while it is not current. */
  readonly edition: () => Edition | undefined;
}

interface Running {
  readonly keeper: PeerKeeper;
  readonly stop: AbortController;
  readonly ended: Promise<void>;
}

export class Leader {
  readonly #parts: LeaderParts;
  readonly #pacer = new Pacer(RESYNC_MS);
  readonly #mirrors: Record<
    'peers' | 'slices' | 'exports' | 'imports' | 'services' | 'endpoints',
    Mirror
  >;
  /** By the Peer's name. */
  readonly #running = new Map<string, Running>();

  readonly wake = this.#pacer.wake;

  constructor(parts: LeaderParts) {
    this.#parts = parts;
    const mirror = (resource: Resource): Mirror => new Mirror(parts.client, resource, this.wake);
    this.#mirrors = {
      peers: mirror(PEERS),
      slices: mirror(PEER_SLICES),
      exports: mirror(EXPORTS),
      imports: mirror(IMPORTS),
      services: mirror({ ...SERVICES, labelSelector: IMPORT_LABEL }),
      endpoints: mirror({ ...ENDPOINT_SLICES, labelSelector: OWN_SLICES }),
    };
  }

  get keepers(): PeerKeeper[] {
    return [...this.#running.values()].map(({ keeper }) => keeper);
  }

  /** Ends only with the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const journal = new Journal(this.#parts.log);
    const watches = Object.values(this.#mirrors).map(({ watch }) => watch);
    const followed = watches.map((watch) => watch.run(signal));
    await this.#pacer.run(signal, async () => {
      const edition = this.#parts.edition();
      const problems = watches.flatMap(({ resource, failure }): Problem[] =>
        failure ? [{ message: `cannot follow ${resource.plural}: ${failure}` }] : [],
      );
      if (edition && watches.every(({ lists }) => lists > 0))
        problems.push(...(await this.#reconcile(edition)));
      if (!signal.aborted) journal.problems('warn', problems);
    });
    for (const name of this.#running.keys()) await this.#stop(name);
    await Promise.all(followed);
  }

  async #reconcile(edition: Edition): Promise<Problem[]> {
    const { world } = this.#parts;
    const problems: Problem[] = [];
    const attempt: Attempt = ({ key }, work) =>
      work.catch((error: unknown) => problems.push({ object: key, message: messageOf(error) }));
    await this.#keepPeers(attempt);
    world.cluster.settleSites();
    const keeperOf = (peer: string): PeerKeeper | undefined => this.#running.get(peer)?.keeper;
    await keepImports({ ...this.#mirrors, world, keeperOf }, attempt);
    for (const stored of [...this.#mirrors.exports.objects.values()])
      await attempt(stored, this.#reportExport(stored, edition));
    return [
      ...problems,
      ...this.keepers.flatMap(({ terms, failure, link }) =>
        [terms.refusal, failure, link.failure].flatMap((message) =>
          message ? { object: terms.stored.key, message } : [],
        ),
      ),
    ];
  }

  async #keepPeers(attempt: Attempt): Promise<void> {
    const { name: site, world, credentials } = this.#parts;
    const { peers, slices } = this.#mirrors;
    const read: Omit<Terms, 'ranges'>[] = [];
    for (const stored of [...peers.objects.values()].sort(byAge)) {
      const { object, problems } = readApiObject(stored);
      const { terms } = this.#running.get(stored.name)?.keeper ?? {};
      const last = terms?.stored.uid === stored.uid ? terms : undefined;
      const [peer, invalid] = [object?.kind === 'Peer' ? object : last?.peer, faultsIn(problems)];
      // What was last admitted may not be in its status yet.
      if (peer)
        read.push({ stored, invalid, peer: { ...peer, ranges: last?.ranges ?? peer.ranges } });
      else await attempt(stored, peers.report(stored, [checked('Accepted', 'Invalid', invalid)]));
    }
    for (const [name, { keeper }] of this.#running)
      if (!read.some(({ stored }) => stored.uid === keeper.terms.stored.uid))
        await this.#stop(name);

    const admitted = admit(
      world.cluster,
      site,
      read.map(({ peer }) => peer),
    );
    for (const each of read) {
      const terms = { ...each, ranges: [], ...admitted.get(each.peer.name) };
      const running = this.#running.get(each.peer.name);
      running?.keeper.revise(terms);
      if (running) continue;
      const keeper = new PeerKeeper(terms, { peers, slices, credentials, onNews: this.wake });
      const stop = new AbortController();
      this.#running.set(each.peer.name, { keeper, stop, ended: keeper.run(stop.signal) });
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

  #reportExport(stored: Stored, { lines, problems }: Edition): Promise<void> {
    const { cluster } = this.#parts.world;
    const { namespace = '', name } = stored;
    const key = entryKey('export', { namespace, name });
    const causes = [
      faultsIn(readApiObject(stored).problems),
      !isShared(cluster, namespace) && `its namespace lacks the label ${SHARE_LABEL}=true`,
      !cluster.find('Service', name, namespace) && 'there is no Service of its name',
      (problems.find(({ object }) => object === key) ?? problems.find(({ object }) => !object))
        ?.message,
    ];
    const [cause] = lines.has(key) ? [] : causes.filter((each) => typeof each === 'string');
    // Without a cause, the catalogue is only behind.
    if (!lines.has(key) && cause === undefined) return Promise.resolve();
    return this.#mirrors.exports.report(stored, [checked('Shared', 'NotShared', cause)]);
  }
}

function byAge(a: Stored, b: Stored): number {
  return a.creationTimestamp + a.name < b.creationTimestamp + b.name ? -1 : 1;
}
