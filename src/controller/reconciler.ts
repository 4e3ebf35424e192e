/** The leader's loop: from the GeoBlockings and RequestPolicies to ip-auth, Istio's policy and each one's status. */
import type { Logger } from 'pino';

import type { ApiFeed } from '../daemon/api-source.js';
import type { Geo } from '../daemon/geo.js';
import { Journal } from '../daemon/log.js';
import type { Instruments } from '../daemon/metrics.js';
import type { DaemonOptions } from '../daemon/options.js';
import { Inbox } from '../daemon/work-queue.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { summarize } from '../geo/cache/entry.js';
import type { GeoBlocking, GeoSpec } from '../model/kinds/geoblocking.js';
import { assignHosts } from '../request/hosts.js';
import type { ApiClient } from '../source/kube/client.js';
import { getObject, isOurs } from '../source/kube/objects.js';
import { ACCESS_POLICIES, REQUEST_POLICIES } from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import { dismantle } from './cleanup.js';
import type { Finding } from './conditions.js';
import { relayTallies } from './geo-counts.js';
import { listsFinding, statusOf, writeStatus } from './geoblocking-status.js';
import { ipAuthTargets, keepIpAuth } from './ip-auth.js';
import { authorizerFinding } from './ip-auth-health.js';
import { type Gateway, type IstioOptions, keepGateway } from './istio.js';
import { PolicyStatuses } from './policy-status.js';
import { requestFindings } from './request-conditions.js';

/** The Deployment and Istio's objects are read this often, in place of being watched. */
const RESYNC_MS = 5000;

export interface ControllerOptions extends DaemonOptions, IstioOptions {
  /** Of ip-auth. Without one, there is no ip-auth and no AuthorizationPolicy. */
  readonly image: string | undefined;
  readonly authzFlags: readonly string[];
  readonly leaseNamespace: string;
  readonly leaseSeconds: number;
}

interface Parts {
  readonly client: ApiClient;
  readonly feed: ApiFeed;
  readonly geo: Geo;
  readonly log: Logger;
  readonly instruments: Instruments;
}

export class Reconciler {
  readonly #options: ControllerOptions;
  readonly #parts: Parts;
  readonly #inbox = new Inbox();
  readonly #journal: Journal;
  /** Where there may be something of ours. */
  readonly #namespaces: Set<string>;
  /** Where ip-auth and the cache were wanted when all else was last cleared. */
  #clearedFor: string | undefined;
  readonly #requestStatuses: PolicyStatuses;
  /** By a RequestPolicy's key. */
  #requestFindings = new Map<string, readonly Finding[]>();
  #relay: { uid: string; stop: AbortController } | undefined;

  readonly wake = (): void => {
    this.#inbox.post();
  };

  constructor(options: ControllerOptions, parts: Parts) {
    this.#options = options;
    this.#parts = parts;
    this.#journal = new Journal(parts.log);
    this.#namespaces = new Set(options.geoblockingNamespaces);
    const unseen: Finding = {
      type: 'AuthorizerReady',
      level: 'Processing',
      reason: 'Pending',
      message: 'it is being set up',
    };
    this.#requestStatuses = new PolicyStatuses(
      parts.client,
      REQUEST_POLICIES,
      parts.log,
      (key) => this.#requestFindings.get(key) ?? [unseen],
    );
  }

  async run(signal: AbortSignal): Promise<void> {
    const { client, log } = this.#parts;
    await Promise.all([
      this.#loop(signal),
      this.#requestStatuses.run(signal),
      new PolicyStatuses(client, ACCESS_POLICIES, log).run(signal),
    ]);
  }

  async #loop(signal: AbortSignal): Promise<void> {
    const { feed, geo, instruments } = this.#parts;
    const timer = setInterval(this.wake, RESYNC_MS);
    signal.addEventListener('abort', this.wake);
    geo.keeper.onNews = this.wake;
    // It enforces nothing itself, so it needs no list in place of one that it cannot get.
    await geo.keeper.start({ hasList: true, wasInForce: false }, 0);
    for (; !signal.aborted; await this.#inbox.take()) {
      if (feed.isWaiting) continue;
      const failures: Problem[] = [];
      await this.#reconcile(signal).catch((error: unknown) => {
        if (signal.aborted) return;
        instruments.countError('api');
        failures.push({ message: `cannot reconcile: ${messageOf(error)}` });
      });
      this.#report(failures);
    }
    clearInterval(timer);
    this.#relay?.stop.abort();
  }

  async #reconcile(signal: AbortSignal): Promise<void> {
    const { client, feed, geo } = this.#parts;
    const { keeper } = geo;
    await keeper.refresh();
    if (signal.aborted) return;
    const { active, passedOver } = keeper.election;
    this.#followTallies(active);
    // Read at once, since the keeper may move on while the server is asked.
    const invalid = feed.problems.filter(({ object }) => active && object === keyOf(active));
    const lists = active && listsFinding(keeper, active, invalid);
    const loaded = lists?.holds ? keeper.blocklist : undefined;

    const policies = [...feed.cluster.all('RequestPolicy')];
    const home = policies.length > 0 ? await this.#lastingHome(active) : (active?.namespace ?? '');
    await this.#clear(home, active?.namespace);
    const { findings, provider }: Gateway =
      active?.spec || policies.length > 0
        ? await this.#keepAuthorizer(home, active?.spec)
        : { findings: [] };

    const hosts = assignHosts(feed.cluster);
    this.#requestFindings = new Map(
      policies.map((policy) => [
        keyOf(policy),
        [...requestFindings(policy, hosts, provider), ...findings],
      ]),
    );
    this.#requestStatuses.wake();
    if (active && lists)
      await writeStatus(client, active, statusOf(active, [lists, ...findings], loaded));
    for (const [policy, message] of passedOver) {
      const finding = { type: 'Active', level: 'Error', reason: 'NotActive', message } as const;
      await writeStatus(client, policy, statusOf(policy, [finding]));
    }
  }

  /** Istio's provider names ip-auth's namespace, so to move it would leave RequestPolicies unenforced. */
  async #lastingHome(active: GeoBlocking | undefined): Promise<string> {
    const { geoblockingNamespaces, leaseNamespace } = this.#options;
    const wanted = active?.namespace ?? geoblockingNamespaces[0] ?? leaseNamespace;
    for (const namespace of new Set([wanted, ...this.#namespaces])) {
      const [deployment] = ipAuthTargets(namespace);
      if (isOurs((await getObject(this.#parts.client, deployment)) ?? {})) return namespace;
    }
    return wanted;
  }

  async #clear(home: string, ofCache = ''): Promise<void> {
    if (`${home} ${ofCache}` === this.#clearedFor) return;
    if (home) this.#namespaces.add(home);
    const { image, istioNamespace } = this.#options;
    const others = [...this.#namespaces].filter((namespace) => namespace !== home);
    await dismantle(this.#parts.client, {
      istioNamespace,
      authorizers: image ? others : [...this.#namespaces],
      caches: [...this.#namespaces].filter((namespace) => namespace !== ofCache),
      keepsAuthorizer: Boolean(image && home),
    });
    this.#clearedFor = `${home} ${ofCache}`;
  }

  async #keepAuthorizer(namespace: string, spec: GeoSpec | undefined): Promise<Gateway> {
    const { client } = this.#parts;
    const { image } = this.#options;
    if (!image) return { findings: [] };
    const failed = (type: string, error: unknown): Gateway => ({
      findings: [{ type, level: 'Error', reason: 'NotApplied', message: messageOf(error) }],
    });
    const type = 'AuthorizerReady';
    try {
      const isReady = await keepIpAuth(client, namespace, spec, { ...this.#options, image });
      const own = await authorizerFinding(client, namespace, isReady);
      const gateway = await keepGateway(client, this.#options, { namespace, isReady }).catch(
        (error: unknown) => failed('GatewayProtected', error),
      );
      return { ...gateway, findings: [own, ...gateway.findings] };
    } catch (error) {
      return failed(type, error);
    }
  }

  #followTallies(active: GeoBlocking | undefined): void {
    const { client, geo, log } = this.#parts;
    const { service } = geo;
    const wanted = service?.wantsEvents ? active : undefined;
    if (wanted?.uid === this.#relay?.uid) return;
    this.#relay?.stop.abort();
    this.#relay = wanted && { uid: wanted.uid, stop: new AbortController() };
    if (wanted && service && this.#relay)
      void relayTallies({ client, service, log }, wanted, this.#relay.stop.signal);
  }

  #report(failures: readonly Problem[]): void {
    const { feed, geo } = this.#parts;
    const { blocklist, problems, warnings } = geo.keeper;
    this.#journal.problems('error', [...feed.problems, ...problems, ...failures]);
    this.#journal.problems('warn', warnings);
    this.#journal.geoblocking(summarize(blocklist));
  }
}
