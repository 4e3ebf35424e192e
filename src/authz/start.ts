import { once, setMaxListeners } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Logger } from 'pino';

import { type ListenAddress, serveAdmin } from '../daemon/admin-server.js';
import { checkGeoOptions, openGeo } from '../daemon/geo.js';
import { registerGeoMetrics } from '../daemon/geo-metrics.js';
import { openSources, refuse } from '../daemon/input.js';
import { createLog, Journal } from '../daemon/log.js';
import { Instruments } from '../daemon/metrics.js';
import type { Feed } from '../daemon/object-source.js';
import { type DaemonOptions, homeOf, ownDatabases } from '../daemon/options.js';
import { summarize } from '../geo/cache/entry.js';
import { CountryDb } from '../geo/country-db.js';
import type { GeoKeeper } from '../geo/reconciler.js';
import { type Credentials, credentialsIn } from '../model/kinds/secret.js';
import type { Cluster } from '../model/store/cluster.js';
import { resourcesFor } from '../request/needs.js';
import {
  API_SERVER_SLICES,
  GEO_BLOCKINGS,
  NODES,
  REQUEST_POLICIES,
  type Resource,
} from '../source/kube/resources.js';
import { Authorizer } from './authorizer.js';
import { type GateOptions, Gates } from './request-policies.js';
import { CheckServer } from './server.js';

export interface AuthzOptions extends DaemonOptions, Omit<GateOptions, 'home'> {
  readonly listen: ListenAddress;
  readonly drainMs: number;
  /** On a cluster: where the list service's Secret is mounted. */
  readonly credentialsDir: string | undefined;
}

/** Answers checks until the signal, and for a while after. */
export async function runAuthz(options: AuthzOptions, stopped: AbortSignal): Promise<void> {
  const { proxy, credentialsDir } = options;
  const log = createLog(options.logLevel, { component: 'authz' });
  const instruments = new Instruments();
  const { registry } = instruments;
  checkGeoOptions(options, options.paths !== undefined);
  const resources = [GEO_BLOCKINGS, REQUEST_POLICIES, NODES, API_SERVER_SLICES];
  const home = homeOf(options);
  const extras = (cluster: Cluster): Resource[] => resourcesFor(cluster, home);
  const sources = await openSources(options, { resources, extras, log, instruments });
  const { feed } = sources;
  const { cluster } = feed;
  // A wrong path must not turn into a server that allows everything.
  if ('paths' in sources && sources.files.length === 0)
    refuse([{ file: sources.paths.join(', '), message: 'has no manifests' }]);

  const ended = new AbortController();
  setMaxListeners(0, ended.signal);
  const readSecret = credentialsDir ? () => readMounted(credentialsDir) : undefined;
  const sender = { component: 'authz', warn: log.warn.bind(log) };
  const geo = openGeo(
    options,
    { cluster, origin: { ...sources, readSecret }, sender },
    ended.signal,
  );
  const { keeper, service } = geo;
  registerGeoMetrics(registry, () => geo);
  const database = new CountryDb(ownDatabases(options));
  const gates = new Gates({ ...options, home }, feed, database, ended.signal);
  const authorizer = new Authorizer({ ...options, cluster, keeper, gates, service, log, registry });
  const checks = new CheckServer(authorizer.check);
  const isCutOff = (): boolean => 'client' in sources && sources.feed.isCutOff;
  const isReady = (query: URLSearchParams): boolean =>
    authorizer.hasList && !stopped.aborted && !(query.get('include') === 'api' && isCutOff());
  const admin = await serveAdmin(options.adminListen, isReady, registry);

  const start = async (): Promise<void> => {
    if ('client' in sources) await sources.feed.sync(ended.signal);
    if (ended.signal.aborted) return;
    await keeper.start({ hasList: false, wasInForce: false });
    if ('paths' in sources) refuse(keeper.state.faults);
    await gates.update();
    follow({ feed, keeper, gates, database, authorizer, log }, ended.signal);
    log.info({ proxy }, 'authorizing');
  };
  try {
    await checks.listen(options.listen);
    const asked: Promise<unknown> = stopped.aborted ? Promise.resolve() : once(stopped, 'abort');
    await Promise.race([asked, start().then(() => asked)]);
    log.info('draining');
    checks.drain();
    await sleep(options.drainMs);
  } finally {
    await checks.close();
    ended.abort();
    admin.close();
    admin.closeAllConnections();
    await geo.ended;
  }
}

interface Parts {
  readonly feed: Feed;
  readonly keeper: GeoKeeper;
  readonly gates: Gates;
  readonly database: CountryDb;
  readonly authorizer: Authorizer;
  readonly log: Logger;
}

function follow(
  { feed, keeper, gates, database, authorizer, log }: Parts,
  signal: AbortSignal,
): void {
  const journal = new Journal(log);
  const report = (): void => {
    journal.problems('error', [...feed.problems, ...keeper.problems, ...gates.problems]);
    const idle =
      keeper.blocklist === null && gates.isEmpty
        ? [{ message: 'no GeoBlocking is in force: all pass' }]
        : [];
    journal.problems('warn', [...feed.warnings, ...keeper.warnings, ...gates.warnings, ...idle]);
  };
  keeper.onNews = (): void => {
    authorizer.update();
    report();
    if (authorizer.hasList) journal.geoblocking(summarize(keeper.blocklist));
  };
  keeper.onNews();
  database.onNews = report;
  feed.follow(signal, () => {
    const changes = feed.take();
    if (changes.some(({ before, after }) => (after ?? before)?.kind === 'RequestPolicy')) {
      void gates.update();
      log.info({ policies: gates.all.length }, 'request policies in force');
    }
    if (!feed.isWaiting) void keeper.refresh();
    report();
  });
}

async function readMounted(folder: string): Promise<Credentials | undefined> {
  const entries: Record<string, string> = {};
  for (const name of await readdir(folder)) {
    if (!name.startsWith('.')) entries[name] = await readFile(join(folder, name), 'utf8');
  }
  return credentialsIn(entries);
}
