// Pods that send allowed and denied streams between two nodes, and the check of what arrived.
import { existsSync, readFileSync } from 'node:fs';

import { until } from '../../../scripts/cluster/programs.js';

export const NAMESPACE = 'streams';

const SERVER = { address: '10.96.1.1', port: 5000 };
const STRANGER = { address: '10.96.1.2', port: 5000 };
/** A stream has been watched for long enough once it has this many datagrams. */
const ENOUGH = 25;

const metadata = (name) => ({ name, namespace: NAMESPACE });

export const policy = (name, rules) => ({
  apiVersion: 'networking.k8s.io/v1',
  kind: 'NetworkPolicy',
  metadata: metadata(name),
  spec: {
    podSelector: { matchLabels: { app: name } },
    policyTypes: ['Ingress', 'Egress'],
    ...rules,
  },
});

export const serverPolicy = (...clients) =>
  policy('server', {
    ingress: [{ from: clients.map((app) => ({ podSelector: { matchLabels: { app } } })) }],
  });

/**
 * A DaemonSet, since its pod stays with a node that is down, and is the first on one that joins.
 */
export function senderPod(name, node, image, plan) {
  const container = {
    name,
    image,
    command: ['node', '/program/sender.mjs'],
    env: [{ name: 'PLAN', value: JSON.stringify(plan) }],
    volumeMounts: ['program', 'streams'].map((name) => ({ name, mountPath: `/${name}` })),
  };
  const spec = {
    nodeSelector: { 'kubernetes.io/hostname': node },
    terminationGracePeriodSeconds: 0,
    containers: [container],
    volumes: [
      { name: 'program', configMap: { name: 'sender' } },
      { name: 'streams', hostPath: { path: '/var/log/streams', type: 'DirectoryOrCreate' } },
    ],
  };
  const labels = { app: name };
  return {
    apiVersion: 'apps/v1',
    kind: 'DaemonSet',
    metadata: metadata(name),
    spec: { selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
  };
}

const service = (name, { address, port }) => ({
  apiVersion: 'v1',
  kind: 'Service',
  metadata: metadata(name),
  spec: { clusterIP: address, selector: { app: name }, ports: [{ port, protocol: 'UDP' }] },
});

export class Streams {
  #cluster;

  constructor(cluster) {
    this.#cluster = cluster;
  }

  /**
   * The server, on node-2, accepts datagrams only from the client and may send none of its own. The
   * other pods are on node-1. `image` has Node.js.
   */
  async start(image) {
    const program = readFileSync(new URL('sender.js', import.meta.url), 'utf8');
    await this.#cluster.apply(
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name: NAMESPACE } },
      {
        apiVersion: 'v1',
        kind: 'ConfigMap',
        metadata: metadata('sender'),
        data: { 'sender.mjs': program },
      },
      serverPolicy('client'),
      service('server', SERVER),
      service('stranger', STRANGER),
      senderPod('client', 'node-1', image, { sends: { allowed: SERVER }, subscribes: SERVER }),
      senderPod('stranger', 'node-1', image, {
        listens: [5000, 5001],
        sends: { 'denied-ingress': SERVER },
      }),
      senderPod('server', 'node-2', image, {
        listens: [5000],
        sends: { 'denied-egress': STRANGER },
      }),
    );
    await this.untilArriving('allowed', 'answers');
  }

  /** The datagrams of a stream that were `sent`, or `received`, on any node. */
  #read(stream, event) {
    return this.#cluster.nodes
      .map((node) => node.path(`log/streams/${stream}.${event}`))
      .filter(existsSync)
      .flatMap((file) => readFileSync(file, 'utf8').split('\n').slice(0, -1));
  }

  /**
   * Returns a function that gives the datagrams sent from now on, and those of them that arrived.
   */
  #watch(stream) {
    const earlier = new Set(this.#read(stream, 'sent'));
    return () => {
      const sent = this.#read(stream, 'sent').filter((id) => !earlier.has(id));
      const received = new Set(this.#read(stream, 'received'));
      return { sent, arrived: sent.filter((id) => received.has(id)) };
    };
  }

  /** Waits until the last datagrams of each stream have all arrived, on old flows and new ones. */
  async untilArriving(...streams) {
    for (const stream of streams)
      await until(`${stream} arrives`, async () => {
        const { sent, arrived } = await this.#sample(stream);
        return arrived.length >= sent.length - 2;
      });
  }

  /** The `witnesses` go to the same socket, and show that its reader has not merely stalled. */
  untilStopped(stream, ...witnesses) {
    return until(`${stream} stops`, async () => {
      const look = this.#watch(stream);
      await this.#sample(stream);
      await this.untilArriving(...witnesses);
      return look().arrived.length === 0;
    });
  }

  async #sample(stream) {
    const look = this.#watch(stream);
    await until(`${stream} is sent`, () => look().sent.length >= ENOUGH, { everyMs: 200 });
    return look();
  }

  /**
   * From before `action` until after it, the streams in `all` must arrive whole, and no datagram of
   * those in `none` may arrive.
   */
  async throughout(t, { all = [], none = [] }, action) {
    const looks = new Map([...all, ...none].map((stream) => [stream, this.#watch(stream)]));
    await action();
    await Promise.all([...looks.keys()].map((stream) => this.#sample(stream)));

    for (const stream of all) {
      const { sent } = looks.get(stream)();
      const lost = () => {
        const arrived = new Set(looks.get(stream)().arrived);
        return sent.filter((id) => !arrived.has(id));
      };
      // The last datagrams may still be in flight. The assertion reports any that never arrive.
      await until('they arrive', () => lost().length === 0, { seconds: 20 }).catch(() => {});
      t.same(lost(), [], `${stream}: all of ${sent.length} arrive`);
    }
    for (const stream of none) {
      const { sent, arrived } = looks.get(stream)();
      t.same(arrived, [], `${stream}: none of ${sent.length} arrive`);
    }
  }
}
