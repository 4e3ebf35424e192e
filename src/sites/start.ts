/** Sites, in a controller. Every replica answers other sites; the leader listens to them. */
import { Gauge } from 'prom-client';

import type { CompanionParts } from '../controller/start.js';
import { listen, type ListenAddress } from '../daemon/admin-server.js';
import { ApiFeed } from '../daemon/api-source.js';
import { Journal } from '../daemon/log.js';
import { messageOf } from '../errors/problem.js';
import { type LoweringOptions, lowerPolicies } from '../policy/lowering.js';
import type { Json } from '../source/kube/client.js';
import { Watch } from '../source/kube/reflector.js';
import {
  ENDPOINT_SLICES,
  EXPORTS,
  GEO_BLOCKINGS,
  IMPORTS,
  PEER_SLICES,
  PEERS,
  RESOURCES,
  SECRETS,
} from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import { type Credentials, credentialsOf } from './credentials.js';
import { Leader } from './leader.js';
import { Catalogue, type Edition } from './publish/catalog.js';
import { FabricServer } from './publish/server.js';
import { Pacer } from './throttled-loop.js';
import { HEARTBEAT_MS } from './wire.js';

export interface SitesOptions extends LoweringOptions {
  readonly name: string;
  readonly namespace: string;
  readonly secret: string;
  readonly listen: ListenAddress;
}

const FOLLOWED = [
  ...RESOURCES.filter((resource) => resource !== GEO_BLOCKINGS),
  ...[ENDPOINT_SLICES, PEERS, PEER_SLICES, EXPORTS, IMPORTS],
];

export async function startSites(
  options: SitesOptions,
  parts: CompanionParts,
): Promise<(term: AbortSignal) => Promise<void>> {
  const { client, log, instruments, stopped } = parts;
  const feed = new ApiFeed({ client, resources: FOLLOWED, namespaces: [], log, instruments });
  const { cluster } = feed;
  const fabric = new FabricServer((site) => cluster.find('Peer', site) !== undefined);
  await listen(fabric.server, options.listen, '--fabric-listen');
  stopped.addEventListener('abort', () => {
    fabric.server.close();
    fabric.server.closeAllConnections();
  });

  let credentials: Credentials | undefined;
  let edition: Edition | undefined;
  let leader: Leader | undefined;
  void followSecret(options, parts, (next) => {
    fabric.use((credentials = next));
    for (const { link } of leader?.keepers ?? []) link.redial();
  });
  registerMetrics(parts, () => leader);

  const [catalogue, journal, pacer] = [
    new Catalogue(cluster),
    new Journal(log),
    new Pacer(HEARTBEAT_MS),
  ];
  const publish = (): void => {
    const hasChanged = feed.take().length > 0 || !edition;
    // To go on would keep other sites believing in pods that may have gone.
    if (!feed.isFollowing) edition = undefined;
    else if (hasChanged) edition = catalogue.edit();
    fabric.publish(edition?.lines);
    journal.problems('warn', edition?.problems ?? feed.problems);
    if (hasChanged) leader?.wake();
  };
  void feed.sync(stopped).then(() => {
    feed.follow(stopped, pacer.wake);
    return pacer.run(stopped, publish);
  });

  const world = { ...options, cluster, lower: lowerPolicies(cluster, options) };
  return async (term) => {
    const own = {
      name: options.name,
      world,
      credentials: () => credentials,
      edition: () => edition,
    };
    leader = new Leader({ ...own, client: client.until(term), log });
    await leader.run(term);
    leader = undefined;
  };
}

/** A Secret that is wrong, or gone, leaves the last good credentials in use. */
function followSecret(
  { name: site, namespace, secret: name }: SitesOptions,
  { client, log, stopped }: CompanionParts,
  use: (credentials: Credentials) => void,
): Promise<void> {
  const key = keyOf({ kind: SECRETS.kind, namespace, name });
  let inUse: string | undefined;
  const take = (secret: Json | undefined): void => {
    try {
      if (!secret) throw new Error('there is none');
      if (JSON.stringify(secret.data) !== inUse) use(credentialsOf(secret, site));
      inUse = JSON.stringify(secret.data);
      log.info({ secret: name }, "the fabric's credentials are in use");
    } catch (error) {
      log.error(`${key}: ${messageOf(error)}${inUse ? '; the last good version stays' : ''}`);
    }
  };
  const watch = new Watch<Json>(
    client,
    { ...SECRETS, namespace, fieldSelector: `metadata.name=${name}` },
    {
      read: ({ value }) => value,
      onChanges: (changes) => {
        if (changes.has(key) || watch.versions.size === 0) take(changes.get(key));
      },
      onHealth: (failure) => {
        if (failure) log.warn(`cannot follow ${key}: ${failure}`);
      },
    },
  );
  return watch.run(stopped);
}

function registerMetrics({ instruments }: CompanionParts, leader: () => Leader | undefined): void {
  new Gauge({
    name: 'bitfence_peer_reachable',
    help: 'On the leader: 1 while a Peer has been heard within its timeout.',
    labelNames: ['peer'],
    registers: [instruments.registry],
    collect(): void {
      this.reset();
      for (const { terms, state } of leader()?.keepers ?? [])
        this.set({ peer: terms.peer.name }, Number(state === 'reachable'));
    },
  });
}
