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
import { Instruments } from '../daemon/metrics.js';
import type { ReadSecret } from '../geo/download/list-service.js';
import { credentialsOfSecret } from '../model/kinds/secret.js';
import type { ApiClient } from '../source/kube/client.js';
import { Lease } from '../source/kube/leader-election.js';
import { getObject } from '../source/kube/objects.js';
import { GEO_BLOCKINGS, REQUEST_POLICIES, SECRETS } from '../source/kube/resources.js';
import { type ControllerOptions, Reconciler } from './reconciler.js';

const LEASE_NAME = 'bitfence-controller';

export interface CompanionParts {
  readonly client: ApiClient;
  readonly log: Logger;
  readonly instruments: Instruments;
  readonly stopped: AbortSignal;
}

/** Starts more work in every controller. Gives the part of it that is the leader's, for each term. */
type Companion = (parts: CompanionParts) => Promise<(term: AbortSignal) => Promise<void>>;

/** Stands by, and leads when it can, until the signal. */
export async function runController(
  options: ControllerOptions,
  stopped: AbortSignal,
  companion?: Companion,
): Promise<void> {
  const identity = `${hostname()}_${randomUUID()}`;
  const log = createLog(options.logLevel, { component: 'controller' });
  const warn = log.warn.bind(log);
  const instruments = new Instruments();
  const { registry } = instruments;
  checkGeoOptions(options, true);
  const { feed, client: everClient } = await openCluster(options, {
    resources: [GEO_BLOCKINGS, REQUEST_POLICIES],
    log,
    instruments,
  });
  const readSecret: ReadSecret = async (namespace, name) =>
    credentialsOfSecret((await getObject(everClient, { ...SECRETS, namespace, name })) ?? {});

  let leadCompanion: Awaited<ReturnType<Companion>> | undefined;
  let term: { geo: Geo; reconciler: Reconciler } | undefined;
  registerGeoMetrics(registry, () => term?.geo);
  const help = '1 while this controller leads.';
  const leading = new Gauge({ name: 'bitfence_controller_leading', help, registers: [registry] });
  const lead = async (signal: AbortSignal): Promise<void> => {
    setMaxListeners(0, signal);
    // Another may lead by the time that a slow write arrives.
    const client = everClient.until(signal);
    const origin = { client, readSecret, isController: true } as const;
    const sender = { component: 'controller', warn };
    const geo = openGeo(options, { cluster: feed.cluster, origin, sender }, signal);
    term = { geo, reconciler: new Reconciler(options, { client, feed, geo, log, instruments }) };
    leading.set(1);
    log.info({ identity }, 'leading');
    await Promise.all([term.reconciler.run(signal), geo.ended, leadCompanion?.(signal)]);
    term = undefined;
    leading.set(0);
    log.info('no longer leading');
  };

  let isSynced = false;
  const admin = await serveAdmin(options.adminListen, () => isSynced && !feed.isCutOff, registry);
  setMaxListeners(0, stopped);
  try {
    leadCompanion = await companion?.({ client: everClient, log, instruments, stopped });
    await feed.sync(stopped);
    isSynced = true;
    feed.follow(stopped, () => {
      feed.take();
      term?.reconciler.wake();
    });
    const { leaseNamespace: namespace, leaseSeconds: seconds } = options;
    await new Lease({
      client: everClient,
      namespace,
      name: LEASE_NAME,
      identity,
      seconds,
      warn,
    }).campaign(lead, stopped);
  } finally {
    admin.close();
    admin.closeAllConnections();
  }
}
