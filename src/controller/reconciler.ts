/** The leader's loop. It reconciles ip-auth, Istio's policy and the policies' statuses. */
import type { Logger } from 'pino';

import type { ApiSource } from '../daemon/api-source.js';
import type { Geo } from '../daemon/geo.js';
import { ChangeLogger } from '../daemon/log.js';
import type { DaemonMetrics } from '../daemon/metrics.js';
import type { DaemonOptions } from '../daemon/options.js';
import { WorkQueue } from '../daemon/work-queue.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { summarize } from '../geo/cache/entry.js';
import type { GeoBlocking, GeoSpec } from '../model/kinds/geoblocking.js';
import { assignHosts } from '../request/hosts.js';
import type { ApiClient } from '../source/kube/client.js';
import { getObject, isOurs } from '../source/kube/objects.js';
import { ACCESS_POLICIES, REQUEST_POLICIES } from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import { groupConditions, GroupStatuses } from './address-groups.js';
import { cleanUp } from './cleanup.js';
import type { StatusCondition } from './conditions.js';
import { relayGeoCounts } from './geo-counts.js';
import { listsCondition, statusOf, writeStatus } from './geoblocking-status.js';
import { ipAuthTargets, reconcileIpAuth } from './ip-auth.js';
import { authorizerCondition } from './ip-auth-health.js';
import { type Gateway, type IstioOptions, reconcileGateway } from './istio.js';
import { PolicyStatuses } from './policy-status.js';
import { requestConditions } from './request-conditions.js';

/** The Deployment and Istio's objects are polled at this interval, and not watched. */
const RESYNC_MS = 5000;

export interface ControllerOptions extends DaemonOptions, IstioOptions {
  /** The image of ip-auth. Without one, there is no ip-auth and no AuthorizationPolicy. */
  readonly image: string | undefined;
  readonly authzFlags: readonly string[];
  readonly leaseNamespace: string;
  readonly leaseSeconds: number;
}

interface Deps {
  readonly client: ApiClient;
  readonly source: ApiSource;
  readonly geo: Geo;
  readonly log: Logger;
  readonly metrics: DaemonMetrics;
}

export class Reconciler {
  readonly #options: ControllerOptions;
  readonly #deps: Deps;
  readonly #queue = new WorkQueue();
  readonly #changeLogger: ChangeLogger;
  /** The namespaces that may hold objects that a controller created. */
  readonly #namespaces: Set<string>;
  /** The namespaces of ip-auth and of the cache when the others were last cleaned up. */
  #cleanedUpFor: string | undefined;
  readonly #requestStatuses: PolicyStatuses;
  readonly #accessStatuses: PolicyStatuses;
  readonly #groupStatuses: GroupStatuses;
  /** By a RequestPolicy's key. */
  #requestConditions = new Map<string, readonly StatusCondition[]>();
  #relay: { uid: string; stop: AbortController } | undefined;

  readonly wake = (): void => {
    for (const loop of [this.#queue, this.#groupStatuses, this.#accessStatuses]) loop.wake();
  };

  constructor(options: ControllerOptions, deps: Deps) {
    this.#options = options;
    this.#deps = deps;
    this.#changeLogger = new ChangeLogger(deps.log);
    this.#namespaces = new Set(options.geoblockingNamespaces);
    const pending: StatusCondition = {
      type: 'AuthorizerReady',
      level: 'Processing',
      reason: 'Pending',
      message: 'it is being set up',
    };
    this.#requestStatuses = new PolicyStatuses(
      deps.client,
      REQUEST_POLICIES,
      deps.log,
      (key) => this.#requestConditions.get(key) ?? [pending],
    );
    this.#accessStatuses = new PolicyStatuses(
      deps.client,
      ACCESS_POLICIES,
      deps.log,
      (_, policy) =>
        policy?.kind === 'AccessPolicy' ? groupConditions(deps.source.cluster, policy) : [],
    );
    this.#groupStatuses = new GroupStatuses(options.geoblockingNamespaces, deps);
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([
      this.#loop(signal),
      this.#requestStatuses.run(signal),
      this.#accessStatuses.run(signal),
      this.#groupStatuses.run(signal),
    ]);
  }

  async #loop(signal: AbortSignal): Promise<void> {
    const { source, geo, metrics } = this.#deps;
    geo.geoReconciler.onChange = this.wake;
    // The controller enforces nothing, so it needs no fail-closed list if loading fails.
    await geo.geoReconciler.start('Enforce', 0);
    await this.#queue.run(RESYNC_MS, signal, async () => {
      if (source.isWaiting) return;
      const failures: Problem[] = [];
      await this.#reconcile(signal).catch((error: unknown) => {
        if (signal.aborted) return;
        metrics.countError('api');
        failures.push({ message: `cannot reconcile: ${messageOf(error)}` });
      });
      this.#report(failures);
    });
    this.#relay?.stop.abort();
  }

  async #reconcile(signal: AbortSignal): Promise<void> {
    const { client, source, geo } = this.#deps;
    const { geoReconciler } = geo;
    await geoReconciler.refresh();
    if (signal.aborted) return;
    const { active, inactive } = geoReconciler.activePolicy;
    this.#followGeoCounts(active);
    // Read these before any await, since the GeoReconciler's state may change meanwhile.
    const invalid = source.problems.filter(({ object }) => active && object === keyOf(active));
    const lists = active && listsCondition(geoReconciler, active, invalid);
    const loaded = lists?.holds ? geoReconciler.blocklist : undefined;

    const policies = [...source.cluster.all('RequestPolicy')];
    const home =
      policies.length > 0 ? await this.#authorizerNamespace(active) : (active?.namespace ?? '');
    await this.#cleanUp(home, active?.namespace);
    const { conditions, provider }: Gateway =
      active?.spec || policies.length > 0
        ? await this.#reconcileAuthorizer(home, active?.spec)
        : { conditions: [] };

    const hosts = assignHosts(source.cluster);
    this.#requestConditions = new Map(
      policies.map((policy) => [
        keyOf(policy),
        [...requestConditions(policy, hosts, provider), ...conditions],
      ]),
    );
    this.#requestStatuses.wake();
    if (active && lists)
      await writeStatus(client, active, statusOf(active, [lists, ...conditions], loaded));
    for (const [policy, message] of inactive) {
      const condition = { type: 'Active', level: 'Error', reason: 'NotActive', message } as const;
      await writeStatus(client, policy, statusOf(policy, [condition]));
    }
  }

  /** Istio's provider names ip-auth's namespace, so moving it would break RequestPolicies. */
  async #authorizerNamespace(active: GeoBlocking | undefined): Promise<string> {
    const { geoblockingNamespaces, leaseNamespace } = this.#options;
    const wanted = active?.namespace ?? geoblockingNamespaces[0] ?? leaseNamespace;
    for (const namespace of new Set([wanted, ...this.#namespaces])) {
      const [deployment] = ipAuthTargets(namespace);
      if (isOurs((await getObject(this.#deps.client, deployment)) ?? {})) return namespace;
    }
    return wanted;
  }

  async #cleanUp(home: string, cacheNamespace = ''): Promise<void> {
    if (`${home} ${cacheNamespace}` === this.#cleanedUpFor) return;
    if (home) this.#namespaces.add(home);
    const { image, istioNamespace } = this.#options;
    const others = [...this.#namespaces].filter((namespace) => namespace !== home);
    await cleanUp(this.#deps.client, {
      istioNamespace,
      authorizers: image ? others : [...this.#namespaces],
      caches: [...this.#namespaces].filter((namespace) => namespace !== cacheNamespace),
      keepsAuthorizer: Boolean(image && home),
    });
    this.#cleanedUpFor = `${home} ${cacheNamespace}`;
  }

  async #reconcileAuthorizer(namespace: string, spec: GeoSpec | undefined): Promise<Gateway> {
    const { client } = this.#deps;
    const { image } = this.#options;
    if (!image) return { conditions: [] };
    const failed = (type: string, error: unknown): Gateway => ({
      conditions: [{ type, level: 'Error', reason: 'NotApplied', message: messageOf(error) }],
    });
    try {
      const isReady = await reconcileIpAuth(client, namespace, spec, { ...this.#options, image });
      const own = await authorizerCondition(client, namespace, isReady);
      const gateway = await reconcileGateway(client, this.#options, { namespace, isReady }).catch(
        (error: unknown) => failed('GatewayProtected', error),
      );
      return { ...gateway, conditions: [own, ...gateway.conditions] };
    } catch (error) {
      return failed('AuthorizerReady', error);
    }
  }

  #followGeoCounts(active: GeoBlocking | undefined): void {
    const { client, geo, log } = this.#deps;
    const { service } = geo;
    const wanted = service?.wantsEvents ? active : undefined;
    if (wanted?.uid === this.#relay?.uid) return;
    this.#relay?.stop.abort();
    this.#relay = wanted && { uid: wanted.uid, stop: new AbortController() };
    if (wanted && service && this.#relay)
      void relayGeoCounts({ client, service, log }, wanted, this.#relay.stop.signal);
  }

  #report(failures: readonly Problem[]): void {
    const { source, geo } = this.#deps;
    const { blocklist, problems, warnings } = geo.geoReconciler;
    this.#changeLogger.problems('error', [...source.problems, ...problems, ...failures]);
    this.#changeLogger.problems('warn', warnings);
    this.#changeLogger.geoblocking(summarize(blocklist));
  }
}
