/** Entries of meshConfig.extensionProviders, and the ServiceEntries that go with them. */
import { PROXY_HEADERS } from '../authz/forwarded.js';
import type { RequestPolicy } from '../model/kinds/request-policy.js';
import { type ExternalAuthorizer, hostOf } from '../model/schema/authorizer.js';
import { DEFAULT_TIMEOUT_MS } from '../request/external-authorizer.js';
import { headerNeeds } from '../request/needs.js';
import type { Json } from '../source/kube/client.js';

export const IP_AUTH = { name: 'ip-auth', port: 8000 };
/** The time for a check, including a fetch of keys but not the calls to external authorizers. */
const OWN_TIMEOUT_MS = 5000;

export function providerOf(authorizer: ExternalAuthorizer): Json {
  const { name, service, port, pathPrefix, timeoutMs, add } = authorizer;
  const unlessEmpty = (names: readonly string[]): readonly string[] | undefined =>
    names.length > 0 ? names : undefined;
  const added = [...add].map(([header, bytes]) => [
    header,
    Buffer.from(bytes, 'latin1').toString(),
  ]);
  return {
    name,
    envoyExtAuthzHttp: {
      service,
      port,
      pathPrefix,
      timeout: timeoutMs && `${(timeoutMs / 1000).toFixed(timeoutMs % 1000 ? 3 : 0)}s`,
      includeRequestHeadersInCheck: unlessEmpty(authorizer.include),
      includeAdditionalHeadersInCheck:
        add.size > 0 ? (Object.fromEntries(added) as Json) : undefined,
      headersToUpstreamOnAllow: unlessEmpty(authorizer.toUpstream),
      headersToDownstreamOnAllow: unlessEmpty(authorizer.toDownstream),
      headersToDownstreamOnDeny: unlessEmpty(authorizer.onDeny),
    },
  };
}

/** The provider for bitfence itself. `onDeny` is empty because bitfence has already filtered. */
export function ownAuthorizer(
  namespace: string,
  policies: readonly RequestPolicy[],
): ExternalAuthorizer {
  const { inCheck, toUpstream, toDownstream } = headerNeeds(policies);
  const waits = policies.map(({ authorizers }) =>
    authorizers.reduce((sum, { timeoutMs = DEFAULT_TIMEOUT_MS }) => sum + timeoutMs, 0),
  );
  return {
    ...IP_AUTH,
    service: `${IP_AUTH.name}.${namespace}.svc.cluster.local`,
    timeoutMs: OWN_TIMEOUT_MS + Math.max(0, ...waits),
    include: [...new Set([...PROXY_HEADERS.envoy, ...inCheck])],
    add: new Map(),
    toUpstream,
    toDownstream,
    onDeny: [],
  };
}

/** `home` is the namespace to use for an external host that names none. */
export function serviceEntryOf(authorizer: ExternalAuthorizer, home: string): Json {
  const { name, service, port } = authorizer;
  const host = hostOf(authorizer).replace(/\.$/, '');
  const inCluster = /^[^.]+\.([^.]+)\.svc(\.|$)/.exec(host)?.[1];
  return {
    apiVersion: 'networking.istio.io/v1beta1',
    kind: 'ServiceEntry',
    metadata: {
      name: name.toLowerCase().replaceAll('_', '-'),
      namespace: /^(.+)\//.exec(service)?.[1] ?? inCluster ?? home,
    },
    spec: {
      hosts: [host],
      ports: [{ name: 'http', number: port, protocol: 'http' }],
      resolution: inCluster ? 'STATIC' : 'DNS',
    },
  };
}
