// Short builders for Kubernetes objects.
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { lowerPolicies } from '../../dist/policy/lowering.js';
import { parseDocuments } from '../../dist/source/manifests/documents.js';

export const NODE = 'node-1';

function metadata(key, rest = {}) {
  const [namespace, name] = key.includes('/') ? key.split('/') : ['default', key];
  return { namespace, name, ...rest };
}

/** Pod number `n` of a node has the addresses 10.244.NODE.n and fd00:244:NODE::n. */
export function addressesOf(n, node = 1) {
  return [`10.244.${node}.${n}`, `fd00:244:${node}::${n}`];
}

export function pod(key, addresses, options = {}) {
  const {
    node = NODE,
    ports = [],
    phase = 'Running',
    hostNetwork = false,
    serviceAccountName,
    image,
    ...meta
  } = options;
  const labels = { app: metadata(key).name };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: metadata(key, { labels, ...meta }),
    spec: {
      nodeName: node,
      hostNetwork,
      serviceAccountName,
      containers: [{ name: 'main', image, ports }],
    },
    status: { phase, podIPs: addresses.map((ip) => ({ ip })) },
  };
}

export function namespace(name, labels = {}) {
  return { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } };
}

export function node(n, labels = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name: `node-${n}`, labels },
    spec: { podCIDRs: [`10.244.${n}.0/24`, `fd00:244:${n}::/64`] },
    status: {
      addresses: [`10.0.0.${n}`, `fd00::${n}`].map((address) => ({ type: 'InternalIP', address })),
    },
  };
}

/** `ports` are [port, targetPort, nodePort], each for TCP and UDP. */
export function service(key, clusterIPs, ports, spec = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Service',
    metadata: metadata(key),
    spec: {
      clusterIP: clusterIPs[0],
      clusterIPs,
      ports: ports.flatMap(([port, targetPort, nodePort]) =>
        ['TCP', 'UDP'].map((protocol) => ({
          name: `${protocol.toLowerCase()}-${port}`,
          protocol,
          port,
          targetPort,
          nodePort,
        })),
      ),
      ...spec,
    },
  };
}

function nodeOf(address) {
  const [, number] = /^(?:10\.244\.|fd00:244:)(\d+)/.exec(address) ?? [];
  return number && `node-${number}`;
}

/** The slices that list a Service's backends, one for each family. */
export function slicesOf({ metadata: { namespace, name }, spec }, addresses) {
  return ['IPv4', 'IPv6'].map((addressType) => ({
    apiVersion: 'discovery.k8s.io/v1',
    kind: 'EndpointSlice',
    metadata: {
      namespace,
      name: `${name}-${addressType.toLowerCase()}`,
      labels: { 'kubernetes.io/service-name': name },
    },
    addressType,
    endpoints: addresses
      .filter((address) => address.includes(':') === (addressType === 'IPv6'))
      .map((address) => ({ addresses: [address], nodeName: nodeOf(address) })),
    ports: spec.ports.map(({ name, protocol, targetPort }) => ({
      name,
      protocol,
      port: targetPort,
    })),
  }));
}

export function policy(key, spec) {
  return {
    apiVersion: 'networking.k8s.io/v1',
    kind: 'NetworkPolicy',
    metadata: metadata(key),
    spec,
  };
}

const clusterScoped = (apiVersion, kind) => (name, spec) => ({
  apiVersion,
  kind,
  metadata: { name },
  spec,
});
export const accessPolicy = clusterScoped('bitfence.dev/v1alpha1', 'AccessPolicy');
export const requestPolicy = clusterScoped('bitfence.dev/v1alpha1', 'RequestPolicy');
export const clusterPolicy = clusterScoped(
  'policy.networking.k8s.io/v1alpha2',
  'ClusterNetworkPolicy',
);
export const adminPolicy = clusterScoped('policy.networking.k8s.io/v1alpha1', 'AdminNetworkPolicy');

/** Site number `n` has node `n`, and that node's ranges. */
export const peer = (name, n, spec = {}) =>
  clusterScoped('bitfence.dev/v1alpha1', 'Peer')(name, {
    endpoint: `10.0.0.${n}:9644`,
    ranges: node(n).spec.podCIDRs,
    ...spec,
  });
export const peerSlice = (name, workloads) =>
  clusterScoped('bitfence.dev/v1alpha1', 'PeerSlice')(name, {
    peer: name.split('.')[0],
    workloads,
  });
export const remote = (key, addresses, rest = {}) => ({
  ...metadata(key),
  addresses,
  labels: { app: metadata(key).name },
  ...rest,
});
const namespaced = (kind) => (key, spec) => ({
  apiVersion: 'bitfence.dev/v1alpha1',
  kind,
  metadata: metadata(key),
  spec,
});
export const exporting = namespaced('Export');
export const importing = namespaced('Import');
export const shared = (name) => namespace(name, { 'bitfence.dev/share': 'true' });

export function audited(object) {
  return {
    ...object,
    metadata: { ...object.metadata, annotations: { 'bitfence.dev/mode': 'Audit' } },
  };
}

/** As an AccessPolicy's subject or peer. */
export const workload = (name) => ({ workloads: { matchLabels: { 'k8s:label:app': name } } });
export const app = (name) => ({ podSelector: { matchLabels: { app: name } } });
export const block = (cidr, ...except) => ({ ipBlock: { cidr, except } });
export const tcp = (port, endPort) => ({ protocol: 'TCP', port, endPort });
export const udp = (port, endPort) => ({ protocol: 'UDP', port, endPort });

/** Rules that each need a bit of their own. The first matches everything. */
export const distinctRules = (length, rest = {}) =>
  Array.from({ length }, (_, n) => ({ ...rest, ...(n > 0 && { ports: [tcp(10_000 + n)] }) }));

/** Isolates the pods of an app in exactly the directions that `rules` has. */
export function isolating(name, rules, policyName = name) {
  const policyTypes = [rules.ingress && 'Ingress', rules.egress && 'Egress'].filter(Boolean);
  return policy(policyName, { ...app(name), policyTypes, ...rules });
}

export function geo(spec, more = {}) {
  const apiVersion = 'geoblocking.kyma-project.io/v1alpha1';
  return { apiVersion, kind: 'GeoBlocking', metadata: { ...metadata('geo'), ...more }, spec };
}

export function geoBlocking({ block = [], allow = [] }) {
  const text = (entries) => entries.map((entry) => `- ${entry}\n`).join('');
  return [
    geo({ ipRange: { configMap: 'ranges' } }),
    {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: metadata('ranges'),
      data: { block: text(block), allow: text(allow) },
    },
  ];
}

/** Makes these the objects of one file, and returns the changes. */
export function put(store, objects, file = 'objects.json') {
  const changes = store.apply([parseDocuments(file, JSON.stringify(objects))]);
  if (store.problems.length > 0) throw new Error(JSON.stringify(store.problems));
  return changes;
}

export function clusterOf(objects) {
  const store = new ManifestStore();
  put(store, objects);
  return store.cluster;
}

/** The snapshot that `explain` and the compiler take. */
export function snapshotOf(cluster, { site = {}, otherProtocols = 'allow', audit = false } = {}) {
  const options = { site: new Map(Object.entries(site)), otherProtocols, audit };
  return { ...options, cluster, lower: lowerPolicies(cluster, options) };
}

/** A Deployment, or another kind with a pod template, whose pods have the label app=NAME. */
export function deployment(key, { kind = 'Deployment', labels, ports, pod = {}, ...spec } = {}) {
  const template = {
    metadata: { labels: labels ?? { app: metadata(key).name } },
    spec: { containers: [{ name: 'main', image: 'example.com/main:1', ports }], ...pod },
  };
  return {
    apiVersion: kind.endsWith('Job') ? 'batch/v1' : 'apps/v1',
    kind,
    metadata: metadata(key),
    spec: kind === 'CronJob' ? { jobTemplate: { spec: { template } } } : { template, ...spec },
  };
}
