/** The RequestPolicies in force, with what they need: keys, countries and pods. */
import type { Feed } from '../daemon/object-source.js';
import type { Problem } from '../errors/problem.js';
import type { CountryDb } from '../geo/country-db.js';
import { countryOf } from '../geo/formats/country-rows.js';
import type { Site } from '../model/attributes.js';
import { principalsOf, type RequestPolicy } from '../model/kinds/request-policy.js';
import { Gate, type Means } from '../request/evaluator.js';
import { delegate } from '../request/external-authorizer.js';
import { assignHosts } from '../request/hosts.js';
import { KeyStore } from '../request/key-store.js';
import { PODS, SERVICES } from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import type { Trust } from './client-address.js';
import type { Proxy } from './forwarded.js';

export interface GateOptions {
  readonly proxy: Proxy;
  readonly trust: Trust;
  readonly trustsCertificates: boolean;
  readonly site: Site;
  /** The namespace of a ConfigMap that is named without one. */
  readonly home: string;
}

export class Gates {
  warnings: readonly Problem[] = [];
  /** By host or wildcard. */
  byHost: ReadonlyMap<string, Gate> = new Map();
  readonly #options: GateOptions;
  readonly #database: CountryDb;
  readonly #means: Means;

  constructor(options: GateOptions, feed: Feed, database: CountryDb, signal: AbortSignal) {
    const { cluster } = feed;
    this.#options = options;
    this.#database = database;
    this.#means = {
      ...options,
      cluster,
      delegate,
      keys: new KeyStore(cluster, options.home, signal),
      countryOf: (address) => database.current && (countryOf(database.current, address) ?? null),
      hasWorkloads: () => feed.has(PODS) && feed.has(SERVICES),
    };
    signal.addEventListener('abort', () => {
      database.stop();
    });
  }

  get isEmpty(): boolean {
    return this.byHost.size === 0;
  }

  get all(): Gate[] {
    return [...new Set(this.byHost.values())];
  }

  get problems(): Problem[] {
    const { failure } = this.#database;
    return failure === undefined ? [] : [{ message: failure }];
  }

  /** After a change to the policies. Resolves once a country database that they need has been tried. */
  async update(): Promise<void> {
    const { owners, losses } = assignHosts(this.#means.cluster);
    const policies = [...new Set(owners.values())];
    this.byHost = gatesByHost(owners, this.#means, this.all);
    this.#means.keys.keep(policies.flatMap(({ jwt }) => jwt.providers.map(({ source }) => source)));
    this.warnings = [...losses, ...policies.flatMap((policy) => this.#warningsOf(policy))];
    if (policies.flatMap(principalsOf).some(({ countries }) => countries))
      await this.#database.start();
    else this.#database.stop();
  }

  #warningsOf(policy: RequestPolicy): Problem[] {
    const isIgnored =
      !this.#options.trustsCertificates &&
      principalsOf(policy).some(({ clientCertificates }) => clientCertificates);
    const message = `the clientCertificates of ${keyOf(policy)} match nothing without --trust-client-certificates`;
    return isIgnored ? [{ message }] : [];
  }
}

/** Compiles each policy once. A gate in `earlier` is kept if its policy has not changed. */
export function gatesByHost(
  owners: ReadonlyMap<string, RequestPolicy>,
  means: Means,
  earlier: readonly Gate[] = [],
): Map<string, Gate> {
  const byPolicy = new Map(earlier.map((gate) => [gate.policy, gate]));
  return new Map(
    [...owners].map(([host, policy]) => {
      const gate = byPolicy.get(policy) ?? new Gate(policy, means);
      byPolicy.set(policy, gate);
      return [host, gate];
    }),
  );
}
