/** Finds the ingress gateway's non-HTTP ports, on which Istio ignores an HTTP provider. */
import { z } from 'zod';

import type { ApiClient } from '../source/kube/client.js';
import { list, type Resource } from '../source/kube/resources.js';

const ISTIO_GATEWAYS: Resource = {
  kind: 'Gateway',
  apiVersion: 'networking.istio.io/v1',
  plural: 'gateways',
  isCustom: true,
};
const API_GATEWAYS: Resource = { ...ISTIO_GATEWAYS, apiVersion: 'gateway.networking.k8s.io/v1' };
/** A label on the pods of a Gateway API Gateway. The pods are in the Gateway's namespace. */
export const GATEWAY_NAME_LABEL = 'gateway.networking.k8s.io/gateway-name';

const HTTP = /^(HTTPS?|HTTP2|HTTP_PROXY|GRPC|GRPC-WEB)$/i;

const metadata = z.object({ namespace: z.string(), name: z.string() });
type Metadata = z.output<typeof metadata>;
const tls = z.object({ mode: z.string().optional() }).optional();

const istioGateway = z.object({
  metadata,
  spec: z.object({
    selector: z.record(z.string(), z.string()).nullish(),
    servers: z.array(
      z.object({ port: z.object({ number: z.number(), protocol: z.string() }), tls }),
    ),
  }),
});

const apiGateway = z.object({
  metadata,
  spec: z.object({ listeners: z.array(z.object({ port: z.number(), protocol: z.string() })) }),
});

export interface Ingress {
  readonly namespace: string;
  /** The labels of the gateway's pods, as far as its Service shows them. */
  readonly labels: Readonly<Record<string, string>>;
  /** The Service's ports and target ports. */
  readonly ports: readonly unknown[];
}

/** Describes each port as in "5432 (TCP, Gateway shop/db)". */
export async function uncheckedPorts(client: ApiClient, ingress: Ingress): Promise<string[]> {
  const found = new Set<string>();
  const add = (port: number, what: string, { namespace, name }: Metadata): void => {
    if (ingress.ports.includes(port)) found.add(`${port} (${what}, Gateway ${namespace}/${name})`);
  };

  await list(client, ISTIO_GATEWAYS, ({ value }) => {
    const gateway = istioGateway.safeParse(value).data;
    const selector = Object.entries(gateway?.spec.selector ?? {});
    if (!gateway || selector.some(([key, wanted]) => ingress.labels[key] !== wanted)) return;
    for (const { port, tls } of gateway.spec.servers) {
      // PASSTHROUGH is the mode's zero value, so a stored object may lack it.
      const passes = tls && (tls.mode ?? 'PASSTHROUGH').endsWith('PASSTHROUGH');
      if (passes && /^(HTTPS|TLS)$/i.test(port.protocol))
        add(port.number, 'TLS passthrough', gateway.metadata);
      else if (!HTTP.test(port.protocol)) add(port.number, port.protocol, gateway.metadata);
    }
  });

  const name = ingress.labels[GATEWAY_NAME_LABEL];
  if (name)
    await list(client, { ...API_GATEWAYS, namespace: ingress.namespace }, ({ value }) => {
      const gateway = apiGateway.safeParse(value).data;
      if (gateway?.metadata.name !== name) return;
      for (const { port, protocol } of gateway.spec.listeners)
        if (!HTTP.test(protocol)) add(port, protocol, gateway.metadata);
    });
  return [...found];
}
