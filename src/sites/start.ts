/** Runs sites in a controller. Every replica serves other sites; only the leader reads them. */
import type { ExtensionDeps } from '../controller/start.js';
import { listen, type ListenAddress } from '../daemon/admin-server.js';
import { ApiSource } from '../daemon/api-source.js';
import { ChangeLogger } from '../daemon/log.js';
import { registerMetric } from '../daemon/metrics.js';
import { messageOf } from '../errors/problem.js';
import { type LoweringOptions, lowerPolicies } from '../policy/lowering.js';
import type { Json } from '../source/kube/client.js';
import { Reflector } from '../source/kube/reflector.js';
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
import { credentialsOf, type TlsCredentials } from './credentials.js';
import { Leader } from './leader.js';
import { Catalog, type CatalogVersion } from './publish/catalog.js';
import { FabricServer } from './publish/server.js';
import { ThrottledLoop } from './throttled-loop.js';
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
  deps: ExtensionDeps,
): Promise<(term: AbortSignal) => Promise<void>> {
  const { client, log, metrics, stopped } = deps;
  const source = new ApiSource({ client, resources: FOLLOWED, namespaces: [], log, metrics });
  const { cluster } = source;
  const fabric = new FabricServer((site) => cluster.find('Peer', site) !== undefined);
  await listen(fabric.server, options.listen, '--fabric-listen');
  stopped.addEventListener('abort', () => {
    fabric.server.close();
    fabric.server.closeAllConnections();
  });

  let credentials: TlsCredentials | undefined;
  let catalogVersion: CatalogVersion | undefined;
  let leader: Leader | undefined;
  void followSecret(options, deps, (next) => {
    fabric.use((credentials = next));
    for (const { stream } of leader?.reconcilers ?? []) stream.redial();
  });
  const help = 'On the leader: 1 while a Peer has been heard within its timeout.';
  registerMetric(metrics.registry, 'bitfence_peer_reachable', help, ['peer'], () =>
    (leader?.reconcilers ?? []).map(({ config, state }) => [
      { peer: config.peer.name },
      Number(state === 'reachable'),
    ]),
  );

  const catalog = new Catalog(cluster);
  const changeLogger = new ChangeLogger(log);
  const loop = new ThrottledLoop(HEARTBEAT_MS);
  const publish = (): void => {
    const hasChanged = source.take().length > 0 || !catalogVersion;
    // Publishing a stale catalog would make other sites keep pods that may be gone.
    if (!source.isFollowing) catalogVersion = undefined;
    else if (hasChanged) catalogVersion = catalog.build();
    fabric.publish(catalogVersion?.lines);
    changeLogger.problems('warn', catalogVersion?.problems ?? source.problems);
    if (hasChanged) leader?.wake();
  };
  void source.sync(stopped).then(() => {
    source.follow(stopped, loop.wake);
    return loop.run(stopped, publish);
  });

  const snapshot = { ...options, cluster, lower: lowerPolicies(cluster, options) };
  return async (term) => {
    const own = {
      name: options.name,
      snapshot,
      credentials: () => credentials,
      catalogVersion: () => catalogVersion,
    };
    leader = new Leader({ ...own, client: client.until(term), log });
    await leader.run(term);
    leader = undefined;
  };
}

/** If the Secret is invalid or deleted, the last good credentials stay in use. */
function followSecret(
  { name: site, namespace, secret: name }: SitesOptions,
  { client, log, stopped }: ExtensionDeps,
  use: (credentials: TlsCredentials) => void,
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
  const reflector = new Reflector<Json>(
    client,
    { ...SECRETS, namespace, fieldSelector: `metadata.name=${name}` },
    {
      read: ({ value }) => value,
      onChanges: (changes) => {
        if (changes.has(key) || reflector.versions.size === 0) take(changes.get(key));
      },
      onHealth: (failure) => {
        if (failure) log.warn(`cannot follow ${key}: ${failure}`);
      },
    },
  );
  return reflector.run(stopped);
}
