/** Services, and the slices that list their backends. */
import { z } from 'zod';

import { type Address, parseAddress } from '../../net/address.js';
import { prefixOf } from '../../net/prefix.js';
import { PrefixSet } from '../../net/prefix-set.js';
import type { PortProtocol } from '../../net/protocol.js';
import { isRecord } from '../../source/object.js';
import {
  address,
  type Labels,
  list,
  metadata,
  optionalPort,
  portNumber,
  protocol,
  section,
  text,
  textMap,
} from '../schema/fields.js';
import type { Pod } from './pod.js';

export const SERVICE_NAME_LABEL = 'kubernetes.io/service-name';

export interface ServicePort {
  readonly name: string;
  readonly protocol: PortProtocol;
  readonly port: number;
  /** A number, or the name of a port of each backend. */
  readonly targetPort: number | string;
  readonly nodePort?: number;
}

export interface Service {
  readonly kind: 'Service';
  readonly namespace: string;
  readonly name: string;
  readonly labels: Labels;
  /** What its DNS name leads to. A manifest need not give the cluster IP. */
  readonly resolvesTo: 'clusterIp' | 'pods' | 'externalName';
  /** Its cluster IPs, then its external and load balancer IPs. A headless Service has none. */
  readonly addresses: readonly Address[];
  readonly ports: readonly ServicePort[];
  /** If empty, it selects no pod. */
  readonly selector: Labels;
}

export interface EndpointSlice {
  readonly kind: 'EndpointSlice';
  readonly namespace: string;
  readonly name: string;
  readonly service: string;
  readonly endpoints: readonly { readonly address: Address; readonly ready: boolean }[];
  readonly ports: readonly { readonly name: string; readonly port?: number }[];
}

export function serves({ namespace, selector }: Service, pod: Pod): boolean {
  if (namespace !== pod.namespace || selector.size === 0) return false;
  for (const [label, value] of selector) if (pod.labels.get(label) !== value) return false;
  return true;
}

export function isApiServer({ namespace, service }: EndpointSlice): boolean {
  return namespace === 'default' && service === 'kubernetes';
}

/** The backends of the `kubernetes` Service. */
export interface ApiServer {
  readonly prefixes: PrefixSet;
  readonly ports: readonly number[];
}

/** Undefined if none of the slices has an address of the API server. */
export function apiServerIn(slices: Iterable<EndpointSlice>): ApiServer | undefined {
  const own = [...slices].filter((slice) => isApiServer(slice) && slice.endpoints.length > 0);
  if (own.length === 0) return undefined;
  const endpoints = own.flatMap((slice) => slice.endpoints);
  const ports = own.flatMap((slice) => slice.ports).flatMap(({ port }) => port ?? []);
  return {
    prefixes: PrefixSet.of(endpoints.map(({ address }) => prefixOf(address))),
    ports: [...new Set(ports)].sort((a, b) => a - b),
  };
}

const frontendAddress = z.preprocess(
  (value) => (value === '' || value === 'None' ? null : value),
  address.nullish(),
);

const portName = text.nullish().transform((name) => name ?? '');

const servicePort = z
  .object({
    name: portName,
    protocol,
    port: portNumber,
    targetPort: z.union([optionalPort, z.string()]).optional(),
    nodePort: optionalPort,
  })
  .transform(({ targetPort, ...port }): ServicePort => ({
    ...port,
    targetPort: targetPort === undefined || targetPort === '' ? port.port : targetPort,
  }));

/** Runs first, because `frontendAddress` reads "None" as it reads a missing address. */
function withDnsTarget(spec: unknown): unknown {
  if (!isRecord(spec)) return spec;
  if (spec.type === 'ExternalName') return { ...spec, resolvesTo: 'externalName' };
  return { ...spec, resolvesTo: spec.clusterIP === 'None' ? 'pods' : 'clusterIp' };
}

export const service: z.ZodType<Service> = z
  .object({
    metadata,
    spec: z.preprocess(
      withDnsTarget,
      section(
        z.object({
          resolvesTo: z.enum(['clusterIp', 'pods', 'externalName']).default('clusterIp'),
          clusterIP: frontendAddress,
          clusterIPs: list(frontendAddress),
          externalIPs: list(frontendAddress),
          ports: list(servicePort),
          selector: textMap(),
        }),
      ),
    ),
    status: section(
      z.object({
        loadBalancer: section(z.object({ ingress: list(z.object({ ip: frontendAddress })) })),
      }),
    ),
  })
  .transform(({ metadata, spec, status }) => {
    const balanced = status.loadBalancer.ingress.map(({ ip }) => ip);
    const addresses = [spec.clusterIP, ...spec.clusterIPs, ...spec.externalIPs, ...balanced];
    return {
      kind: 'Service',
      namespace: metadata.namespace,
      name: metadata.name,
      labels: metadata.labels,
      resolvesTo: spec.resolvesTo,
      // In the kernel's table, :: stands for every address of the node.
      addresses: [...new Set(addresses)].filter((entry): entry is Address => Boolean(entry)),
      ports: spec.ports,
      selector: spec.selector,
    };
  });

export const endpointSlice: z.ZodType<EndpointSlice> = z
  .object({
    metadata,
    endpoints: list(
      z.object({
        addresses: list(text),
        conditions: section(z.object({ ready: z.boolean().nullish() })),
      }),
    ),
    ports: list(z.object({ name: portName, port: optionalPort })),
  })
  .transform(({ metadata, endpoints, ports }) => ({
    kind: 'EndpointSlice',
    namespace: metadata.namespace,
    name: metadata.name,
    service: metadata.labels.get(SERVICE_NAME_LABEL) ?? metadata.name,
    // A slice may list host names, to which no proxy sends packets.
    endpoints: endpoints.flatMap(({ addresses, conditions: { ready } }) =>
      addresses
        .flatMap((entry) => parseAddress(entry) ?? [])
        .map((address) => ({ address, ready: ready ?? true })),
    ),
    ports,
  }));
