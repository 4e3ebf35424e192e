import type { Logger } from 'pino';

import type { Feed } from '../daemon/object-source.js';
import type { DaemonOptions } from '../daemon/options.js';
import { Inbox, type Work } from '../daemon/work-queue.js';
import { type Loaded, type MapSizes, reapFlows } from '../dataplane/bpf/load.js';
import { attachServiceHooks } from '../dataplane/bpf/service-hooks.js';
import { watchTopology } from '../dataplane/host/topology.js';
import type { AgentStatus } from '../dataplane/maps/agent-status.js';
import type { Pins } from '../dataplane/pins/pins.js';
import { messageOf, type Problem } from '../errors/problem.js';
import type { GeoKeeper } from '../geo/reconciler.js';
import { podName } from '../model/kinds/pod.js';
import { isSiteKind } from '../model/parse-object.js';
import { caveatsIn } from '../model/policy-warnings.js';
import { lowerPolicies, type LoweringOptions } from '../policy/lowering.js';
import type { Geoblocker } from './blocklist-sync.js';
import type { CniInstaller, CniOptions } from './cni/install.js';
import { Gate } from './cni/server.js';
import type { Locator } from './country-table-sync.js';
import { Enforcer } from './enforcer.js';
import type { InterfaceOptions, Interfaces } from './interfaces.js';
import { type AgentInstruments, registerKernelMetrics } from './metrics.js';
import { Reporter } from './status-reporter.js';
import { nodeWarnings, sizeWarnings } from './warnings.js';

/** How soon to look again while something is unfinished, and in any case. */
const RETRY_MS = 1000;
const RESYNC_MS = 30_000;
const REAP_MS = 15_000;

export interface AgentOptions extends InterfaceOptions, DaemonOptions, LoweringOptions {
  readonly pinDir: string;
  /** Where to answer the CNI plugin, and where to install it. */
  readonly cniSocket: string | undefined;
  readonly cni: CniOptions | undefined;
  readonly earlyDrop: boolean;
  /** Whether to follow a cluster's Peers. */
  readonly sites: boolean;
  readonly mapSizes: MapSizes;
  /** How often geoblocking's counts are reported. */
  readonly reportMs: number;
}

interface Parts {
  readonly feed: Feed;
  readonly keeper: GeoKeeper;
  readonly geoblocker: Geoblocker;
  readonly locator: Locator;
  readonly interfaces: Interfaces;
  readonly installer: CniInstaller | undefined;
  /** For the status. They do not make the agent unready. */
  readonly notices?: () => readonly Problem[];
  readonly pins: Pins;
  readonly loaded: Loaded;
  readonly log: Logger;
  readonly instruments: AgentInstruments;
}

/** The daemon's loop: takes events, reconciles, reports. */
export class Agent {
  isReady = false;
  readonly #options: AgentOptions;
  readonly #parts: Parts;
  readonly #inbox = new Inbox();
  readonly #enforcer: Enforcer;
  readonly #reporter: Reporter;
  readonly #gate: Gate;
  /** Why the last reconciliation did not finish. */
  #failure: Problem | undefined;
  /** Finding them reads every policy, so they are kept while only pods change. */
  #caveats: Problem[] | undefined;

  readonly #wake = (): void => {
    this.#inbox.post();
  };

  constructor(options: AgentOptions, parts: Parts) {
    const { feed, geoblocker, locator, interfaces, pins, loaded, log, instruments } = parts;
    const { node, earlyDrop, site, audit } = options;
    const { cluster } = feed;
    const { maps, programs } = loaded;
    this.#options = options;
    this.#parts = parts;
    this.#enforcer = new Enforcer({
      node,
      cluster,
      site,
      lower: lowerPolicies(cluster, options),
      maps,
      interfaces,
      geoblocker,
      locator,
      earlyDrop,
      audit,
      attachServiceHooks: () => attachServiceHooks(pins, programs),
    });
    this.#reporter = new Reporter(log, maps);
    this.#gate = new Gate({ node, feed, log, instruments, onNews: this.#wake });
    registerKernelMetrics(instruments.registry, maps, () => this.#status());
  }

  /** Enforces until the signal. What is in the kernel then stays there. */
  async run(signal: AbortSignal): Promise<void> {
    const { feed, keeper, locator, interfaces, installer, loaded, log } = this.#parts;
    const rescan = (): void => {
      this.#inbox.post({ rescan: true });
    };
    const stopWatching = watchTopology(rescan);
    const reaper = setInterval(() => {
      reapFlows(loaded).catch((error: unknown) => {
        log.warn(`cannot free dead flows: ${messageOf(error)}`);
      });
    }, REAP_MS);
    signal.addEventListener('abort', rescan);
    try {
      if (this.#options.cniSocket) await this.#gate.listen(this.#options.cniSocket);
      feed.cluster.settleSites();
      await this.#enforcer.reconcile([], true);
      await installer?.commit();
      installer?.keep(signal, this.#wake);
      let status = await this.#report();
      const uplinks = interfaces.uplinks.map(({ name }) => name);
      log.info({ endpoints: interfaces.endpoints.length, uplinks }, 'enforcing');

      keeper.onNews = locator.database.onNews = this.#wake;
      feed.follow(signal, this.#wake);
      this.#wake();
      for (let scannedAt = performance.now(); !signal.aborted;) {
        // Counted from the last scan, or a busy cluster would put it off for ever.
        const isUnfinished = !this.isReady || status.pendingPods.length > 0;
        const dueAt = scannedAt + (isUnfinished ? RETRY_MS : RESYNC_MS);
        // A site expires by this clock, so that it does so without a controller or an API server too.
        const untilExpiry = feed.cluster.remotes.nextExpiry - Date.now();
        const timer = setTimeout(
          rescan,
          Math.max(Math.min(dueAt - performance.now(), untilExpiry), 0),
        );
        const work = await this.#inbox.take();
        await this.#process(work);
        clearTimeout(timer);
        if (work.rescan) scannedAt = performance.now();
        status = await this.#report();
      }
    } finally {
      stopWatching();
      locator.database.stop();
      clearInterval(reaper);
      this.#gate.close();
    }
  }

  async #process({ rescan, since }: Work): Promise<void> {
    const { feed, keeper, geoblocker, locator, interfaces, log, instruments } = this.#parts;
    const changes = [
      ...feed.take().filter(({ before, after }) => !isSiteKind((after ?? before)?.kind)),
      ...feed.cluster.settleSites(),
    ];
    // In a file, a policy can move to another line and be no change.
    const isChurn =
      !this.#options.paths &&
      changes.every(({ before, after }) => (after ?? before)?.kind === 'Pod');
    if (!isChurn) this.#caveats = undefined;
    const arrivals = this.#gate.arrivals(feed.cluster);
    if (!feed.isWaiting) void keeper.refresh();
    // Most of a cluster's events are about fields that are not kept.
    const isIdle = !rescan && changes.length + arrivals.length === 0;
    if (isIdle && !geoblocker.hasNext && !locator.hasNext && !this.#failure) return;

    try {
      await this.#enforcer.reconcile(changes, rescan, arrivals);
      this.#failure = undefined;
    } catch (error) {
      instruments.countError('kernel');
      this.#failure = { message: `the kernel keeps its last state: ${messageOf(error)}` };
    }
    this.#gate.settle(interfaces, this.#failure?.message);
    if (this.#failure || changes.length === 0) return;
    instruments.syncLag.observe((performance.now() - since) / 1000);
    log[isChurn ? 'debug' : 'info']({ objects: changes.length }, 'applied changes');
  }

  async #report(): Promise<AgentStatus> {
    const { feed, keeper, geoblocker, interfaces, installer, loaded } = this.#parts;
    installer?.suspend(interfaces.isCniUnsupported);
    const status = this.#status();
    const caveats = (this.#caveats ??= caveatsIn(feed.cluster, this.#options.site));
    await this.#reporter.report(status, [
      ...caveats,
      ...feed.warnings,
      ...nodeWarnings(feed.cluster, status.node),
      ...keeper.warnings,
      ...sizeWarnings(loaded.maps, this.#options.mapSizes),
    ]);
    feed.publish([...status.problems, ...caveats]);
    const faults = [this.#failure, geoblocker.failure, installer?.problem];
    this.isReady = !faults.some(Boolean) && interfaces.failures.length === 0;
    return status;
  }

  #status(): AgentStatus {
    const { node, otherProtocols, site } = this.#options;
    const { feed, keeper, geoblocker, locator, interfaces, installer } = this.#parts;
    const found = new Set(interfaces.endpoints.map(({ pod }) => podName(pod)));
    const unguarded = geoblocker.inForce && interfaces.uplinks.length === 0;
    return {
      node,
      otherProtocols,
      site: Object.fromEntries(site),
      files: feed.files,
      uplinks: interfaces.uplinks.map(({ name, ifindex }) => ({ name, ifindex })),
      geoblocking: geoblocker.inForce,
      peers: [...feed.cluster.remotes.sites()].map(({ name, isExpired }) => ({
        name,
        state: isExpired ? 'expired' : 'current',
        workloads: feed.cluster.remotes.countOf(name),
      })),
      pendingPods: [...feed.cluster.podsOn(node)]
        .filter((pod) => pod.addresses.length > 0 && !found.has(podName(pod)))
        .map(podName),
      problems: [
        ...feed.problems,
        ...keeper.problems,
        geoblocker.failure,
        locator.problem,
        unguarded ? { message: 'there is no uplink to geoblock on: give --uplink' } : undefined,
        ...interfaces.problems,
        ...this.#enforcer.problems,
        installer?.problem,
        ...(this.#parts.notices?.() ?? []),
        this.#failure,
      ].filter((problem) => problem !== undefined),
    };
  }
}
