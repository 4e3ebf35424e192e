// Builders for AddressGroups, and for the peers that name addresses.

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
