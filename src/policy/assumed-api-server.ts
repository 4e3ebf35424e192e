/** Manifests rarely have the API server's EndpointSlice, which every cluster has. */
import type { EndpointSlice } from '../model/kinds/service.js';
import type { Cluster } from '../model/store/cluster.js';
import { IPV4_BASE } from '../net/address.js';
import { keyOf } from '../source/object.js';
import { referencesIn } from './address-problems.js';

export const ASSUMPTION =
  'no EndpointSlice of the Service default/kubernetes has an address, so the API server is taken to be 192.0.0.8:6443';

/** The address is the "dummy address" of RFC 7600, which no host has. */
const SLICE: EndpointSlice = {
  kind: 'EndpointSlice',
  namespace: 'default',
  name: 'kubernetes',
  service: 'kubernetes',
  endpoints: [{ address: IPV4_BASE + 0xc000_0008n, ready: true }],
  ports: [{ name: 'https', port: 6443 }],
};

/** If a rule in any of these versions of a cluster needs one, gives each an API server. */
export function assumeApiServer(versions: readonly Cluster[]): boolean {
  const lacking = versions.filter(({ apiServer }) => !apiServer);
  const isNeeded = versions.flatMap(referencesIn).some(({ peer }) => peer.group === null);
  if (isNeeded) for (const cluster of lacking) cluster.put(keyOf(SLICE), SLICE);
  return isNeeded && lacking.length > 0;
}
