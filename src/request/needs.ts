/** What RequestPolicies need: the headers that a proxy must pass on, and the resources to watch. */
import { principalsOf, type RequestPolicy } from '../model/kinds/request-policy.js';
import { SUBSTITUTION } from '../model/schema/authorizer.js';
import type { Cluster } from '../model/store/cluster.js';
import { oneConfigMap, PODS, type Resource, SERVICES } from '../source/kube/resources.js';
import { CERTIFICATE_HEADER } from './certificate.js';

/** Header name patterns, as in an external authorizer's configuration. */
export interface HeaderNeeds {
  readonly inCheck: readonly string[];
  readonly toUpstream: readonly string[];
  readonly toDownstream: readonly string[];
}

/** Patterns of the headers that tell the application who the client is. */
function identityHeaders({ jwt, authorizers }: RequestPolicy): string[] {
  return [
    ...jwt.providers.flatMap(({ claimToHeaders }) => claimToHeaders.map(({ header }) => header)),
    ...authorizers.flatMap(({ toUpstream }) => toUpstream),
  ];
}

/** The identity headers, also spelled with underscores, which CGI-style servers treat alike. */
export function forgeableHeaders(policy: RequestPolicy): string[] {
  return identityHeaders(policy).flatMap((pattern) => [pattern, pattern.replaceAll('-', '_')]);
}

function inCheck(policy: RequestPolicy): string[] {
  const added = policy.authorizers.flatMap(({ add }) => [...add.values()]);
  return [
    ...principalsOf(policy).flatMap(({ headers = [], clientCertificates }) => [
      ...headers.map(({ name }) => name),
      ...(clientCertificates ? [CERTIFICATE_HEADER] : []),
    ]),
    ...policy.jwt.providers.flatMap(({ headers, cookies }) => [
      ...headers.map(({ name }) => name),
      ...(cookies.length > 0 ? ['cookie'] : []),
    ]),
    ...policy.authorizers.flatMap(({ include }) => include),
    ...added
      .flatMap((value) =>
        [...value.matchAll(SUBSTITUTION)].flatMap(([, first, second]) => [first, second]),
      )
      .map((name) => (name === ':scheme' ? 'x-forwarded-proto' : name?.toLowerCase()))
      .filter((name) => name !== undefined)
      .filter((name) => !name.startsWith(':')),
    // To remove a client's headers that match a wildcard, the check must show their names.
    ...forgeableHeaders(policy).filter((pattern) => pattern.includes('*')),
  ].filter((name) => name !== 'host');
}

export function headerNeeds(policies: readonly RequestPolicy[]): HeaderNeeds {
  const all = (of: (policy: RequestPolicy) => readonly string[]): string[] =>
    [...new Set(policies.flatMap(of))].sort();
  return {
    inCheck: all(inCheck),
    toUpstream: all(identityHeaders),
    toDownstream: all(({ authorizers }) => authorizers.flatMap(({ toDownstream }) => toDownstream)),
  };
}

/** The resources that are watched only while some policy needs them. */
export function resourcesFor(cluster: Cluster, home: string): Resource[] {
  return [...cluster.all('RequestPolicy')].flatMap((policy) => [
    ...(principalsOf(policy).some(({ workloads }) => workloads) ? [PODS, SERVICES] : []),
    ...policy.jwt.providers.flatMap(({ source }) =>
      'configMap' in source ? oneConfigMap(source.namespace ?? home, source.configMap) : [],
    ),
  ]);
}
