import { once, setMaxListeners } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Logger } from 'pino';

import { type ListenAddress, serveAdmin } from '../daemon/admin-server.js';
import { checkGeoOptions, openGeo } from '../daemon/geo.js';
import { registerGeoMetrics } from '../daemon/geo-metrics.js';
import { openInput, throwIfAny } from '../daemon/input.js';
import { ChangeLogger, createLog } from '../daemon/log.js';
import { DaemonMetrics } from '../daemon/metrics.js';
import type { ObjectSource } from '../daemon/object-source.js';
import { type DaemonOptions, homeOf, ownDatabases } from '../daemon/options.js';
import { summarize } from '../geo/cache/entry.js';
import { CountryDb } from '../geo/country-db.js';
import type { GeoReconciler } from '../geo/reconciler.js';
import { credentialsIn, type OAuthCredentials } from '../model/kinds/secret.js';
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
import { RequestPolicies, type RequestPolicyOptions } from './request-policies.js';
import { CheckServer } from './server.js';

export interface AuthzOptions extends DaemonOptions, Omit<RequestPolicyOptions, 'home'> {
  readonly listen: ListenAddress;
  readonly drainMs: number;
  /** On a cluster: where the list service's Secret is mounted. */
  readonly credentialsDir: string | undefined;
}

/** Answers checks until the signal, and for `drainMs` after it. */
export async function runAuthz(options: AuthzOptions, stopped: AbortSignal): Promise<void> {
  const { proxy, credentialsDir } = options;
  const log = createLog(options.logLevel, { component: 'authz' });
  const metrics = new DaemonMetrics();
  const { registry } = metrics;
  checkGeoOptions(options, options.paths !== undefined);
  const resources = [GEO_BLOCKINGS, REQUEST_POLICIES, NODES, API_SERVER_SLICES];
  const home = homeOf(options);
  const extras = (cluster: Cluster): Resource[] => resourcesFor(cluster, home);
  const input = await openInput(options, { resources, extras, log, metrics });
  const { source } = input;
  const { cluster } = source;
  // A wrong path must not turn into a server that allows everything.
  if ('paths' in input && input.files.length === 0)
    throwIfAny([{ file: input.paths.join(', '), message: 'has no manifests' }]);

  const ended = new AbortController();
  setMaxListeners(0, ended.signal);
  const readSecret = credentialsDir ? () => readMounted(credentialsDir) : undefined;
  const sender = { component: 'authz', warn: log.warn.bind(log) };
  const geo = openGeo(options, { cluster, origin: { ...input, readSecret }, sender }, ended.signal);
  const { geoReconciler, service } = geo;
  registerGeoMetrics(registry, () => geo);
  const database = new CountryDb(ownDatabases(options));
  const policies = new RequestPolicies({ ...options, home }, source, database, ended.signal);
  const authorizer = new Authorizer({
    ...options,
    cluster,
    geoReconciler,
    policies,
    service,
    log,
    registry,
  });
  const checks = new CheckServer(authorizer.check, registry);
  const isDisconnected = (): boolean => 'client' in input && input.source.isDisconnected;
  // The two optional conditions fail on all replicas at once, so they must not stop the traffic.
  const isReady = (query: URLSearchParams): boolean =>
    !authorizer.isClosed &&
    !stopped.aborted &&
    !(query.getAll('include').includes('geoblocking') && geoReconciler.missingProtection) &&
    !(query.getAll('include').includes('api') && isDisconnected());
  const admin = await serveAdmin(options.adminListen, isReady, registry);

  const start = async (): Promise<void> => {
    if ('client' in input) await input.source.sync(ended.signal);
    if (ended.signal.aborted) return;
    await geoReconciler.start();
    if ('paths' in input) throwIfAny(geoReconciler.state.errors);
    await policies.update();
    follow({ source, geoReconciler, policies, database, authorizer, log }, ended.signal);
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

interface Deps {
  readonly source: ObjectSource;
  readonly geoReconciler: GeoReconciler;
  readonly policies: RequestPolicies;
  readonly database: CountryDb;
  readonly authorizer: Authorizer;
  readonly log: Logger;
}

function follow(
  { source, geoReconciler, policies, database, authorizer, log }: Deps,
  signal: AbortSignal,
): void {
  const changeLogger = new ChangeLogger(log);
  const report = (): void => {
    changeLogger.problems('error', [
      ...source.problems,
      ...geoReconciler.problems,
      ...(geoReconciler.missingProtection ? [geoReconciler.missingProtection] : []),
      ...policies.problems,
    ]);
    const idle =
      geoReconciler.blocklist === null && policies.byHost.size === 0
        ? [{ message: 'no GeoBlocking is in force: all pass' }]
        : [];
    changeLogger.problems('warn', [
      ...source.warnings,
      ...geoReconciler.warnings,
      ...policies.warnings,
      ...idle,
    ]);
  };
  geoReconciler.onChange = (): void => {
    authorizer.update();
    report();
    const { blocklist } = geoReconciler;
    if (blocklist?.standing !== 'closed') changeLogger.geoblocking(summarize(blocklist));
  };
  geoReconciler.onChange();
  database.onChange = report;
  source.follow(signal, () => {
    const changes = source.take();
    if (changes.some(({ before, after }) => (after ?? before)?.kind === 'RequestPolicy')) {
      void policies.update();
      log.info({ policies: policies.all.length }, 'request policies in force');
    }
    if (!source.isWaiting) void geoReconciler.refresh();
    report();
  });
}

async function readMounted(folder: string): Promise<OAuthCredentials | undefined> {
  const entries: Record<string, string> = {};
  for (const name of await readdir(folder)) {
    if (!name.startsWith('.')) entries[name] = await readFile(join(folder, name), 'utf8');
  }
  return credentialsIn(entries);
}
