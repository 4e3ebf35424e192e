// A dual-stack cluster of any size, with objects as large as real ones. Each namespace has ten apps
// of ten replicas; each app has a Service and a policy. This node runs 110 pods of different apps.
import { createHash } from 'node:crypto';

import {
  addressesOf,
  app,
  namespace,
  NODE,
  policy,
  service,
  tcp,
  udp,
} from '../test/support/objects.js';

export const LOCAL_PODS = 110;
const REPLICAS = 10;
const APPS = 10;

const range = (count) => Array.from({ length: count }, (_, index) => index);
const namespaceOf = (index) => `team-${Math.floor(index / APPS)}`;
const nameOf = (index) => `app-${index % APPS}`;
const hashOf = (text) => createHash('sha256').update(text).digest('hex');

function remoteAddresses(n) {
  const [node, host] = [2 + Math.floor(n / LOCAL_PODS), 2 + (n % LOCAL_PODS)];
  const addresses = [`10.${64 + (node >> 8)}.${node & 255}.${host}`, `fd00:64:${node}::${host}`];
  return { node, addresses };
}

function nodeObject(n) {
  const name = `node-${n}`;
  const pods =
    n === 1
      ? ['10.244.1.0/24', 'fd00:244:1::/64']
      : [`10.${64 + (n >> 8)}.${n & 255}.0/24`, `fd00:64:${n}::/64`];
  const addresses = [`10.0.${n >> 8}.${n & 255}`, `fd00::${n}`];
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name, labels: { 'kubernetes.io/hostname': name, 'kubernetes.io/os': 'linux' } },
    spec: { podCIDRs: pods },
    status: { addresses: addresses.map((address) => ({ type: 'InternalIP', address })) },
  };
}

const UNREAD = range(24).map((n) => ({ name: `SETTING_${n}`, value: hashOf(`${n}`) }));

/** Pod `n`. Past the cluster's size, it is one more replica of an app that has a local pod. */
export function largePod(n, size) {
  const index = n < size ? Math.floor(n / REPLICAS) : n % LOCAL_PODS;
  const isLocal = n < size && n % REPLICAS === 0 && index < LOCAL_PODS;
  const { node, addresses } = isLocal
    ? { node: 1, addresses: addressesOf(2 + index) }
    : remoteAddresses(n);
  const [name, hash, id] = [nameOf(index), hashOf(`app ${index}`).slice(0, 10), hashOf(`pod ${n}`)];
  const image = `registry.example.com/${namespaceOf(index)}/${name}:1.${index % 40}.0`;
  const time = new Date(Date.UTC(2026, 0, 1) + 1000 * n).toISOString().replace('.000', '');
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      namespace: namespaceOf(index),
      name: `${name}-${hash}-${id.slice(32, 40)}`,
      uid: id.slice(0, 32).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'),
      creationTimestamp: time,
      labels: {
        app: name,
        'app.kubernetes.io/part-of': namespaceOf(index),
        'app.kubernetes.io/version': `1.${index % 40}.0`,
        'app.kubernetes.io/managed-by': 'Helm',
        'pod-template-hash': hash,
      },
      ownerReferences: [{ kind: 'ReplicaSet', name: `${name}-${hash}`, controller: true }],
    },
    spec: {
      nodeName: isLocal ? NODE : `node-${node}`,
      serviceAccountName: name,
      containers: [
        {
          name,
          image,
          env: UNREAD,
          ports: [
            { name: 'http', containerPort: 8080 },
            { name: 'metrics', containerPort: 9090 },
          ],
        },
      ],
    },
    status: {
      phase: 'Running',
      hostIP: `10.0.${node >> 8}.${node & 255}`,
      podIPs: addresses.map((ip) => ({ ip })),
      conditions: ['Initialized', 'Ready', 'ContainersReady', 'PodScheduled'].map((type) => ({
        type,
        status: 'True',
        lastTransitionTime: time,
      })),
      containerStatuses: [{ name, image, containerID: `containerd://${id}`, ready: true }],
    },
  };
}

function policyOf(index) {
  const namespaced = (labels) => ({ namespaceSelector: { matchLabels: labels } });
  return policy(`${namespaceOf(index)}/${nameOf(index)}`, {
    ...app(nameOf(index)),
    policyTypes: ['Ingress', 'Egress'],
    ingress: [
      { from: [app(nameOf(index + 1)), app(nameOf(index + 2))], ports: [tcp(8080)] },
      { from: [{ ...namespaced({ edge: 'true' }), ...app('app-0') }], ports: [tcp('http')] },
      { from: [namespaced({ 'kubernetes.io/metadata.name': 'team-0' })], ports: [tcp(9090)] },
    ],
    egress: [
      { to: [app(nameOf(index + 8)), app(nameOf(index + 9))], ports: [tcp(8080)] },
      { to: [namespaced({ 'kubernetes.io/metadata.name': 'team-1' })], ports: [udp(53), tcp(53)] },
    ],
  });
}

/** For each resource name: how many objects there are, and the function that makes each. */
export function largeCluster(pods) {
  const apps = pods / REPLICAS;
  const clusterIPs = (n) => [`10.96.${n >> 8}.${n & 255}`, `fd00:96::${n}`];
  return {
    pods: [pods, (n) => largePod(n, pods)],
    nodes: [Math.ceil(pods / LOCAL_PODS) + 1, (n) => nodeObject(n + 1)],
    namespaces: [apps / APPS, (n) => namespace(`team-${n}`, { edge: `${n % 5 === 0}` })],
    networkpolicies: [apps, policyOf],
    services: [
      apps,
      (n) =>
        service(`${namespaceOf(n)}/${nameOf(n)}`, clusterIPs(n + 1), [[80, 8080]], {
          selector: { app: nameOf(n) },
        }),
    ],
  };
}
