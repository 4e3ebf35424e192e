import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { hostname } from 'node:os';

import type { Logger } from 'pino';
import { Gauge } from 'prom-client';

import { serveAdmin } from '../daemon/admin-server.js';
import { checkGeoOptions, type Geo, openGeo } from '../daemon/geo.js';
import { registerGeoMetrics } from '../daemon/geo-metrics.js';
import { openCluster } from '../daemon/input.js';
import { createLog } from '../daemon/log.js';
import { DaemonMetrics } from '../daemon/metrics.js';
import type { ReadSecret } from '../geo/download/list-service.js';
import { credentialsOfSecret } from '../model/kinds/secret.js';
import type { ApiClient } from '../source/kube/client.js';
import { LeaderElector } from '../source/kube/leader-election.js';
import { getObject } from '../source/kube/objects.js';
import {
  ADDRESS_GROUPS,
  GEO_BLOCKINGS,
  REQUEST_POLICIES,
  SECRETS,
} from '../source/kube/resources.js';
import { configMapsOfGroups } from './address-groups.js';
import { type ControllerOptions, Reconciler } from './reconciler.js';

const LEASE_NAME = 'bitfence-controller';

export interface ExtensionDeps {
  readonly client: ApiClient;
  readonly log: Logger;
  readonly metrics: DaemonMetrics;
  readonly stopped: AbortSignal;
}

/** Starts extra work in every replica. Returns the function to run for each term as the leader. */
type Extension = (deps: ExtensionDeps) => Promise<(term: AbortSignal) => Promise<void>>;

/** Takes part in leader election, and reconciles while it leads, until the signal. */
export async function runController(
  options: ControllerOptions,
  stopped: AbortSignal,
  extension?: Extension,
): Promise<void> {
  const identity = `${hostname()}_${randomUUID()}`;
  const log = createLog(options.logLevel, { component: 'controller' });
  const warn = log.warn.bind(log);
  const metrics = new DaemonMetrics();
  const { registry } = metrics;
  checkGeoOptions(options, true);
  const { source, client: baseClient } = await openCluster(options, {
    resources: [GEO_BLOCKINGS, REQUEST_POLICIES, ADDRESS_GROUPS],
    extras: (cluster) => configMapsOfGroups(cluster, options.geoblockingNamespaces),
    log,
    metrics,
  });
  const readSecret: ReadSecret = async (namespace, name) =>
    credentialsOfSecret((await getObject(baseClient, { ...SECRETS, namespace, name })) ?? {});

  let leadExtension: Awaited<ReturnType<Extension>> | undefined;
  let term: { geo: Geo; reconciler: Reconciler } | undefined;
  registerGeoMetrics(registry, () => term?.geo, { enforces: false });
  const help = '1 while this controller leads.';
  const leading = new Gauge({ name: 'bitfence_controller_leading', help, registers: [registry] });
  const lead = async (signal: AbortSignal): Promise<void> => {
    setMaxListeners(0, signal);
    // Abort requests when the term ends, or a slow write could arrive under another leader.
    const client = baseClient.until(signal);
    const origin = { client, readSecret, isController: true } as const;
    const sender = { component: 'controller', warn };
    const geo = openGeo(options, { cluster: source.cluster, origin, sender }, signal);
    term = { geo, reconciler: new Reconciler(options, { client, source, geo, log, metrics }) };
    leading.set(1);
    log.info({ identity }, 'leading');
    await Promise.all([term.reconciler.run(signal), geo.ended, leadExtension?.(signal)]);
    term = undefined;
    leading.set(0);
    log.info('no longer leading');
  };

  let isSynced = false;
  const isReady = (): boolean => isSynced && !source.isDisconnected;
  const admin = await serveAdmin(options.adminListen, isReady, registry);
  setMaxListeners(0, stopped);
  try {
    leadExtension = await extension?.({ client: baseClient, log, metrics, stopped });
    await source.sync(stopped);
    isSynced = true;
    source.follow(stopped, () => {
      source.take();
      term?.reconciler.wake();
    });
    const { leaseNamespace: namespace, leaseSeconds: seconds } = options;
    const lease = { namespace, name: LEASE_NAME, identity, seconds };
    await new LeaderElector({ ...lease, client: baseClient, warn }).run(lead, stopped);
  } finally {
    admin.close();
    admin.closeAllConnections();
  }
}
