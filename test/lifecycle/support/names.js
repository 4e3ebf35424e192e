// A rule with domain names on the shop's `web`, for the names of scripts/cluster/coredns.yaml.
import { attempt, until } from '../../../scripts/cluster/programs.js';
import { accessPolicy, tcp, workload } from '../../support/objects.js';
import { AGENTS } from './inspect.js';

/** A pass gets a long timeout, so that a busy machine is not mistaken for a drop. */
const TIMEOUT_S = { pass: 60, drop: 1 };

export class Names {
  #cluster;

  constructor(cluster) {
    this.#cluster = cluster;
  }

  /** Returns once the policy is enforced. */
  async restrict() {
    const domainNames = ['api.example.com', '*.storage.example.com'];
    const rules = [
      { action: 'Pass', peers: [{ workloads: {} }] },
      { action: 'Allow', peers: [{ domainNames }], ports: [tcp(443)] },
    ];
    await until('web reaches a name', () => this.reaches('files.example.net', 'pass'));
    await this.#cluster.apply(
      accessPolicy('names', { subject: workload('web'), egress: { rules } }),
    );
    await until(
      'the name is denied',
      async () => !(await this.reaches('files.example.net', 'drop')),
    );
  }

  lift() {
    return this.#cluster.kubectl('delete', 'accesspolicy/names');
  }

  /** Whether the host greets `web`. Any failure but a timeout, such as a failed lookup, is an error. */
  async reaches(host, expected) {
    const exec = [`${this.#cluster.home}/bin/kubectl`, 'exec', '--namespace=shop', 'deploy/web'];
    const nc = ['nc', `-w${TIMEOUT_S[expected]}`, host, '443'];
    const { stdout, stderr } = await attempt([...exec, '--', ...nc]);
    if (stdout.includes('hello from outside')) return true;
    if (stderr.includes('nc: timed out')) return false;
    throw new Error(`${nc.join(' ')}: ${stdout}${stderr}`);
  }
}

/** Runs `action` while the DaemonSet has no pod, and then waits until its pods are back. */
export async function withoutAgents(cluster, action) {
  const select = (absent) => {
    const patch = JSON.stringify({ spec: { template: { spec: { nodeSelector: { absent } } } } });
    return cluster.kubectl('patch', '--namespace=kube-system', 'ds/bitfence', '--patch', patch);
  };
  await select('true');
  await until('the agents are gone', async () => {
    const { items } = await cluster.get('pods', ...AGENTS);
    return items.length === 0;
  });
  await action();
  await select(null);
  await cluster.untilRolledOut('kube-system', 'daemonset/bitfence');
}
