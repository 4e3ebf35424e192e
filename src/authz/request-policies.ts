/** The RequestPolicies in force, with what they need: keys, countries and pods. */
import type { ObjectSource } from '../daemon/object-source.js';
import type { Problem } from '../errors/problem.js';
import type { CountryDb } from '../geo/country-db.js';
import { countryOf } from '../geo/formats/country-rows.js';
import type { Site } from '../model/attributes.js';
import { principalsOf, type RequestPolicy } from '../model/kinds/request-policy.js';
import { getOrCreate } from '../model/multimap.js';
import { type EvaluatorDeps, RequestEvaluator } from '../request/evaluator.js';
import { callAuthorizer } from '../request/external-authorizer.js';
import { assignHosts } from '../request/hosts.js';
import { KeyStore } from '../request/key-store.js';
import { PODS, SERVICES } from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import type { Trust } from './client-address.js';
import type { Proxy } from './forwarded.js';

export interface RequestPolicyOptions {
  readonly proxy: Proxy;
  readonly trust: Trust;
  readonly trustsCertificates: boolean;
  readonly site: Site;
  /** The namespace of a ConfigMap that is named without one. */
  readonly home: string;
}

export class RequestPolicies {
  warnings: readonly Problem[] = [];
  /** By host or wildcard. */
  byHost: ReadonlyMap<string, RequestEvaluator> = new Map();
  readonly #database: CountryDb;
  readonly #deps: EvaluatorDeps;

  constructor(
    options: RequestPolicyOptions,
    source: ObjectSource,
    database: CountryDb,
    signal: AbortSignal,
  ) {
    const { cluster } = source;
    this.#database = database;
    this.#deps = {
      ...options,
      cluster,
      callAuthorizer,
      keys: new KeyStore(cluster, options.home, signal),
      countryOf: (address) => database.current && (countryOf(database.current, address) ?? null),
      hasWorkloads: () => source.has(PODS) && source.has(SERVICES),
    };
    signal.addEventListener('abort', () => {
      database.stop();
    });
  }

  get all(): RequestEvaluator[] {
    return [...new Set(this.byHost.values())];
  }

  get problems(): Problem[] {
    const { failure } = this.#database;
    return failure === undefined ? [] : [{ message: failure }];
  }

  /** Call after policies change. Resolves once a database that they need has loaded or failed. */
  async update(): Promise<void> {
    const { owners, conflicts } = assignHosts(this.#deps.cluster);
    const policies = [...new Set(owners.values())];
    this.byHost = evaluatorsByHost(owners, this.#deps, this.all);
    this.#deps.keys.keep(policies.flatMap(({ jwt }) => jwt.providers.map(({ source }) => source)));
    this.warnings = [...conflicts, ...policies.flatMap((policy) => this.#warningsOf(policy))];
    if (policies.flatMap(principalsOf).some(({ countries }) => countries))
      await this.#database.start();
    else this.#database.stop();
  }

  #warningsOf(policy: RequestPolicy): Problem[] {
    const isIgnored =
      !this.#deps.trustsCertificates &&
      principalsOf(policy).some(({ clientCertificates }) => clientCertificates);
    const message = `the clientCertificates of ${keyOf(policy)} match nothing without --trust-client-certificates`;
    return isIgnored ? [{ message }] : [];
  }
}

/** Compiles each policy once. An evaluator in `earlier` is reused if its policy is unchanged. */
export function evaluatorsByHost(
  owners: ReadonlyMap<string, RequestPolicy>,
  deps: EvaluatorDeps,
  earlier: readonly RequestEvaluator[] = [],
): Map<string, RequestEvaluator> {
  const byPolicy = new Map(earlier.map((evaluator) => [evaluator.policy, evaluator]));
  return new Map(
    [...owners].map(([host, policy]) => {
      const compile = (): RequestEvaluator => new RequestEvaluator(policy, deps);
      return [host, getOrCreate(byPolicy, policy, compile)];
    }),
  );
}
