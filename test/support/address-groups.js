// Builders for AddressGroups, and for the peers that name addresses.
import { storeList } from '../../dist/model/kinds/address-group.js';
import { PrefixSet } from '../../dist/net/prefix-set.js';

export const addressGroup = (name, spec) => ({
  apiVersion: 'bitfence.dev/v1alpha1',
  kind: 'AddressGroup',
  metadata: { name },
  spec,
});

/** A group, and its ConfigMap. */
export const listed = (name, entries, namespace = 'kube-system') => [
  addressGroup(name, { configMap: { namespace, name, key: 'list' } }),
  {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata: { namespace, name },
    data: { list: entries.map((entry) => `${entry}\n`).join('') },
  },
];

/** The same, with the status that the controller would give the group. */
export function loaded(name, cidrs) {
  const [group, configMap] = listed(name, cidrs);
  const facts = { source: '', etag: '', entries: 0, publicIPv4: 0, checkedAt: 0, updatedAt: 0 };
  const list = storeList({ ...facts, prefixes: PrefixSet.parse(cidrs.join('\n')) });
  return [{ ...group, status: { list } }, configMap];
}

export const groups = (...addressGroups) => ({ addressGroups });
export const API_SERVER = { apiServer: {} };

export const apiServerSlice = (addresses, port = 6443) => ({
  apiVersion: 'discovery.k8s.io/v1',
  kind: 'EndpointSlice',
  metadata: {
    namespace: 'default',
    name: 'kubernetes',
    labels: { 'kubernetes.io/service-name': 'kubernetes' },
  },
  addressType: 'IPv4',
  endpoints: addresses.map((address) => ({ addresses: [address] })),
  ports: [{ name: 'https', port }],
});

/** That many addresses, of which no two merge, from FIRST.0.0.0 up. */
export const scattered = (count, first = 100) =>
  Array.from({ length: count }, (_, n) => `${first}.${n >> 15}.${(n >> 7) % 256}.${2 * (n % 128)}`);
