// Kubernetes on one machine. All its state is in one folder, so that several can run side by side.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';

import { disableControllers, enableControllers, missingControllers } from './cgroups.js';
import { writeClients } from './clients.js';
import { writeCredentials } from './credentials.js';
import { Machine, MAX_NODES } from './machine.js';
import { Node } from './node.js';
import { inProject, run, until } from './programs.js';

export const WAIT = '--timeout=240s';

export class Cluster {
  /** The images that are imported into every node, including one that joins later. */
  #images = ['busybox', 'coredns', 'bitfence'].map((name) => inProject(`build/images/${name}.tar`));

  /** The cluster in the folder `home`, whether it runs or not. */
  constructor(home) {
    this.home = resolve(home);
    this.kubeconfig = join(this.home, 'kubeconfig');
    this.controlPlane = new Machine(this.home, 'control-plane');
  }

  /** Starts a cluster in a folder that does not exist yet. It has DNS, and no bitfence. */
  async start({ nodes = 2 } = {}) {
    mkdirSync(dirname(this.home), { recursive: true });
    const controllers = missingControllers();
    mkdirSync(this.home);
    writeFileSync(join(this.home, 'controllers.json'), JSON.stringify(controllers));
    enableControllers(controllers);
    writeCredentials(this.home);
    await this.controlPlane.powerOn(inProject('scripts/cluster/control-plane.sh'));
    writeClients(this.controlPlane);
    const joined = await Promise.allSettled(Array.from({ length: nodes }, () => this.addNode()));
    const failed = joined.find(({ status }) => status === 'rejected');
    if (failed) throw failed.reason;
    await this.kubectl('apply', '--filename', inProject('scripts/cluster/coredns.yaml'));
    await this.untilRolledOut('kube-system', 'deployment/coredns');
    return this;
  }

  /** Ends every process, and removes the cgroups and the folder. */
  async stop() {
    if (!existsSync(this.home)) return;
    const controllers = join(this.home, 'controllers.json');
    if (!existsSync(controllers)) throw new Error(`${this.home} is not a cluster's folder.`);
    await Promise.all([...this.nodes, this.controlPlane].map((machine) => machine.powerOff()));
    disableControllers(JSON.parse(readFileSync(controllers, 'utf8')));
    rmSync(this.home, { recursive: true, force: true });
  }

  get nodes() {
    return Array.from(
      { length: MAX_NODES },
      (_, index) => new Node(this.controlPlane, index + 1),
    ).filter((node) => existsSync(node.path()));
  }

  /** Resolves once the node is Ready and has the images. `options` go to `Node.provision`. */
  async addNode(options) {
    const node = new Node(this.controlPlane, this.nodes.length + 1);
    node.provision(options);
    await node.powerOn();
    for (const image of this.#images) await node.importImage(image);
    node.startKubelet();
    const patch = JSON.stringify({ spec: { podCIDR: node.podCIDR } });
    await until(`${node.name} has registered`, () =>
      this.kubectl('patch', 'node', node.name, '--patch', patch),
    );
    await this.kubectl('wait', `node/${node.name}`, '--for=condition=Ready', WAIT);
    return node;
  }

  async importImage(file) {
    this.#images.push(file);
    await Promise.all(this.nodes.filter(({ pid }) => pid).map((node) => node.importImage(file)));
  }

  /** The command line that runs `argv` where it can reach the cluster, with KUBECONFIG set. */
  command(...argv) {
    return [join(this.home, 'bin/in-cluster'), ...argv];
  }

  kubectl(...args) {
    return run([join(this.home, 'bin/kubectl'), ...args]);
  }

  helm(...args) {
    return run([join(this.home, 'bin/helm'), '--namespace=kube-system', ...args]);
  }

  bitfence(...args) {
    return run([join(this.home, 'bin/bitfence'), ...args]);
  }

  /** What "kubectl get" finds, as an object. */
  async get(...args) {
    return JSON.parse(await this.kubectl('get', ...args, '--output=json'));
  }

  apply(...items) {
    const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
    return run([join(this.home, 'bin/kubectl'), 'apply', '--filename=-'], list);
  }

  async untilRolledOut(namespace, ...workloads) {
    const scope = `--namespace=${namespace}`;
    try {
      for (const workload of workloads)
        await this.kubectl('rollout', 'status', scope, workload, WAIT);
    } catch (cause) {
      const warnings = await this.kubectl('events', scope, '--types=Warning').catch(() => '');
      throw new Error(`${cause.message}${warnings}`, { cause });
    }
  }

  /** Installs or upgrades the chart with `--set` values, and waits until it is ready. */
  async install(...values) {
    const chart = inProject('deploy/helm/bitfence');
    const flags = values.map((value) => `--set=${value}`);
    await this.helm(
      'upgrade',
      '--install',
      '--reset-values',
      'bitfence',
      chart,
      '--wait',
      WAIT,
      ...flags,
    );
    await this.untilRolledOut('kube-system', 'daemonset/bitfence');
  }
}
