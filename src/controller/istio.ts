/** Checks that Istio is configured to call ip-auth, and applies the AuthorizationPolicy for it. */
import { parse } from 'yaml';
import { z } from 'zod';

import { PROXY_HEADERS } from '../authz/forwarded.js';
import { messageOf } from '../errors/problem.js';
import { allowsSeveralProviders, SEVERAL_PROVIDERS } from '../istio/istiod.js';
import { customPolicy } from '../istio/kyma.js';
import { IP_AUTH } from '../istio/providers.js';
import { matchesHeader } from '../model/schema/authorizer.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { applyObject, getObject, isOurs, type ObjectTarget } from '../source/kube/objects.js';
import {
  AUTHORIZATION_POLICIES,
  CONFIG_MAPS,
  DEPLOYMENTS,
  list,
  SERVICES,
} from '../source/kube/resources.js';
import type { StatusCondition } from './conditions.js';
import { GATEWAY_NAME_LABEL, type Ingress, uncheckedPorts } from './gateway-ports.js';
import { isIpAuthReady } from './ip-auth.js';

export interface IstioOptions {
  /** The namespace of the mesh's ConfigMap, the gateway and its policies. */
  readonly istioNamespace: string;
  readonly istioConfig: string;
  readonly istioGateway: string;
}

const POLICY_NAME = 'bitfence-geoblocking';

const labels = z.record(z.string(), z.string()).default({});
const names = z.array(z.string().toLowerCase()).default([]);

const provider = z.object({
  name: z.string(),
  envoyExtAuthzHttp: z.object({
    service: z.string(),
    port: z.coerce.number(),
    failOpen: z.boolean().optional(),
    includeRequestHeadersInCheck: names,
    includeHeadersInCheck: names,
    headersToUpstreamOnAllow: names,
    headersToDownstreamOnAllow: names,
    headersToDownstreamOnDeny: names,
    pathPrefix: z.string().optional(),
  }),
});
export type DeclaredProvider = z.output<typeof provider>;

/** Istio reads the deprecated list only if the newer one is empty. */
export function headersInCheck({ envoyExtAuthzHttp: http }: DeclaredProvider): readonly string[] {
  const newer = http.includeRequestHeadersInCheck;
  return newer.length > 0 ? newer : http.includeHeadersInCheck;
}

const mesh = z.object({ extensionProviders: z.array(z.unknown()) });
const namedEntry = z.object({ name: z.string() });
const meshMap = z.object({ data: z.object({ mesh: z.string() }) });

const gatewayService = z.object({
  metadata: z.object({ labels }),
  spec: z.object({
    selector: labels,
    externalTrafficPolicy: z.string().optional(),
    ports: z.array(z.object({ port: z.number(), targetPort: z.unknown().optional() })).default([]),
  }),
});

const reference = z.object({ kind: z.string(), name: z.string() });
const attachedPolicy = z.object({
  metadata: namedEntry,
  spec: z.object({
    action: z.literal('CUSTOM'),
    provider: namedEntry,
    targetRef: reference.optional(),
    targetRefs: z.array(reference).default([]),
  }),
});

export function policyTarget(namespace: string): ObjectTarget {
  return { ...AUTHORIZATION_POLICIES, namespace, name: POLICY_NAME };
}

export interface Gateway {
  readonly conditions: readonly StatusCondition[];
  /** The extension provider that points to ip-auth, if Istio has one. */
  readonly provider?: DeclaredProvider;
}

/**
 * Istio denies every request if a policy's provider is undeclared, unreachable or in conflict. So
 * the policy is created only if none of that holds. It then stays: removing it would fail open.
 *
 * The objects are read one by one, so one pass may mix versions from before and after an edit.
 * The policy is therefore created only if a second pass allows it too.
 */
export async function reconcileGateway(
  client: ApiClient,
  options: IstioOptions,
  authorizer: { readonly namespace: string; readonly isReady: boolean },
  isSecondPass = false,
): Promise<Gateway> {
  const { istioNamespace: namespace } = options;
  const target = policyTarget(namespace);
  const policies: Json[] = [];
  if (!(await list(client, target, ({ value }) => policies.push(value)))) return { conditions: [] };

  const gatewayName = `Service ${namespace}/${options.istioGateway}`;
  const found = await getObject(client, { ...SERVICES, namespace, name: options.istioGateway });
  const gateway = gatewayService.safeParse(found).data;
  const declared = await findProvider(client, options, authorizer.namespace);
  const protection = (
    level: StatusCondition['level'],
    reason: string,
    message: string,
  ): Gateway => ({
    provider: typeof declared === 'string' ? undefined : declared,
    conditions: [
      { type: 'GatewayProtected', level, reason, message },
      ...(gateway ? [addressCondition(gatewayName, gateway.spec.externalTrafficPolicy)] : []),
    ],
  });
  if (!gateway || Object.keys(gateway.spec.selector).length === 0)
    return protection('Warning', 'NoGateway', `there is no ${gatewayName} with a selector`);
  const exists = policies.some((policy) => isOurs(policy));
  const outage = (reason: string, cause: string): Gateway =>
    protection('Error', reason, `the gateway denies every request: ${cause}`);
  if (typeof declared === 'string')
    return exists
      ? outage('NotDeclared', declared)
      : protection('Warning', 'NotDeclared', declared);

  const missing = PROXY_HEADERS.envoy.filter(
    (name) => !matchesHeader(headersInCheck(declared), name),
  );
  if (missing.length > 0) {
    const message = `the provider ${declared.name} in ConfigMap ${namespace}/${options.istioConfig} needs ${missing.join(' and ')} in includeRequestHeadersInCheck`;
    return protection(exists ? 'Error' : 'Warning', 'NotDeclared', message);
  }

  const ingress: Ingress = {
    namespace,
    labels: { ...gateway.metadata.labels, ...gateway.spec.selector },
    ports: gateway.spec.ports.flatMap(({ port, targetPort }) => [port, targetPort]),
  };
  const conflicting = findConflictingPolicy(policies, declared.name, ingress.labels);
  // A revision's ConfigMap and Deployment have the same suffix.
  const istiod = {
    ...DEPLOYMENTS,
    namespace,
    name: options.istioConfig.replace(/^istio/, 'istiod'),
  };
  if (conflicting && !allowsSeveralProviders(await getObject(client, istiod))) {
    const message = `the AuthorizationPolicies ${conflicting} and ${POLICY_NAME} in ${namespace} ${exists ? 'name' : 'would name'} different providers for one gateway, which Istio answers with 403 unless the Deployment ${istiod.name} sets ${SEVERAL_PROVIDERS}`;
    return protection('Error', 'ProviderConflict', message);
  }
  if (!exists && !authorizer.isReady)
    return protection('Processing', 'AwaitingAuthorizer', `${IP_AUTH.name} is not ready yet`);
  if (!exists && !isSecondPass) {
    const isReady = await isIpAuthReady(client, authorizer.namespace);
    return reconcileGateway(client, options, { ...authorizer, isReady }, true);
  }
  await applyObject(client, target, {
    spec: {
      selector: { matchLabels: gateway.spec.selector },
      action: 'CUSTOM',
      provider: { name: declared.name },
      rules: [{}],
    },
  });
  const { failOpen } = declared.envoyExtAuthzHttp;
  if (!authorizer.isReady && !failOpen)
    return outage('AuthorizerDown', `no pod of ${IP_AUTH.name} is ready`);
  const unchecked = await uncheckedPorts(client, ingress).then(
    (ports) => ports.length > 0 && `these ports get no check: ${ports.join(', ')}`,
    (error: unknown) =>
      `some ports may get no check; cannot list the Gateways: ${messageOf(error)}`,
  );
  const gaps = [
    failOpen &&
      `the provider ${declared.name} has failOpen, so all pass while ${IP_AUTH.name} is down`,
    unchecked && `Istio asks ${IP_AUTH.name} only about HTTP, so ${unchecked}`,
  ].filter(Boolean);
  if (gaps.length > 0)
    return protection('Warning', failOpen ? 'FailsOpen' : 'UncheckedPorts', gaps.join('; '));
  const message = `${namespace}/${POLICY_NAME} sends each request to ${IP_AUTH.name}`;
  return protection('Ready', 'PolicyApplied', message);
}

function addressCondition(gateway: string, trafficPolicy: string | undefined): StatusCondition {
  const type = 'ClientAddressPreserved';
  if (trafficPolicy !== 'Cluster')
    return { type, level: 'Ready', reason: 'NotMasqueraded', message: '' };
  const message = `${gateway} has spec.externalTrafficPolicy: Cluster, so the gateway sees nodes' addresses and not clients'; set it to Local, unless the load balancer sends the address by header or PROXY protocol`;
  return { type, level: 'Warning', reason: 'Masqueraded', message };
}

/** Returns the provider that points to ip-auth, or the reason why Istio has no usable one. */
async function findProvider(
  client: ApiClient,
  { istioNamespace: namespace, istioConfig: name }: IstioOptions,
  home: string,
): Promise<DeclaredProvider | string> {
  const configMap = await getObject(client, { ...CONFIG_MAPS, namespace, name });
  const text = meshMap.safeParse(configMap).data?.data.mesh ?? '';
  const { extensionProviders = [] } =
    mesh.safeParse(parse(text, { logLevel: 'silent' })).data ?? {};
  const host = `${IP_AUTH.name}.${home}.svc.`;
  const found = extensionProviders
    .flatMap((entry) => provider.safeParse(entry).data ?? [])
    .find(
      ({ envoyExtAuthzHttp: { service, port } }) =>
        service.replace(/^.*\//, '').startsWith(host) && port === IP_AUTH.port,
    );
  const place = `extensionProviders in ConfigMap ${namespace}/${name}`;
  if (!found)
    return `${place} has no envoyExtAuthzHttp with service ${host}cluster.local and port ${IP_AUTH.port}`;

  const isDuplicate = (entry: unknown): boolean =>
    namedEntry.safeParse(entry).data?.name === found.name;
  if (extensionProviders.filter(isDuplicate).length > 1) return `${place} has ${found.name} twice`;
  if (
    Object.values(found.envoyExtAuthzHttp).some((each) => Array.isArray(each) && each.includes('*'))
  )
    return `${found.name} of ${place} lists the header "*", which Istio refuses`;
  return found;
}

/** The name of a CUSTOM policy that gives the gateway another provider. */
function findConflictingPolicy(
  policies: readonly Json[],
  ours: string,
  gatewayLabels: Readonly<Record<string, string>>,
): string | undefined {
  const selecting = policies
    .flatMap((policy) => customPolicy.safeParse(policy).data ?? [])
    .filter(({ spec }) =>
      [...spec.selector.matchLabels].every(([key, value]) => gatewayLabels[key] === value),
    );
  const attached = policies
    .flatMap((policy) => attachedPolicy.safeParse(policy).data ?? [])
    .filter(({ spec }) =>
      [spec.targetRef, ...spec.targetRefs].some(
        (each) => each?.kind === 'Gateway' && each.name === gatewayLabels[GATEWAY_NAME_LABEL],
      ),
    );
  return [...selecting, ...attached].find(
    ({ metadata, spec }) => metadata.name !== POLICY_NAME && spec.provider.name !== ours,
  )?.metadata.name;
}
