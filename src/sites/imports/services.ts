/** The Service and the EndpointSlices that an Import becomes. No I/O. */
import { createHash } from 'node:crypto';

import type { Import } from '../../model/kinds/export-import.js';
import { SERVICE_NAME_LABEL } from '../../model/kinds/service.js';
import { groupBy } from '../../model/multimap.js';
import { formatAddress, isIPv4 } from '../../net/address.js';
import type { Json } from '../../source/kube/client.js';
import type { ImportSource } from './source-selection.js';

/** A label on the Service and its EndpointSlices. The value is the Import's name. */
export const IMPORT_LABEL = 'bitfence.dev/import';
const MANAGED_BY = ['endpointslice.kubernetes.io/managed-by', 'bitfence.dev'] as const;
/** Selects by manager: if the Service gets a selector, Kubernetes copies its labels to slices. */
export const OWN_SLICES = MANAGED_BY.join('=');
const MAX_ENDPOINTS = 1000;

export function serviceOf({ name, ports }: Import, ownerReferences: Json[]): Json {
  return {
    metadata: { labels: { [IMPORT_LABEL]: name }, ownerReferences },
    spec: {
      type: 'ClusterIP',
      ipFamilyPolicy: 'PreferDualStack',
      ports: ports.map((port) => ({ ...port, protocol: port.protocol.toUpperCase() })),
    },
  };
}

/**
 * The EndpointSlices, by name. They are not split by source, so a failover is one write to each
 * slice, and kube-proxy never sees the Service with no backends or with those of two sites.
 */
export function slicesOf(
  { name }: Import,
  sources: readonly ImportSource[],
  ownerReferences: Json[],
): Map<string, Json> {
  const groups = groupBy(
    sources.flatMap(({ backends = [] }) => backends),
    ({ port, targetPort, address }) => [port.name, targetPort, isIPv4(address)].join(),
  );

  const labels = {
    [IMPORT_LABEL]: name,
    [SERVICE_NAME_LABEL]: name,
    [MANAGED_BY[0]]: MANAGED_BY[1],
  };
  const slices = new Map<string, Json>();
  for (const [group, rest] of groups) {
    for (let part = 0; rest[0]; part++) {
      const { port, targetPort, address } = rest[0];
      const suffix = createHash('sha256').update(`${name},${group},${part}`).digest('hex');
      slices.set(`${name}-${suffix.slice(0, 10)}`, {
        metadata: { labels, ownerReferences },
        addressType: isIPv4(address) ? 'IPv4' : 'IPv6',
        ports: [{ name: port.name, protocol: port.protocol.toUpperCase(), port: targetPort }],
        endpoints: rest.splice(0, MAX_ENDPOINTS).map((each) => ({
          addresses: [formatAddress(each.address)],
          conditions: { ready: true },
        })),
      });
    }
  }
  return slices;
}
