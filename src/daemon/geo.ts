/** Builds a GeoReconciler and its dependencies, for manifests or for a cluster. */
import { UserError } from '../errors/problem.js';
import { ConfigMapCache } from '../geo/cache/config-map.js';
import { defaultCacheDir, FileCache } from '../geo/cache/file.js';
import { CountryDb, sourceProblems } from '../geo/country-db.js';
import { Downloader } from '../geo/download/downloader.js';
import { ListService, type ReadSecret } from '../geo/download/list-service.js';
import { GeoReconciler } from '../geo/reconciler.js';
import type { GeoBlocking } from '../model/kinds/geoblocking.js';
import type { Cluster } from '../model/store/cluster.js';
import type { ApiClient } from '../source/kube/client.js';
import { FROM_CONTROLLER, type GeoOptions } from './options.js';

const FLUSH_MS = 2000;

export interface GeoDeps {
  readonly cluster: Cluster;
  /** With manifests, each process downloads its lists. On a cluster, only the controller does. */
  readonly origin: { readonly paths: readonly string[] } | ClusterOrigin;
  /** Missing for one-off commands, which send no events and do not write the cache. */
  readonly sender?: { readonly component: string; readonly warn: (message: string) => void };
}

interface ClusterOrigin {
  readonly client: ApiClient;
  readonly isController?: true;
  readonly readSecret?: ReadSecret;
}

export interface Geo {
  readonly geoReconciler: GeoReconciler;
  readonly countryDb: CountryDb | undefined;
  readonly downloader: Downloader | undefined;
  readonly service: ListService | undefined;
  /** Resolves after the signal, once a last attempt to send the queued events has ended. */
  readonly ended: Promise<void>;
}

export function checkGeoOptions({ countryDb }: GeoOptions, mustRead: boolean): void {
  if (countryDb.join() === FROM_CONTROLLER && !mustRead) return;
  const problems = sourceProblems(countryDb);
  if (problems.length > 0) throw new UserError(problems);
}

export function openGeo(options: GeoOptions, deps: GeoDeps, signal: AbortSignal): Geo {
  const { cluster, origin, sender } = deps;
  const isOnFiles = 'paths' in origin;
  const cache = isOnFiles
    ? new FileCache(options.cacheDir ?? defaultCacheDir(), origin.paths)
    : new ConfigMapCache(origin.client, cluster);
  const readSecret: ReadSecret | undefined = isOnFiles
    ? (namespace, name) => Promise.resolve(cluster.find('Secret', name, namespace)?.credentials)
    : origin.readSecret;
  const service =
    readSecret &&
    new ListService(sender?.component ?? '', readSecret, sender?.warn ?? (() => undefined));
  const downloader =
    service && (isOnFiles || origin.isController)
      ? new Downloader<GeoBlocking>({ cache, service })
      : undefined;
  const countryDb =
    options.countryDb.join() === FROM_CONTROLLER ? undefined : new CountryDb(options.countryDb);

  const namespaces = options.geoblockingNamespaces;
  const geoReconciler = new GeoReconciler(
    {
      cluster,
      namespaces,
      cache,
      writesCache: Boolean(downloader && sender),
      service,
      downloader,
      countryDb,
    },
    signal,
  );
  const ended = (async (): Promise<void> => {
    if (!sender) return;
    await service?.events.run(signal);
    await service?.events.flush(AbortSignal.timeout(FLUSH_MS));
  })();
  return { geoReconciler, countryDb, downloader, service, ended };
}
